"""Where each row of a file goes in the table, and the errors of duplicate or irregular times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax.io.errors import TableError
from dglasso_jax.io.reader.frame import Frame
from dglasso_jax.io.reader.groups import FEW_DUPLICATES, Groups, steps_within
from dglasso_jax.io.reader.settings import option
from dglasso_jax.io.reader.time.grid import JITTER, Grid, Irregular, find_grid


class Placed(NamedTuple):
    times: pd.Index  # as they were read
    positions: np.ndarray  # of the file's rows in the table
    grid: Grid


def best_placing(
    readings: list[pd.Index], groups: Groups, series: Groups, frame: Frame, where: str
) -> Placed:
    """The reading that leaves fewest times absent. `where` names their columns, for an error."""
    fits, faults = [], []
    for times in readings:
        try:
            fits.append(_place(times, groups, series, frame, where))
        except TableError as fault:
            faults.append(fault)
    if not fits:
        orderly = [
            each.is_monotonic_increasing or each.is_monotonic_decreasing for each in readings
        ]
        raise faults[int(np.argmax(orderly))]
    best, *others = sorted(fits, key=lambda fit: len(fit.grid.index))
    # Day and month swapped can still make a grid, but one that is mostly holes.
    if others and len(others[0].grid.index) <= len(best.grid.index) + len(best.grid.positions):
        one, other = best.times, others[0].times
        at = int(np.argmax(one != other))
        raise TableError(
            f"row {frame.rows[at]}, {where}: the date could be {one[at]:%d %B %Y} or "
            f"{other[at]:%d %B %Y}; set dayfirst=True or False (--dayfirst, --no-dayfirst)"
        )
    return best


def _ticks(times: pd.Index) -> np.ndarray:
    return np.asarray(getattr(times, "asi8", times))


def _stamped_together(ticks: np.ndarray, groups: Groups, series: Groups) -> np.ndarray:
    """For each row of a long table, the earliest row whose time differs from its own by jitter."""
    order, earliest = np.lexsort((ticks, groups)), np.arange(len(ticks))
    if not len(steps := steps_within(ticks[order], series[order])):
        return earliest
    slack = JITTER * steps.min()
    fresh = np.append(True, (np.diff(ticks[order]) > slack) | (np.diff(groups[order]) != 0))
    firsts = order[fresh][np.cumsum(fresh) - 1]
    if (ticks[order] - ticks[firsts]).max() <= 2 * slack:
        earliest[order] = firsts
    return earliest


def _place(times: pd.Index, groups: Groups, series: Groups, frame: Frame, where: str) -> Placed:
    """Rows of one recording may share a time only if they are of different `series`."""
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        times = times.as_unit("us")
    if series.max() > groups.max():
        times = times[_stamped_together(_ticks(times), groups, series)]
    ticks = _ticks(times)
    in_order = not series.any() and times.is_monotonic_increasing
    order = np.arange(len(ticks)) if in_order else np.lexsort((series, ticks, groups))
    fresh = np.append(True, np.diff(groups[order]) != 0)
    new_time = fresh | np.append(True, np.diff(ticks[order]) != 0)
    if (duplicates := ~new_time & np.append(False, np.diff(series[order]) == 0)).any():
        at = int(duplicates.argmax())
        way_out = f"keep one row per time{_row_order(times, series, frame)}"
        if duplicates.mean() > FEW_DUPLICATES:
            way_out = (
                f"name the column that tells recordings apart with {option('by')}, "
                f"or those of a long table with {option('pivot')}"
            )
        raise TableError(
            f"row {frame.rows[order[at]]}, {where}: the time {times[order[at]]} is a duplicate of "
            f"row {frame.rows[order[at - 1]]}; {way_out}"
        )
    firsts = order[new_time]
    try:
        grid = find_grid(times[firsts], fresh[new_time])
    except Irregular as fault:
        before, at = firsts[fault.args[0] - 1 : fault.args[0] + 1]
        raise TableError(
            f"row {frame.rows[at]}, {where}: the step from {times[before]} to {times[at]} is "
            f"irregular; resample to even steps{_row_order(times, series, frame)}"
        ) from None
    positions = np.empty(len(order), int)
    positions[order] = grid.positions[np.cumsum(new_time) - 1]
    return Placed(times, positions, grid)


def _row_order(times: pd.Index, series: Groups, frame: Frame) -> str:
    """The advice to ignore the time, where the order of the rows would then be right."""
    follows = series[1:] == series[:-1]
    if (follows & (times[1:] < times[:-1])).sum() > 0.1 * max(follows.sum(), 10):
        return ""
    is_file = frame.row_index is None
    way = "set time=False (--ignore-time)" if is_file else "call reset_index(drop=True)"
    return f", or {way} to take the rows as evenly spaced"
