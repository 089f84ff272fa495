"""The move that adds hidden causes. It changes the number of states, so it cannot be traced."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dglasso_jax._support.arrays import Flag
from dglasso_jax.selection.conclusion import conclude
from dglasso_jax.selection.evidence import by_source
from dglasso_jax.selection.hidden import first_trial, with_causes, without_causes
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.refining import second_stage
from dglasso_jax.selection.result import Rival, Selection
from dglasso_jax.selection.search import Trial
from dglasso_jax.selection.suspects import Loadings, is_common, suspected_causes
from dglasso_jax.selection.ties import Mask, tie_scores

# Two models score alike if neither is twenty times as probable as the other.
ALIKE = 2 * math.log(20)
# The score of a tie that is clear.
CLEAR = 3.0


class Refined(NamedTuple):
    """A model after the second stage, as `conclude` takes it."""

    problem: Problem
    setup: Setup
    trial: Trial
    noise_rejected: Flag

    @property
    def parents(self) -> np.ndarray:
        """Of each observed variable: the observed ones, and then the causes."""
        candidates = self.setup.candidates
        parents = by_source(self.trial.record.support, candidates)
        return parents[: candidates.observed, : candidates.variables]


def _clear_ties(problem: Problem, setup: Setup, trial: Trial) -> Mask:
    n = setup.candidates.observed
    scores = tie_scores(problem, setup, trial, problem.rows)[:n, :n]
    return (scores > CLEAR) & ~np.eye(n, dtype=bool)


def _refined(problem: Problem, setup: Setup, first: Trial, noisy: Flag, start: Loadings) -> Refined:
    problem, setup = with_causes(problem, setup, start.shape[1])
    trial = first_trial(problem, setup, first, start)
    return Refined(problem, setup, *second_stage(problem, setup, trial, noisy))


def _common_causes(
    problem: Problem, setup: Setup, first: Trial, noisy: Flag, start: Loadings
) -> Refined | None:
    """The model with those causes of `start` that prove to be common ones, if any do."""
    n, ties = len(start), _clear_ties(problem, setup, first)
    while start.size:
        found = _refined(problem, setup, first, noisy, start)
        left = _clear_ties(found.problem, found.setup, found.trial)
        common = is_common(found.parents[:, n:], ties, left)
        if common.all():
            return found
        start = start[:, common]
    return None


def conclude_with_causes(problem: Problem, setup: Setup, first: Trial, noisy: Flag) -> Selection:
    """Causes are kept if they were asked for, or if they score clearly better than arrows alone."""
    n = setup.candidates.variables
    if setup.causes and setup.causes >= n:
        raise ValueError(f"the hidden causes must be fewer than the {n} variables that are fitted")
    arrows = by_source(first.record.support, setup.candidates)[:, :n]
    start = suspected_causes(first.estimate.Pi, arrows, problem.rows, setup.causes, setup.kernels)
    found = (_refined if setup.causes else _common_causes)(problem, setup, first, noisy, start)
    if found is None:
        return conclude(problem, setup, *second_stage(problem, setup, first, noisy))
    if not setup.causes:
        gappy = setup.with_gaps()  # so that a pilot scores this model too
        plain = Refined(problem, gappy, *second_stage(problem, gappy, first, noisy))
        gain = plain.trial.score - found.trial.score
        if not gain > ALIKE:
            removed = plain.parents & ~found.parents[:, :n] & ~np.eye(n, dtype=bool)
            alike = gain > -ALIKE and removed.any()
            rival = Rival(found.setup.candidates.hidden, removed) if alike else None
            return dataclasses.replace(conclude(*plain), rival=rival)
    return without_causes(conclude(*found), found.setup.candidates)
