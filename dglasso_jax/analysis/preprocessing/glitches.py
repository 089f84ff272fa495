"""Cells that leap away and that the dynamics do not carry on: additive outliers (Fox, 1972).

Each column is taken as an autoregression of order one with Student shocks. A run of cells is a
glitch if the criterion is lower with the run at a level of its own, and the next row predicted
across it. A large shock stays if later rows follow it, or if the column's tails expect it.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import gammaln

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values

Column = Float[np.ndarray, " K"]

LONGEST_GLITCH = 10
# If this share of a row is glitched, the row itself is taken to be at fault.
SHARED = 0.15
# The median of the size of a normal deviate.
MEDIAN_SIZE = 0.6745


def _deviance(shocks: np.ndarray, freedom: float) -> np.ndarray:
    return (freedom + 1) * np.log1p(np.square(shocks) / freedom)


def _freedom(shocks: Column) -> float:
    """Student's degrees of freedom, by maximum likelihood."""

    def total(freedom: float) -> float:
        constant = np.log(freedom) + 2 * (gammaln(freedom / 2) - gammaln((freedom + 1) / 2))
        return _deviance(shocks, freedom).mean() + constant

    return min(2.0 ** np.arange(7), key=total)


def _standardised_shocks(x: Column, starts: np.ndarray) -> tuple[Column, Column, float]:
    """The column and its shocks in units of a typical shock, and its slope. All are by medians."""
    x = x - np.nanmedian(x)
    before = np.where(starts, np.nan, np.roll(x, 1))
    paired = ~np.isnan(x + before)
    if paired.sum() < LONGEST_GLITCH:
        return x * np.nan, x * np.nan, 0.0
    # The correlation of Gnanadesikan and Kettenring (1972).
    sums, changes = (np.median(np.abs(x + sign * before)[paired]) ** 2 for sign in (1, -1))
    slope = (sums - changes) / max(sums + changes, 1e-300)
    shocks = x - slope * before
    typical = np.median(np.abs(shocks[paired])) / MEDIAN_SIZE
    # A column that mostly keeps its value counts events, and an event is no glitch.
    typical = typical if changes > 0 and typical > 0 else np.nan
    return x / typical, shocks / typical, slope


def _in_column(x: Column, recordings: Recordings, prices: Column) -> Bool[np.ndarray, " K"]:
    """`prices` is what it costs to name a glitch that begins in each row."""
    (x, shocks, slope), K = _standardised_shocks(x, recordings.starts), len(x)
    # Where no value comes before a cell, it is judged beside the column's own spread.
    size = np.abs(np.where(np.isnan(shocks), np.nan_to_num(x) * np.sqrt(1 - slope**2), shocks))
    size[recordings.starts] *= len(recordings.lengths) == 1  # recordings may all start far off
    found, firsts = np.zeros(K, bool), np.flatnonzero(np.square(size) > prices)
    if not len(firsts):
        return found

    freedom, lengths = _freedom(size[~np.isnan(x)]), np.arange(1, LONGEST_GLITCH + 1)
    rows = np.minimum(firsts[:, None] + np.arange(LONGEST_GLITCH + 1), K)
    x, size, starts = np.append(x, np.nan), np.append(size, 0), np.append(recordings.starts, True)
    ended = np.cumsum(starts[rows[:, 1:]], 1)
    before = np.where(starts[firsts], 0, np.nan_to_num(x[firsts - 1]))[:, None]
    variances = np.cumsum(slope ** (2 * np.arange(LONGEST_GLITCH + 1)))[1:]
    across = (x[rows[:, 1:]] - slope ** (lengths + 1) * before) / np.sqrt(variances)
    as_shocks = _deviance(size[rows], freedom)
    next_row = as_shocks[:, 1:] - _deviance(across, freedom) - np.log(variances)
    next_row = np.where(ended > 0, 0, np.nan_to_num(next_row))
    # A run that the next row follows is a shock, however large. One that wanders has no one level.
    gains = np.where(next_row > -np.log(K) / 2, as_shocks[:, :-1].cumsum(1) + next_row, -np.inf)
    wandering = np.nan_to_num(np.diff(x[rows[:, :-1]])) / np.maximum(
        size[firsts, None] / LONGEST_GLITCH, 1
    )
    gains[:, 1:] -= (
        np.square(wandering).cumsum(1)
        + 2 * np.log(np.maximum(size[firsts, None] / LONGEST_GLITCH, 1)) * lengths[:-1]
    )
    gains -= prices[firsts, None] + 2 * np.log(size[firsts, None] * lengths)
    gains[:, 1:][ended[:, :-1] > 0] = -np.inf

    explained = np.zeros(K + 1, bool)
    for at in np.argsort(-gains.max(1)):
        first, last = firsts[at], firsts[at] + lengths[gains[at].argmax()]
        if gains[at].max() > 0 and not explained[first : last + 1].any():
            found[first:last] = explained[first : last + 1] = True
    return found & ~np.isnan(x[:K])


