"""A table that was not fitted: its columns by name, and its rows on the fitted table's clock."""

from typing import Any

import numpy as np
import pandas as pd

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.recordings import Recordings
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.io.table import as_table


def new_table(graphs: Fields, data: Any) -> tuple[pd.DataFrame, Clock]:
    wanted, keys = list(graphs.table.columns), graphs.table.attrs.get("by") or []
    present = [str(name) for name in getattr(data, "columns", ())]
    table = as_table(data, keys if keys and set(keys) <= set(present) else None)
    # A column with no value in it is left out by the reader, and is all gaps here.
    table = table.assign(
        **{name: np.nan for name in wanted if name in present and name not in table}
    )
    if absent := [name for name in wanted if name not in table]:
        raise ValueError(
            f"data has no column {listed(absent)}; its columns are {listed(list(table), 30)}"
        )
    return table[wanted], _on_the_same_clock(graphs, table.index)


def _numbers(times: pd.Index, origin: Any) -> np.ndarray:
    elapsed = times - origin
    return np.asarray(
        elapsed / pd.Timedelta(days=1) if isinstance(elapsed, pd.TimedeltaIndex) else elapsed, float
    )


def _subjects(graphs: Fields, index: pd.Index) -> np.ndarray:
    """Each new row's subject among the fitted ones, or -1."""
    if (level := graphs._subject_level) is None:
        return np.zeros(len(index), int)
    fitted = graphs.table.index.get_level_values(level).unique().astype(str)
    if index.nlevels == 1:
        return np.full(len(index), 0 if len(fitted) == 1 else -1)
    return fitted.get_indexer(index.get_level_values(min(level, index.nlevels - 2)).astype(str))


def _on_the_same_clock(graphs: Fields, index: pd.Index) -> Clock:
    """The index says when each row is, as it did in the fitted table."""
    fitted, positions = graphs.table.index, Recordings.of(index).positions
    clock, old, new = graphs._clock, fitted.get_level_values(-1), index.get_level_values(-1)
    subjects = _subjects(graphs, index)
    clock = clock._replace(subjects=subjects, positions=positions)
    if not graphs._scaling.baseline.terms:
        return clock._replace(steps=positions.astype(float), dates=None, rows=0 * positions)
    try:
        if isinstance(old, pd.DatetimeIndex) != isinstance(new, pd.DatetimeIndex):
            raise TypeError
        new = new.tz_convert(old.tz) if getattr(old, "tz", None) else new
        before, after = _numbers(old, old.min()), _numbers(new, old.min())
    except TypeError:
        raise ValueError(
            "a season, a trend or a step was removed, so data needs times of the same kind as the "
            f"fitted table's, which are {old.dtype} and not {new.dtype}"
        ) from None

    own = graphs._clock
    step = np.diff(before)[own.positions[1:] > 0].mean()
    first = before[own.positions == 0].min()
    steps = (after - first) / step
    if clock.dates is None and fitted.nlevels > 1 and np.ptp(before[own.positions == 0]) > 0:
        steps = positions.astype(float)  # the recordings began at different times
    elif fitted.nlevels == 1:  # months differ in length, and count as one step each
        steps = np.where(
            after <= before[-1], np.interp(after, before, own.steps, left=np.nan), np.nan
        )
        outside = np.where(
            after > before[-1], own.steps[-1] + (after - before[-1]) / step, (after - first) / step
        )
        steps = np.where(np.isnan(steps), np.round(outside), steps)
    rows = np.zeros(len(index), int)
    for subject in np.unique(subjects[subjects >= 0]):
        theirs = np.flatnonzero(own.subjects == subject)
        earlier = np.searchsorted(
            np.maximum.accumulate(before[theirs]), after[subjects == subject], "right"
        )
        rows[subjects == subject] = theirs[np.maximum(earlier - 1, 0)]
    dates = None if clock.dates is None else new.tz_localize(None)
    return clock._replace(steps=steps, dates=dates, rows=rows)
