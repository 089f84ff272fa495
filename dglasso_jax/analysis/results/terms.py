"""Tables of terms, `[target, lag, source]`: their evidence, and their place among all columns."""

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.study import Terms
from dglasso_jax.analysis.results.dynamics import Nonlinear
from dglasso_jax.selection.p_values import p_values as tail


def embed(terms: Terms, fitted: np.ndarray, fill: float = 0) -> Terms:
    """A table over the fitted columns as one over all of them."""
    n, slots, sources = terms.shape
    present = np.append(fitted, np.ones(sources - n, bool))
    full = np.full((len(fitted), slots, len(present)), float(fill))
    full[np.ix_(fitted, np.ones(slots, bool), present)] = terms
    return full


def term_p_values(scores: np.ndarray, shares: np.ndarray, freedom: float) -> np.ndarray:
    """Each term's p-value over its prior weight, which allows for the other terms of its pair."""
    tails = tail(scores, freedom)
    return np.where(shares > 0, np.minimum(tails / np.maximum(shares, 1e-300), 1), 1)


def nonlinear_evidence(
    nonlinear: Nonlinear,
    columns: Float[np.ndarray, "K D"],
    scores: Float[np.ndarray, "N D"],
    p_values: Float[np.ndarray, "N D"],
    slots: int,
) -> Float[np.ndarray, "3 N slots N"]:
    """For each source at each lag: the deviation of what it adds, its score and its p-value."""
    n = len(scores)
    _, source, other, lag = nonlinear.basis.terms
    edges = np.zeros((3, n, slots, n))
    edges[2] = 1
    for at, j in {*zip(lag.tolist() * 2, [*source.tolist(), *other.tolist()], strict=True)}:
        own = nonlinear.coefficients * ((lag == at) & ((source == j) | (other == j)))
        edges[0, :, at, j] = (columns @ own.T).std(0)
        edges[1, :, at, j] = np.where(own != 0, scores, 0).max(1)
        edges[2, :, at, j] = np.where(own != 0, p_values, 1).min(1)
    return edges
