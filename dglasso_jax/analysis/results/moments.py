"""A fitted table as a regression: each row beside its past, with what noise and gaps hide of it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.results.standardised import Standardised
from dglasso_jax.ssm.smoothing import rts_smoother


class Moments(NamedTuple):
    """The columns are the states at lags from zero, the inputs likewise, and the other terms."""

    columns: Float[np.ndarray, "rows D"]
    gram: Float[np.ndarray, "D D"]  # their expected mean products, given the data
    rows: float  # how many complete and exact rows they are worth


def _spread(
    covs: np.ndarray, cross: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The mean posterior covariance of `[x_k, .., x_{k-p}]` over the given rows."""
    n, lags = covs.shape[1], cross.shape[2] // covs.shape[1]
    upper = np.zeros((lags + 1, n, (lags + 1) * n))
    for lag in range(lags + 1):
        shifted = np.bincount(rows - lag, weights / len(rows), len(covs))
        block = np.hstack([np.tensordot(shifted, M, 1) for M in (covs, cross)])
        upper[lag, :, lag * n :] = block[:, : (lags + 1 - lag) * n]
    whole = upper.reshape((lags + 1) * n, -1)
    return np.triu(whole) + np.triu(whole, 1).T


def regression_moments(series: Standardised, others: Float[np.ndarray, "K M"]) -> Moments:
    """Over the rows that have a whole past. Each is divided by its scale."""
    (A, _, _, P, R), recordings, states = series.dynamics, series.recordings, series.z
    lags = range(series.dynamics.lags + 1)
    rows = np.flatnonzero((recordings.positions >= lags[-1]) & ~np.isnan(states).all(1))
    if len(rows) < 3:
        raise ValueError(f"only {len(rows)} rows have {lags[-1]} before them, which is too few")
    spread, hidden = np.zeros((0, 0)), 0.0
    if R.any() or np.isnan(states).any():
        states, covs, cross, *_ = series.infer(rts_smoother)
        spread = _spread(covs, cross, rows, series.scales[rows] ** -2)
        to_shocks = np.hstack([np.eye(len(A)), -A])
        hidden = np.trace(P @ to_shocks @ spread @ to_shocks.T) / len(A)
    columns = np.hstack(
        [recordings.lagged(states, lags), recordings.lagged(series.u, lags), others]
    )
    columns = (columns / series.scales[:, None])[rows]
    gram = columns.T @ columns / len(rows) + np.pad(spread, (0, columns.shape[1] - len(spread)))
    return Moments(columns, gram, max(len(rows) * (1 - hidden) ** 2, 3))
