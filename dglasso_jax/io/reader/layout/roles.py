"""What each column is for: time, a key of the recordings, a variable, or nothing."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax.io.errors import TableError, listed, warn
from dglasso_jax.io.reader.frame import Frame
from dglasso_jax.io.reader.layout import counters, indexes, panels, transposing
from dglasso_jax.io.reader.layout.numbers import decimal_mark, to_numbers
from dglasso_jax.io.reader.settings import Settings, option
from dglasso_jax.io.reader.time import dates
from dglasso_jax.io.reader.time.timeline import Parsed, find_time, read_time


class Shape(NamedTuple):
    time: list[str]
    by: list[str]
    pivot: tuple[str, str] | None  # the columns of the names and of the values


class Roles(NamedTuple):
    parsed: Parsed
    shape: Shape
    readings: list[pd.Index]  # each way to read the time; none if the rows are taken as they come
    variables: list[str]
    repeats: list[str]  # columns that say no more than the time
    left_out: list[str]


def assign_roles(frame: Frame, settings: Settings) -> Roles:
    if not frame.columns or not len(frame.rows):
        raise TableError("the table is empty")
    across = settings.transpose or _runs_across(frame, settings)
    frame = transposing.with_index(frame) if across else frame
    shape = _asked_shape(frame, settings)
    if not across and not shape.pivot:  # otherwise drop and columns name the variables to come
        frame = _without_dropped(frame, settings, shape)
    decimal = settings.decimal or decimal_mark(frame)
    if across:
        wide, naming = _parse(frame, decimal, settings), shape.pivot and shape.pivot[0]
        frame, time, pivot = transposing.as_long(wide, shape.by, naming)
        shape = Shape([time], shape.by, pivot)
    elif not shape.time and settings.time is not False:
        frame, from_index = indexes.with_time_index(frame)
        shape = shape._replace(time=from_index)

    kept = [] if shape.pivot else frame.existing("columns", settings.columns)
    parsed = _parse(frame, decimal, settings)
    taken = [*shape.by, *(shape.pivot or ()), *(name for name in kept if name not in parsed.dated)]
    free = [name for name in frame.columns if name not in taken]
    parsed, shape, readings = _settle_shape(parsed, shape, free, settings, decimal)
    return _variables(parsed, shape, readings, free, kept, decimal)


def _parse(frame: Frame, decimal: str, settings: Settings) -> Parsed:
    dated = [name for name, column in frame.columns.items() if dates.holds_times(column)]
    numbers = {
        name: to_numbers(column, decimal, settings.markers, name in dated)
        for name, column in frame.columns.items()
    }
    return Parsed(frame, numbers, dated)


def _runs_across(frame: Frame, settings: Settings) -> bool:
    if settings.time is not None or settings.pivot or not transposing.runs_across(frame):
        return False
    columns = transposing.with_index(frame).columns
    names = counters.ALWAYS_TIME, counters.LIKELY_TIME, counters.MAYBE_TIME
    first_is_time = any(pattern.fullmatch(next(iter(columns))) for pattern in names)
    if first_is_time or any(map(dates.holds_times, columns.values())):
        return False
    warn(
        "the names are times, so each row is read as a variable, as with transpose=True "
        f"(--transpose); if not, set {option('time')}"
    )
    return True


def _asked_pivot(frame: Frame, settings: Settings) -> tuple[str, str] | None:
    if settings.pivot is None:
        return None
    needed = 1 if settings.transpose else 2  # with time across, the values fill many columns
    names = frame.existing("pivot", list(settings.pivot[:needed]))
    if len(names) != needed:
        raise TableError("pivot must name two different columns")
    return names[0], names[-1]


def _asked_shape(frame: Frame, settings: Settings) -> Shape:
    time, by = frame.existing("time", settings.time or None), frame.existing("by", settings.by)
    # A day and a prompt within it make no single time: each day is a recording.
    dated = len(time) > 1 and dates.holds_times(frame.columns[time[-1]])
    if len(time) > 1 and not dated and "year" not in counters.named_parts(time):
        time, by = time[-1:], by + [name for name in time[:-1] if name not in by]
    return Shape(time, by, _asked_pivot(frame, settings))


def _without_dropped(frame: Frame, settings: Settings, shape: Shape) -> Frame:
    dropped = frame.existing("drop", settings.drop)
    needed = {*frame.existing("columns", settings.columns), *shape.time, *shape.by}
    if len(dropped) == len(frame.columns) or needed.intersection(dropped):
        raise TableError("drop leaves out every column, or one that columns, time or by names")
    kept = {name: column for name, column in frame.columns.items() if name not in dropped}
    return frame._replace(columns=kept)


def _blank_rows(parsed: Parsed) -> np.ndarray:
    """Those in which every cell is empty or marked as missing."""
    blank = np.ones(len(parsed.frame.rows), bool)
    for values, unread in parsed.numbers.values():
        blank &= np.isnan(values)
        blank[unread] = False
    return blank


def _settle_shape(
    parsed: Parsed, shape: Shape, free: list[str], settings: Settings, decimal: str
) -> tuple[Parsed, Shape, list[pd.Index]]:
    """The shape, and the rows that count. A blank row does only if nothing else marks the steps."""
    frame, blank = parsed.frame, _blank_rows(parsed)
    if blank.all():
        return parsed, shape._replace(time=[]), []
    solid = _parse(frame.take(np.flatnonzero(~blank)), decimal, settings) if blank.any() else parsed
    shape, readings = _find_shape(solid, shape, free, settings)
    if readings or shape.by or shape.pivot:
        return solid, shape, readings
    columns = frame.take(np.flatnonzero(blank)).columns.values()
    empty = frame.rows[blank][np.all([column.is_empty() for column in columns], axis=0)]
    if len(empty) and len(columns) > 1 and any(column.text is not None for column in columns):
        warn(f"row {empty[0]} is empty; with no time column, it is read as a missing time step")
    return parsed, shape, readings


def _find_shape(
    parsed: Parsed, shape: Shape, free: list[str], settings: Settings
) -> tuple[Shape, list[pd.Index]]:
    """Find the time, and if it repeats, the keys that tell its rows apart."""
    keys = shape.by + list(shape.pivot or ())[:1]
    groups = panels.groups_by(parsed, keys)
    time = shape.time or find_time(parsed, free, groups)
    if settings.time is False:
        return shape._replace(time=time), []
    readings = read_time(parsed, time, settings.dayfirst) if time else []
    repeated = not readings or panels.repeat_within(readings[0], groups)
    more: list[str] = []
    if repeated and (found := panels.find_stacking(parsed, free, keys, shape.time)):
        if found.time != time:
            readings = read_time(parsed, found.time, settings.dayfirst)
        more, time = found
    elif not settings.by:
        more = panels.named_runs(parsed, [name for name in free if name not in time], not readings)
    return _stacked(parsed, shape, more, time) if more else shape._replace(time=time), readings


def _stacked(parsed: Parsed, shape: Shape, keys: list[str], time: list[str]) -> Shape:
    """With the keys that were found, which a warning names."""
    rest = [name for name in parsed.frame.columns if name not in shape.by + keys + time]
    values = [name for name in rest if not _is_text(parsed, name)]
    pivot = None
    if len(values) == 1 and time and not shape.pivot:
        keys, pivot = panels.split_long(keys, values[0])
    if pivot:
        warn(f"the table is long, so it is read as with {option('pivot', *pivot)}")
    if keys:
        by = option("by", *shape.by, *keys)
        warn(f"the rows fall into recordings, so they are read as with {by}")
    return Shape(time, shape.by + keys, shape.pivot or pivot)


def _is_text(parsed: Parsed, name: str) -> bool:
    """Whether a column holds remarks or labels, as opposed to numbers that are badly written."""
    values, unread = parsed.numbers[name]
    if not len(unread) or not np.isnan(values).all():
        return False
    cells = parsed.frame.columns[name].take(unread[:1000]).texts()
    like_numbers = sum(bool(re.match(r"(?i)\W*(\d|inf)", cell)) for cell in cells)
    return name in parsed.dated or 2 * like_numbers < len(cells)


def _repeats(parsed: Parsed, shape: Shape, readings: list[pd.Index], names: list[str]) -> list[str]:
    """Those of `names` that say no more than the time."""
    repeats = [name for name in names if name in [*parsed.dated, parsed.frame.index_column]]
    if not shape.time or shape.pivot:
        return repeats
    groups = panels.groups_by(parsed, shape.by)
    times = readings or [pd.RangeIndex(len(groups))]

    def is_repeat(name: str) -> bool:
        return any(counters.repeats_time(parsed.values(name), name, each, groups) for each in times)

    return repeats + [name for name in names if name not in repeats and is_repeat(name)]


def _variables(
    parsed: Parsed,
    shape: Shape,
    readings: list[pd.Index],
    free: list[str],
    kept: list[str],
    decimal: str,
) -> Roles:
    taken = [*shape.time, *shape.by, *(shape.pivot or ())]
    repeats = _repeats(parsed, shape, readings, [name for name in free if name not in taken])
    rest = [name for name in kept or free if name not in taken + repeats]
    if shape.pivot:
        variables, left_out = [shape.pivot[1]], rest
    else:
        left_out = [] if kept else [name for name in rest if _is_text(parsed, name)]
        variables = [name for name in rest if name not in left_out]
    if left_out:
        why = "they are not in the pivot" if shape.pivot else "they hold text and no number"
        warn(
            f"left out, since {why}: {listed(left_out)}; if one tells recordings apart, set "
            f"{option('by')}"
        )
    _check_variables(parsed, variables, shape.time + repeats, decimal)
    return Roles(parsed, shape, readings, variables, repeats, left_out)


def _check_variables(parsed: Parsed, variables: list[str], time: list[str], decimal: str) -> None:
    frame = parsed.frame
    if not variables:
        raise TableError(
            f"no variable is left beside the time in {listed(time)}; name one with "
            f"{option('columns')}"
        )
    if frame.short_header and next(iter(frame.columns)) in set(variables) & frame.unnamed:
        raise TableError(
            f"row {frame.rows[0]} has one cell more than the header; name the first column, or if "
            "its commas are decimal, set sep=';' (--sep ';')"
        )
    for name in variables:
        if len(unread := parsed.numbers[name].unread):
            raise TableError(
                f"row {frame.rows[unread[0]]}, column {name!r}: "
                f"{parsed.text(name, unread[0])[:60]!r} is not a finite "
                f"number{' with a decimal comma' * (decimal == ',')}; mend it, mark it "
                f"with {option('missing')}, or leave the column out with {option('drop')}"
            )
