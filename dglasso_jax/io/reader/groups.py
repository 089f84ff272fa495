"""Rows numbered by the recording that they belong to."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from dglasso_jax.io.reader.frame import Values

Groups = Int[np.ndarray, " rows"]

# A restart begins a recording only if the recordings have this many rows on average.
LEAST_LENGTH = 3
# Duplicate times are slips if they are at most this share of the rows, and else a shape.
FEW_DUPLICATES = 0.1


def groups_of(columns: list[pd.Index], rows: int) -> Groups:
    """The rows numbered by their keys: in order of appearance, and with the first key outermost."""
    groups = np.zeros(rows, np.int64)
    for column in columns:
        codes, _ = pd.factorize(column, use_na_sentinel=False)
        pairs, _ = pd.factorize(groups * (rows + 1) + codes)
        _, groups = np.unique(groups * (rows + 1) + pairs, return_inverse=True)
    return groups


def has_repeats(columns: list, groups: Groups) -> bool:
    return bool(pd.DataFrame(dict(enumerate([groups, *columns]))).duplicated().any())


def steps_within(values: Values, groups: Groups) -> Values:
    """From each row to the next of its group. Rows without a value are passed over."""
    usable = np.abs(values) < 2**62
    values, groups = values[usable], groups[usable]
    if groups.any():
        order = np.argsort(groups, kind="stable")
        values, groups = values[order], groups[order]
    return np.diff(values)[groups[1:] == groups[:-1]]


def restarts(times: pd.Index) -> Groups | None:
    """The recordings of rows whose time runs on, and goes back to where it began."""
    back = np.append(False, times[1:] <= times[:-1])
    if not back.any():
        return None
    groups = np.cumsum(back)
    lengths = np.bincount(groups)
    long_enough = lengths.mean() >= LEAST_LENGTH and lengths.min() >= 2
    return groups if long_enough and (times[back] == times[0]).mean() >= 0.5 else None
