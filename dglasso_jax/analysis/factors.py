"""Common factors: the principal components whose past is held in every equation."""

import math

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.study import Study

# A component of few columns is mostly their own noise, so each factor needs this many.
COLUMNS_PER_FACTOR = 10
# A hidden cause counts as common if it holds this share of all the shocks.
LEAST_COMMON = 0.3


def count_factors(Q: Float[np.ndarray, "N N"], rows: int) -> int:
    """The directions in which the shocks vary more than those of unlinked series would."""
    n = len(Q)
    sizes = np.linalg.eigvalsh(Q / np.sqrt(np.outer(np.diag(Q), np.diag(Q))))
    edge = (1 + math.sqrt(n / rows)) ** 2  # of Marchenko and Pastur's law
    common = sizes[-1] > LEAST_COMMON * n
    return min(int((sizes > edge).sum()), n // COLUMNS_PER_FACTOR) if common else 0


def principal_components(study: Study, count: int) -> Float[np.ndarray, "N count"]:
    z = study.recordings.filled(study.z)
    if count >= z.shape[1]:
        raise ValueError(f"factors must be fewer than the {z.shape[1]} variables that are fitted")
    return np.linalg.eigh(z.T @ z).eigenvectors[:, ::-1][:, :count]


def common_shares(study: Study) -> Float[np.ndarray, " N"]:
    """The variance that each column shares with the factors, over that which is its own.

    Components only approximate a hidden cause, so that part of a source counts as an error in it.
    """
    assert study.factors is not None
    z = study.recordings.filled(study.z)
    common = z @ study.factors @ study.factors.T
    return np.square(common).sum(0) / np.maximum(np.square(z - common).sum(0), 1e-12)
