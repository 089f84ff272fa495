"""Subjects with effects of their own, by errors clustered on the subject (Liang and Zeger, 1986).

If the subjects share one graph, their sums of `residual x source` vary as sums of independent rows
do. What they vary beyond that multiplies the variance of every score.
"""

import numpy as np
from jaxtyping import Float, Int

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.regression import largest_eigenvalue
from dglasso_jax.selection.prior import coefficient_price

LEAST_SUBJECTS = 4
# The mean over all pairs counts as this many subjects in each pair's own ratio.
POOLED_SUBJECTS = 20


def _variance_ratios(
    e: Values, x: Values, subjects: Int[np.ndarray, " K"]
) -> Float[np.ndarray, "N N"]:
    """The variance of `e' x` by the spread among subjects, over that by the spread among rows."""
    order = np.argsort(subjects, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(subjects[order])) + 1)
    within, total = np.square(e).T @ np.square(x), e.T @ x
    between, concentration = np.zeros_like(total), np.zeros_like(total)
    for rows in parts:
        share = np.square(e[rows]).T @ np.square(x[rows]) / np.maximum(within, 1e-300)
        between += np.square(e[rows].T @ x[rows] - share * total)
        concentration += np.square(share)
    return between / np.maximum(within * (1 - concentration), 1e-300)


def _supported_ratios(
    ratios: Float[np.ndarray, "N N"], freedom: int, repeats: float, rows: int
) -> np.ndarray:
    """Those that the data support: one for all pairs, and some for a pair alone."""

    def gain(ratio: np.ndarray) -> np.ndarray:
        """The deviance of a chi-square's variance, in favour of `ratio` if that exceeds one."""
        ratio = np.maximum(ratio, 1)
        return freedom * (ratio - 1 - np.log(ratio))

    between = ~np.eye(len(ratios), dtype=bool)
    price = coefficient_price(np.float64(rows)) + 2 * np.log(between.sum())
    mean = ratios[between].mean()
    pooled = mean if between.sum() / repeats * gain(mean) > price else 1.0
    shrunk = (POOLED_SUBJECTS * pooled + freedom * ratios) / (POOLED_SUBJECTS + freedom)
    shared = np.maximum(shrunk, pooled) if pooled > 1 else 1
    return np.where(between, np.where(gain(ratios / pooled) > 2 * price, ratios, shared), 1)


def subject_scales(z: Values, recordings: Recordings) -> Float[np.ndarray, " K"]:
    """How much larger than the usual subject's values those of each row's subject are, if at all.

    A subject's own effects add to its shocks in proportion to its values (Swamy, 1970). A fit that
    one large subject decides hides this, so its residuals cannot tell these scales.
    """
    return np.maximum(recordings.sizes(z), 1)[recordings.subjects]


def subject_dispersion(
    residuals: Values, z: Values, recordings: Recordings, lags: Int[np.ndarray, "N N"]
) -> Float[np.ndarray, "2 N N"] | float:
    """The ratios for each pair's arrow at its lag and for its tie, or 1 for alike subjects."""
    (K, n), subjects = z.shape, recordings.subjects
    if subjects.max() + 1 < LEAST_SUBJECTS or n < 2:
        return 1.0
    e, z, ratios = np.nan_to_num(residuals), np.nan_to_num(z), np.ones((n, n))
    for lag in np.unique(lags):
        past = recordings.lagged(z, range(lag, lag + 1))
        ratios[lags == lag] = _variance_ratios(e, past, subjects)[lags == lag]
    of_e, of_z = largest_eigenvalue(e), largest_eigenvalue(z)
    arrows = _supported_ratios(ratios, subjects.max(), of_e * of_z, K)
    if (arrows == 1).all():
        return 1.0
    ties = _variance_ratios(e, e, subjects)
    return np.stack(
        [arrows, np.maximum(_supported_ratios(ties, subjects.max(), 2 * of_e**2, K), 1)]
    )
