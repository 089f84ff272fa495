"""Least squares for all the columns of a table at once, each with its own gaps."""

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values

MAX_ORDER = 4
# A column keeps to unbroken runs of rows if these hold this share of its values.
UNBROKEN_SHARE = 0.3


def solve_normal(
    gram: Float[np.ndarray, "... D D"], cross: Float[np.ndarray, "... D M"]
) -> np.ndarray:
    """Solve the normal equations, with the least ridge that lets dependent regressors through."""
    sizes = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = np.where(sizes > 0, 1e-10 * sizes, 1)
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), cross)


def regress(
    values: Values, X: Float[np.ndarray, "K D"], wanted: Bool[np.ndarray, "D N"] | None = None
) -> Float[np.ndarray, "D N"]:
    """The coefficients of each column on the regressors that it wants, by default all."""
    gaps, n = np.isnan(values), values.shape[1]
    grams = np.repeat((X.T @ X)[None], n, axis=0)
    for column in np.flatnonzero(gaps.any(0)):
        rows = X[~gaps[:, column]]
        grams[column] = rows.T @ rows
    cross = (X.T @ np.where(gaps, 0, values)).T
    if wanted is not None:
        grams, cross = grams * (wanted.T[:, None] & wanted.T[..., None]), cross * wanted.T
    return solve_normal(grams, cross[..., None])[..., 0].T


class Autoregression:
    """Each column on its own past: the yardstick that a season or a trend has to beat.

    A column with too few unbroken runs is regressed on its last seen values instead.
    """

    def __init__(self, seen: Bool[np.ndarray, "K N"], recordings: Recordings) -> None:
        # Each lag costs the windows that it makes touch a gap; two can still follow an oscillation.
        most = MAX_ORDER if np.median(seen.mean(0)) ** (MAX_ORDER + 1) > 0.6 else 2
        self.order = order = int(np.clip(recordings.usual_length // 8, 1, most))
        # Time is the last axis, and each column's seen rows come first.
        self.rows = None if seen.all() else np.argsort(~seen.T, axis=1, kind="stable")
        rows = (
            np.broadcast_to(np.arange(len(seen)), seen.T.shape) if self.rows is None else self.rows
        )
        recording = np.cumsum(recordings.starts)[rows]
        present = np.arange(order, len(seen)) < seen.sum(0)[:, None]
        joined = present & (recording[:, order:] == recording[:, :-order])
        unbroken = joined & (rows[:, order:] - rows[:, :-order] == order)
        enough = unbroken.sum(1) >= UNBROKEN_SHARE * joined.sum(1)
        self.usable = np.where(enough[:, None], unbroken, joined)
        self.freedom = np.maximum(self.usable.sum(1) - order, 0)

    def _fit(self, values: Values) -> tuple[Float[np.ndarray, "N order"], Float[np.ndarray, " N"]]:
        series = np.ascontiguousarray(values.T)
        if self.rows is not None:
            series = np.nan_to_num(np.take_along_axis(series, self.rows, 1))
        K, order = len(values), self.order
        shifted = [series[:, order - lag : K - lag] for lag in range(order + 1)]
        gram = np.empty((len(series), order + 1, order + 1))
        for a, one in enumerate(shifted):
            masked = one if self.usable.all() else one * self.usable
            for b in range(a + 1):
                gram[:, a, b] = gram[:, b, a] = np.einsum("nk,nk->n", masked, shifted[b])
        slopes = solve_normal(gram[:, 1:, 1:], gram[:, 1:, :1])[..., 0]
        residual_squares = gram[:, 0, 0] - (slopes * gram[:, 0, 1:]).sum(1)
        return slopes, np.maximum(residual_squares, 1e-12 * len(values))

    def deviance(self, values: Values) -> Float[np.ndarray, " N"]:
        """Twice the negative log-likelihood of each standardised column, up to a constant."""
        return self.freedom * np.log(self._fit(values)[1])

    def spectrum(self, values: Values, size: int) -> Float[np.ndarray, "frequencies N"]:
        """Each column's spectral density, at the frequencies of a real transform of `size`."""
        slopes, residual_squares = self._fit(values)
        filters = np.fft.rfft(np.column_stack([np.ones(len(slopes)), -slopes]), size)
        variances = residual_squares / np.maximum(self.freedom, 1)
        return variances / np.maximum(np.abs(filters.T) ** 2, 1e-12)
