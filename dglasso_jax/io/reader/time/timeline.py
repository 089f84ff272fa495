"""Which columns give the time, and the time of each row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax.io.errors import TableError, listed
from dglasso_jax.io.reader.frame import Frame
from dglasso_jax.io.reader.layout import counters
from dglasso_jax.io.reader.layout.counters import Groups, Values
from dglasso_jax.io.reader.layout.numbers import Numbers
from dglasso_jax.io.reader.time import dates


class Parsed(NamedTuple):
    """A frame, with every column also read as numbers."""

    frame: Frame
    numbers: dict[str, Numbers]
    dated: list[str]  # the columns that hold dates or times of day

    def values(self, name: str) -> Values:
        return self.numbers[name].values

    def text(self, name: str, position: int) -> str:
        return self.frame.columns[name].take(slice(position, position + 1)).texts()[0]


def find_time(parsed: Parsed, free: list[str], groups: Groups) -> list[str]:
    """The best of `free` for the time within `groups`: dates, a year's parts, or a counter."""
    columns = parsed.frame.columns
    clocks = [name for name in free if name in parsed.dated and dates.is_clock(columns[name])]
    if days := [name for name in free if name in parsed.dated and name not in clocks]:
        return days[:1] + clocks[:1]
    numeric = [name for name in free if name not in parsed.dated]
    calendar = _calendar(parsed, numeric, groups)
    # A year that repeats is part of a time only beside something finer.
    if len(calendar) > 1 or (calendar and not has_repeats([parsed.values(calendar[0])], groups)):
        return calendar
    found = _counters(parsed, free, [name for name in numeric if name not in calendar], groups)
    return (found[:1] or calendar) if calendar else clocks[:1] or found[:1]


def _counters(parsed: Parsed, free: list[str], names: list[str], groups: Groups) -> list[str]:
    """Those of `names` that count time, the likeliest first. A DataFrame's index comes last."""
    index = parsed.frame.index_column

    def counts(name: str) -> bool:
        header = "" if name in parsed.frame.unnamed else name
        return counters.is_counter(parsed.values(name), header, name == free[0], groups)

    def numbers_rows(name: str) -> bool:
        return not (counters.ALWAYS_TIME.fullmatch(name) or np.fmin.reduce(parsed.values(name)) > 1)

    found = sorted((name for name in names if name != index and counts(name)), key=numbers_rows)
    return found + [name for name in free if name == index]


def has_repeats(columns: list, groups: Groups) -> bool:
    return bool(pd.DataFrame(dict(enumerate([groups, *columns]))).duplicated().any())


def _part(parsed: Parsed, part: str, name: str) -> Values:
    values = parsed.values(name)
    if part == "month" and np.isnan(values).all():
        spelt = pd.Series(parsed.frame.columns[name].texts()).str[:3]
        return pd.to_datetime(spelt, format="%b", errors="coerce").dt.month.to_numpy(float)
    return values


def _calendar(parsed: Parsed, names: list[str], groups: Groups) -> list[str]:
    """A year and its parts. A part that is not needed counts only if it is in its range."""
    parts = counters.named_parts(names)
    if "year" not in parts or not counters.is_whole(parsed.values(parts["year"])):
        return []
    year = parts.pop("year")
    chosen = {year: parsed.values(year)}
    for part, name in parts.items():
        values = _part(parsed, part, name)
        if not counters.is_whole(values):
            continue
        if counters.in_range(part, values).all() or has_repeats(list(chosen.values()), groups):
            chosen[name] = values
    return list(chosen)


def read_time(parsed: Parsed, names: list[str], dayfirst: bool | None) -> list[pd.Index]:
    """Every way to read the time of each row from the columns `names`."""
    (columns, rows, *_), first = parsed.frame, names[0]
    if first in parsed.dated:
        found = dates.readings(columns[first], rows, first, dayfirst)
        for name in names[1:]:
            if not dates.is_clock(columns[name]):
                raise TableError(
                    f"column {name!r} is no time of day, so it cannot be added to {first!r}"
                )
            found = [days + dates.readings(columns[name], rows, name, None)[0] for days in found]
        return found
    if len(names) == 1:
        return [_from_counter(parsed, first)]
    parts = counters.named_parts(names)
    if "year" not in parts or len(parts) < len(names):
        raise TableError(
            f"the columns {listed(names)} do not make a time; name one column, a date and a time "
            "of day, or a year and its parts"
        )
    values = {part: _part(parsed, part, name) for part, name in parts.items()}
    for part, name in parts.items():
        _require(parsed, name, counters.in_range(part, values[part]), f"is not a {part}")
    times = counters.from_parts(values)
    if "day" in parts:
        days = times - pd.to_timedelta(values.get("hour", 0) // 24, unit="D")
        own = days.day if "month" in parts else days.day_of_year
        exists = (own == values["day"]) | (values.get("second", 0) == 60)
        _require(parsed, parts["day"], exists, "is past the last day")
    return [times]


def _from_counter(parsed: Parsed, name: str) -> pd.Index:
    values = parsed.values(name)
    _require(parsed, name, np.abs(values) < 2**62, "is not a time")
    if not counters.is_whole(values):
        return pd.Index(values)
    if counters.ALWAYS_TIME.fullmatch(name) and ((values >= 15_000) & (values <= 80_000)).all():
        return pd.to_datetime(values, unit="D", origin="1899-12-30")  # a spreadsheet's day count
    as_dates = counters.as_dates(values)
    return pd.Index(values.astype(np.int64)) if as_dates is None else as_dates


def _require(parsed: Parsed, name: str, holds: np.ndarray, complaint: str) -> None:
    if not holds.all():
        at = int(np.argmin(holds))
        raise TableError(
            f"row {parsed.frame.rows[at]}, column {name!r}: {parsed.text(name, at)!r} {complaint}; "
            "mend it, or leave the row out with rows= (--rows)"
        )