def _bridged_shocks(x: Column, found: np.ndarray, starts: np.ndarray) -> Column:
    """The sizes of a column's shocks, if each glitch holds what the row before it predicts."""
    x, _, slope = _standardised_shocks(x, starts)
    bridged = x.copy()
    for k in np.flatnonzero(found):
        bridged[k] = 0 if starts[k] else slope * np.nan_to_num(bridged[k - 1])
    before = np.where(starts, np.nan, np.roll(bridged, 1))
    return np.abs(x - slope * np.where(found, np.nan_to_num(before), before))


def _beyond_their_rows(
    values: Values, found: np.ndarray, recordings: Recordings, price: float
) -> Bool[np.ndarray, "K N"]:
    """The glitches that still stand out at the scale of the other shocks in and after their rows.

    In a crisis every shock is large, so by chance some cells seem not to be carried on.
    """
    columns = zip(values.T, found.T, strict=True)
    sizes = np.column_stack([_bridged_shocks(*column, recordings.starts) for column in columns])
    kept, edges = found.copy(), np.diff(found.any(1).astype(int), prepend=0, append=0)
    for first, after in np.flatnonzero(edges).reshape(-1, 2):
        rows = slice(first, after + 1)
        others = sizes[rows][~found[rows] & ~np.isnan(sizes[rows])]
        scale = np.median(others) / MEDIAN_SIZE if len(others) else 1
        if np.median(np.square(sizes[rows][found[rows]])) < price * scale**2:
            kept[rows] = False
    return kept


def find_glitches(values: Values, recordings: Recordings) -> Bool[np.ndarray, "K N"]:
    """A glitch pays for its column, its row and its value. In a row of glitches, less."""
    (K, n), found = values.shape, np.zeros(values.shape, bool)
    if recordings.subjects.any():  # each is judged beside its own level and size
        levels = pd.DataFrame(values).groupby(recordings.subjects).transform("median").to_numpy()
        values = (values - levels) / recordings.sizes(values)
    for _ in range(2):
        prices = 2 * np.log(n) + np.where(found.mean(1) > SHARED, 1, 3) * np.log(K)
        found = np.column_stack([_in_column(column, recordings, prices) for column in values.T])
        if not found.any():
            return found
    return _beyond_their_rows(values, found, recordings, 2 * np.log(K * n))


def find_large_shocks(values: Values, recordings: Recordings) -> Bool[np.ndarray, "K N"]:
    """The cells whose shock would pay for a glitch, and the next ones until it has died down."""
    (K, n), found = values.shape, np.zeros(values.shape, bool)
    limit = np.sqrt(2 * np.log(n) + 3 * np.log(K))
    for j, column in enumerate(values.T):
        _, shocks, slope = _standardised_shocks(column, recordings.starts)
        large, decay = (
            np.where(np.abs(shocks) > limit, shocks, 0),
            slope ** np.arange(LONGEST_GLITCH),
        )
        found[:, j] = np.abs(np.convolve(large, decay)[:K]) > limit
    return found
