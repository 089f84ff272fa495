"""Glitches: rare values that lie far outside everything else that their column does."""

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values

# A glitch lies this many times as far from its column's median as any value that is none.
FAR = 3.0
# At most this share of the cells in which a column leaves its median can be glitches.
RARE = 0.02
# A column with no more distinct values than this holds answers on a scale, or counts of events.
SCALE_POINTS = 12
# A glitch lasts at most this many rows. So in a recording's last rows, none is known to have ended.
LONGEST = 5


def _far_out(x: Float[np.ndarray, " K"]) -> Bool[np.ndarray, " K"]:
    values = x[~np.isnan(x)]
    if len(np.unique(values)) <= SCALE_POINTS:
        return np.zeros(len(x), bool)
    distances = np.abs(x - np.median(values))
    largest = np.sort(distances[distances > 0])[::-1]
    largest = largest[: int(RARE * len(largest)) + 1]
    return distances >= largest[:-1][largest[:-1] > FAR * largest[1:]].min(initial=np.inf)


def find_glitches(values: Values, recordings: Recordings) -> Bool[np.ndarray, "K N"]:
    """The far cells from which the column soon returns."""
    found, lengths = np.column_stack([_far_out(x) for x in values.T]), recordings.lengths
    for column in found.T:
        runs = np.cumsum(~column)
        column &= np.bincount(runs, column)[runs] <= LONGEST
    rows_left = np.repeat(lengths, lengths) - recordings.positions
    return found & (rows_left > LONGEST)[:, None]
