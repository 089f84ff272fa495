"""Whether groups of subjects differ, by permuting whole subjects among the groups.

All the subjects are fitted as one table, which knows nothing of the groups. Each subject's scores
for each term are computed once from that fit, so a permutation costs only a few sums.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import fdtrc

from dglasso_jax.analysis.differences import adjusted

OfSubjects = Float[np.ndarray, "subjects M"]
Labels = Int[np.ndarray, "... subjects"]

PERMUTATIONS, CHUNK = 9_999, 2**22
# With fewer ways than this to assign the subjects, permutations cannot give a small p-value.
FEWEST_WAYS = 200


class Tested(NamedTuple):
    p_values: Float[np.ndarray, " M"]
    whole: float


def f_statistics(scores: OfSubjects, information: OfSubjects, labels: Labels) -> np.ndarray:
    """The analysis of variance of the subjects' own estimates, each weighted by its precision.

    For one subject against a group this is the square of Crawford and Howell's (1998) t.
    """
    groups, information = labels.max() + 1, np.maximum(information, 1e-12)
    members = [1.0 * (labels == group) for group in range(groups)]
    explained = sum(np.square(own @ scores) / (own @ information) for own in members)
    between = explained - np.square(scores.sum(0)) / information.sum(0)
    within = np.maximum((np.square(scores) / information).sum(0) - explained, 1e-300)
    return np.maximum(between, 0) / (groups - 1) / within * (len(scores) - groups)


def _ways(labels: Labels) -> int:
    return math.factorial(len(labels)) // math.prod(map(math.factorial, np.bincount(labels)))


def _share_at_least(observed: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The observed labels count as one of the permutations."""
    return (1 + (draws >= observed * (1 - 1e-9)).sum(0)) / (1 + len(draws))


def permutation_test(
    scores: OfSubjects,
    information: OfSubjects,
    labels: Labels,
    shared: Bool[np.ndarray, " M"],
    seed: int,
) -> Tested:
    """A `shared` term is in the graph of all the subjects, and is tested by itself.

    Any other is compared with the largest of those others in each permutation, since it is shown
    only if it stands out. The test of the whole weighs the largest statistic of each kind alike.
    """
    observed, groups = f_statistics(scores, information, labels), labels.max() + 1
    counts = np.where(shared, shared.sum(), (~shared).sum())

    def tails(F: np.ndarray) -> np.ndarray:
        return fdtrc(groups - 1, len(labels) - groups, F)

    if _ways(labels) < FEWEST_WAYS:
        p_values = tails(observed)
        whole = min(adjusted(p_values[kind]).min(initial=1) for kind in (shared, ~shared))
        whole *= int(shared.any()) + int(not shared.all())
        return Tested(np.minimum(p_values * np.where(shared, 1, counts), 1), min(float(whole), 1))

    rng = np.random.default_rng(seed)
    of_shared = []
    of_others = []
    orders = rng.permuted(np.tile(labels, (PERMUTATIONS, 1)), axis=1)
    for part in np.array_split(orders, 1 + PERMUTATIONS * len(shared) // CHUNK):
        F = f_statistics(scores, information, part)
        of_shared.append(F[:, shared])
        of_others.append(F[:, ~shared].max(1, initial=0))
    own, largest = np.vstack(of_shared), np.concatenate(of_others)
    p_values = np.empty(len(shared))
    p_values[shared] = _share_at_least(observed[shared], own)
    p_values[~shared] = 1 - np.searchsorted(np.sort(largest), observed[~shared] * (1 - 1e-9)) / (
        1 + PERMUTATIONS
    )

    def surprise(of_shared: np.ndarray, of_others: np.ndarray) -> np.ndarray:
        least = tails(of_shared.max(-1, initial=0)) * max(shared.sum(), 1)
        return 1 / np.maximum(np.minimum(least, tails(of_others) * max((~shared).sum(), 1)), 1e-300)

    whole = surprise(observed[shared], observed[~shared].max(initial=0))
    return Tested(p_values, float(_share_at_least(whole, surprise(own, largest))))
