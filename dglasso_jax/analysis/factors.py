"""Hidden causes that drive most of a wide table and have little memory, as a market does.

Such a cause is all but observed, as a principal component. So it needs no state: the component's
past is held in every equation.
"""

import math

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.study import Study
from dglasso_jax.selection.problem import own_past

# A component of few columns is mostly their own noise, so each factor needs this many.
COLUMNS_PER_FACTOR = 10
# The first factor holds at least this share of all the shocks, and has at most this memory.
LEAST_COMMON, MOST_MEMORY = 0.3, 0.5


def count_factors(study: Study, Q: Float[np.ndarray, "N N"]) -> int:
    """The directions in which the shocks vary more than those of unlinked series would."""
    rows, n = study.z.shape
    recordings = study.recordings
    sizes, axes = np.linalg.eigh(Q / np.sqrt(np.outer(np.diag(Q), np.diag(Q))))
    (memory,), _ = own_past(recordings.filled(study.z) @ axes[:, -1:], recordings.positions)
    if sizes[-1] <= LEAST_COMMON * n or memory > MOST_MEMORY:
        return 0
    edge = (1 + math.sqrt(n / rows)) ** 2  # of Marchenko and Pastur's law
    return min(int((sizes > edge).sum()), n // COLUMNS_PER_FACTOR)


def principal_components(study: Study, count: int) -> Float[np.ndarray, "N count"]:
    z = study.recordings.filled(study.z)
    if count >= z.shape[1]:
        raise ValueError(
            f"the hidden causes must be fewer than the {z.shape[1]} variables that are fitted"
        )
    return np.linalg.eigh(z.T @ z).eigenvectors[:, ::-1][:, :count]


def common_shares(study: Study) -> Float[np.ndarray, " N"]:
    """The variance that each column shares with the factors, over that which is its own.

    Components only approximate a hidden cause, so that part of a source counts as an error in it.
    """
    assert study.factors is not None
    z = study.recordings.filled(study.z)
    common = z @ study.factors @ study.factors.T
    return np.square(common).sum(0) / np.maximum(np.square(z - common).sum(0), 1e-12)
