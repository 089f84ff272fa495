"""What each column is for: time, a key of the recordings, a variable, or nothing."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax.io.errors import TableError, listed, warn
from dglasso_jax.io.reader import counters, dates, indexes, panels, transposing
from dglasso_jax.io.reader.frame import Frame
from dglasso_jax.io.reader.numbers import decimal_mark, to_numbers
from dglasso_jax.io.reader.settings import Settings, option
from dglasso_jax.io.reader.timeline import Parsed, find_time, read_time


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
        frame, time, pivot = transposing.as_long(
            _parse(frame, decimal, settings), shape.by, shape.pivot and shape.pivot[0]
        )
        shape = Shape([time], shape.by, pivot)
    elif not shape.time and settings.time is not False:
        frame, from_index = indexes.with_time_index(frame)
        shape = shape._replace(time=from_index)

    kept = [] if shape.pivot else frame.existing("columns", settings.columns)
    parsed = _parse(frame, decimal, settings)
    free = [
        name
        for name in frame.columns
        if name not in [*shape.by, *(shape.pivot or ())]
        and (name not in kept or name in parsed.dated)
    ]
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
    labelled = transposing.with_index(frame)
    first = next(iter(labelled.columns))
    is_time = (
        counters.LIKELY_TIME.fullmatch(first)
        or counters.MAYBE_TIME.fullmatch(first)
        or counters.ALWAYS_TIME.fullmatch(first)
    )
    if is_time or any(map(dates.holds_times, labelled.columns.values())):
        return False
    warn(
        "the names are times, so each row is read as a variable, as with transpose=True "
        f"(--transpose); if not, set {option('time')}"
    )
    return True


def _asked_shape(frame: Frame, settings: Settings) -> Shape:
    time, by = frame.existing("time", settings.time or None), frame.existing("by", settings.by)
    pivot = (
        None
        if settings.pivot is None
        else frame.existing("pivot", list(settings.pivot[: 2 - settings.transpose]))
    )
    if pivot is not None and len(pivot) != 2 - settings.transpose:
        raise TableError("pivot must name two different columns")
    # A day and a prompt within it make no single time: each day is a recording.
    dated = len(time) > 1 and dates.holds_times(frame.columns[time[-1]])
    if len(time) > 1 and not dated and "year" not in counters.named_parts(time):
        time, by = time[-1:], by + [name for name in time[:-1] if name not in by]
    return Shape(time, by, pivot and (pivot[0], pivot[-1]))  # type: ignore[arg-type]


def _without_dropped(frame: Frame, settings: Settings, shape: Shape) -> Frame:
    dropped, needed = (
        frame.existing("drop", settings.drop),
        frame.existing("columns", settings.columns),
    )
    if len(dropped) == len(frame.columns) or set(dropped) & {*needed, *shape.time, *shape.by}:
        raise TableError("drop leaves out every column, or one that columns, time or by names")
    return frame._replace(
        columns={name: column for name, column in frame.columns.items() if name not in dropped}
    )


def _blank_rows(frame: Frame) -> np.ndarray:
    blank = np.ones(len(frame.rows), bool)
    for column in frame.columns.values():
        if not (blank := blank & column.is_empty()).any():
            break
    return blank


def _settle_shape(
    parsed: Parsed, shape: Shape, free: list[str], settings: Settings, decimal: str
) -> tuple[Parsed, Shape, list[pd.Index]]:
    """Find the time, and if it repeats, the keys that tell its rows apart."""
    blank = _blank_rows(parsed.frame)
    if blank.all():
        return parsed, shape._replace(time=[]), []
    solid = (
        _parse(parsed.frame.take(np.flatnonzero(~blank)), decimal, settings)
        if blank.any()
        else parsed
    )
    keys = shape.by + list(shape.pivot or ())[:1]
    groups = panels.groups_of([panels.labels(solid, key) for key in keys], len(solid.frame.rows))
    time = shape.time or find_time(solid, free, groups)
    readings = (
        read_time(solid, time, settings.dayfirst) if time and settings.time is not False else []
    )
    repeated = not readings or panels.repeat_within(readings[0], groups)
    if settings.time is not False and not (settings.by and not repeated):
        found = panels.find_stacking(solid, free, keys, shape.time) if repeated else None
        more = (
            found.keys
            if found
            else []
            if settings.by
            else panels.named_runs(solid, [name for name in free if name not in time], not readings)
        )
        if found and found.time != time:
            time, readings = found.time, read_time(solid, found.time, settings.dayfirst)
        shape = _stacked(solid, shape, more, time) if more else shape
    if not readings and not shape.by and not shape.pivot:
        if (
            blank.any()
            and len(parsed.frame.columns) > 1
            and any(column.text is not None for column in parsed.frame.columns.values())
        ):
            warn(
                f"row {parsed.frame.rows[blank.argmax()]} is empty; with no time column, it is "
                "read as a missing time step"
            )
        solid = parsed
    return solid, shape._replace(time=time), readings


def _stacked(parsed: Parsed, shape: Shape, keys: list[str], time: list[str]) -> Shape:
    """With the keys that were found, which a warning names."""
    values = [
        name
        for name in parsed.frame.columns
        if name not in shape.by + keys + time and not _is_text(parsed, name)
    ]
    pivot = None
    if len(values) == 1 and time and not shape.pivot:
        keys, pivot = panels.split_long(keys, values[0])
    if pivot:
        warn(f"the table is long, so it is read as with {option('pivot', *pivot)}")
    if keys:
        warn(
            "the rows fall into recordings, so they are read as with "
            f"{option('by', *shape.by, *keys)}"
        )
    return Shape(time, shape.by + keys, shape.pivot or pivot)


def _is_text(parsed: Parsed, name: str) -> bool:
    """Whether a column holds remarks or labels, as opposed to numbers that are badly written."""
    values, unread = parsed.numbers[name]
    if not len(unread) or not np.isnan(values).all():
        return False
    cells = parsed.frame.columns[name].take(unread[:1000]).texts()
    return name in parsed.dated or 2 * sum(
        bool(re.match(r"(?i)\W*(\d|inf)", cell)) for cell in cells
    ) < len(cells)


def _variables(
    parsed: Parsed,
    shape: Shape,
    readings: list[pd.Index],
    free: list[str],
    kept: list[str],
    decimal: str,
) -> Roles:
    rest = [name for name in free if name not in [*shape.time, *shape.by, *(shape.pivot or ())]]
    repeats = [name for name in rest if name in [*parsed.dated, parsed.frame.index_column]]
    if shape.time and not shape.pivot:
        groups = panels.groups_of(
            [panels.labels(parsed, key) for key in shape.by], len(parsed.frame.rows)
        )
        times = readings or [pd.RangeIndex(len(groups))]
        repeats += [
            name
            for name in rest
            if any(counters.repeats_time(parsed.values(name), name, each, groups) for each in times)
            and name not in repeats
        ]
    rest = [name for name in rest if name not in repeats]
    texts = [name for name in rest if _is_text(parsed, name)]
    if shape.pivot:
        variables, left_out = [shape.pivot[1]], rest
    elif kept:
        variables, left_out = (
            [name for name in kept if name not in [*shape.time, *shape.by, *repeats]],
            [],
        )
    else:
        variables, left_out = [name for name in rest if name not in texts], texts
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
