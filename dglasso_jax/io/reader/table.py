"""From columns with their roles to the table: floats, one row for each step of each recording."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax._checks import check_size
from dglasso_jax.io.errors import TableError, listed, warn
from dglasso_jax.io.reader import panels
from dglasso_jax.io.reader.codes import warn_of_codes
from dglasso_jax.io.reader.counters import Groups
from dglasso_jax.io.reader.frame import Frame
from dglasso_jax.io.reader.grid import Grid, Irregular, find_grid
from dglasso_jax.io.reader.indexes import INDEX, counts_down
from dglasso_jax.io.reader.roles import Roles
from dglasso_jax.io.reader.settings import Settings, option
from dglasso_jax.io.reader.zones import in_standard_time

# Duplicate times are slips if they are at most this share of the rows, and else a shape.
FEW_DUPLICATES = 0.1


class Placed(NamedTuple):
    times: pd.Index  # as they were read
    positions: np.ndarray  # of the file's rows in the table
    grid: Grid


def on_grid(roles: Roles, settings: Settings) -> pd.DataFrame:
    parsed, (time, by, pivot), frame = roles.parsed, roles.shape, roles.parsed.frame
    keys = {name: panels.labels(parsed, name) for name in by}
    names = panels.labels(parsed, pivot[0]).astype(str) if pivot else None
    _check_keys(frame, keys)
    if (
        not keys
        and names is None
        and roles.readings
        and (again := panels.restarts(roles.readings[0])) is not None
    ):
        warn(
            f"the time starts again in row {frame.rows[np.argmax(again)]}, so the rows are read as "
            f"{again[-1] + 1} recordings"
        )
        keys = {"recording": pd.Index(again + 1)}
    groups = panels.groups_of(list(keys.values()), len(frame.rows))
    series = groups if names is None else panels.groups_of([groups, names], len(groups))
    readings = roles.readings or [pd.Index(pd.Series(series).groupby(series).cumcount().to_numpy())]
    where = f"column {listed(['index' if name == INDEX else name for name in time])}"
    placed = _best_placing(
        [in_standard_time(times, series) for times in readings], groups, series, frame, where
    )

    columns = _columns(roles, names, settings, placed)
    warn_of_codes(columns)
    name = "-".join(time) if roles.readings and time != [INDEX] else None
    index = (
        placed.grid.index.rename(name)
        if roles.readings or keys
        else pd.RangeIndex(len(placed.grid.index))
    )
    if keys:
        firsts = np.unique(groups, return_index=True)[1][placed.grid.recordings]
        index = pd.MultiIndex.from_arrays(
            [*(key[firsts] for key in keys.values()), index], names=[*keys, name]
        )
    table = pd.DataFrame(np.stack(list(columns.values())).T, index, list(columns), copy=False)
    extras = {"by": by, "left_out": roles.left_out}
    table.attrs = {"time_columns": [name for name in time + roles.repeats if name != INDEX]}
    table.attrs |= {key: value for key, value in extras.items() if value}
    if not roles.readings and not keys:
        _warn_of_total(table, frame.rows[-1])
    if not roles.readings and settings.time is not False and counts_down(frame):
        warn(
            "the index counts down, and the rows are taken as they come; if they are newest "
            "first, call sort_index()"
        )
    return table


def _check_keys(frame: Frame, keys: dict[str, pd.Index]) -> None:
    for name, key in keys.items():
        if (absent := key.isna() | (key == "")).any():
            raise TableError(
                f"row {frame.rows[absent.argmax()]}, column {name!r}: the recording is not named; "
                "fill it in"
            )


def _columns(
    roles: Roles, names: pd.Index | None, settings: Settings, placed: Placed
) -> dict[str, np.ndarray]:
    """Each variable on the grid."""
    size, positions = len(placed.grid.index), placed.positions
    if names is None:
        check_size("the table with its absent times", size, len(roles.variables))
        values = {name: roles.parsed.values(name) for name in roles.variables}
        if size == len(positions) and (np.diff(positions) == 1).all():
            return values
        wide = np.full((len(values), size), np.nan)
        for row, column in zip(wide, values.values(), strict=True):
            row[positions] = column
        return dict(zip(values, wide, strict=True))

    codes, distinct = pd.factorize(names)
    listing = Frame(dict.fromkeys(distinct), positions, frozenset())  # type: ignore[arg-type]
    dropped = listing.existing("drop", settings.drop)
    kept = [
        name
        for name in listing.existing("columns", settings.columns) or distinct
        if name not in dropped
    ]
    if not kept:
        raise TableError("drop leaves out every variable")
    check_size("the table with its absent times", size, len(kept))
    slots, wide = pd.Index(kept).get_indexer(distinct)[codes], np.full((len(kept), size), np.nan)
    wide[slots[slots >= 0], positions[slots >= 0]] = roles.parsed.values(roles.variables[0])[
        slots >= 0
    ]
    return dict(zip(kept, wide, strict=True))


def _best_placing(
    readings: list[pd.Index], groups: Groups, series: Groups, frame: Frame, where: str
) -> Placed:
    fits, faults = [], []
    for times in readings:
        try:
            fits.append(_place(times, groups, series, frame, where))
        except TableError as fault:
            faults.append(fault)
    if not fits:
        orderly = [
            times.is_monotonic_increasing or times.is_monotonic_decreasing for times in readings
        ]
        raise faults[int(np.argmax(orderly))]
    fits.sort(key=lambda fit: len(fit.grid.index))
    # Day and month swapped can still make a grid, but one that is mostly holes.
    if len(fits) > 1 and len(fits[1].grid.index) <= len(fits[0].grid.index) + len(
        fits[0].grid.positions
    ):
        one, other = fits[0].times, fits[1].times
        at = int(np.argmax(one != other))
        raise TableError(
            f"row {frame.rows[at]}, {where}: the date could be {one[at]:%d %B %Y} or "
            f"{other[at]:%d %B %Y}; set dayfirst=True or False (--dayfirst, --no-dayfirst)"
        )
    return fits[0]


def _place(times: pd.Index, groups: Groups, series: Groups, frame: Frame, where: str) -> Placed:
    """Rows of one recording may share a time only if they are of different `series`."""
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        times = times.as_unit("us")
    ticks = np.asarray(getattr(times, "asi8", times))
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
    way = (
        "set time=False (--ignore-time)"
        if frame.row_index is None
        else "call reset_index(drop=True)"
    )
    return f", or {way} to take the rows as evenly spaced"


def _warn_of_total(table: pd.DataFrame, row: int) -> None:
    values = table.to_numpy()
    sums, last = np.nansum(values[:-1], axis=0), values[-1]
    if (
        len(values) > 5
        and values.shape[1] > 1
        and last.all()
        and np.allclose(sums, last, rtol=1e-6, atol=0)
    ):
        warn(
            f"row {row} holds the sums of the others; leave it out with "
            f"{option('rows', 1, len(values) - 1)}"
        )
