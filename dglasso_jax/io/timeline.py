"""Which columns are time, and the rows in time's order with none absent."""

import re

import numpy as np
import pandas as pd

from dglasso_jax._checks import check_size
from dglasso_jax.io import dates
from dglasso_jax.io.errors import TableError, listed
from dglasso_jax.io.grid import Grid, Irregular, filled, find_grid

PARTS = {
    "year": "year|yr|yyyy|jahr|ann[eé]e|a[nñ]o",
    "quarter": "quarter|qtr|quartal",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "week": "week|wk",
    "day": "day|dd|dy|doy|tag|jour|d[ií]a",
    "hour": "hour|hr|hh",
    "minute": "minute|min",
    "second": "second|sec",
}
ALWAYS_TIME = re.compile(r"date|datum|fecha|date[ _]?time|time[ _]?stamp", re.IGNORECASE)
# A variable can have such a name too, so the values must also run one way.
MAYBE_TIME = re.compile(
    rf"(t|k|time|zeit|temps|(time[ _]?)?step|index|idx|id"
    r"|no\.?|nr\.?|n|#|row|frame|sample|period|epoch|unnamed: \d+"
    rf"|{'|'.join(PARTS.values())})s?([ _]*[(\[].*|_\w{{1,7}})?",
    re.IGNORECASE,
)
ROW_ORDER = "time=False (--ignore-time) to take the rows as evenly spaced"


def find_time(
    cells: pd.DataFrame,
    numbers: pd.DataFrame,
    unnamed: set[str],
    asked: list[str] | None,
    keep: list[str],
) -> tuple[list[str], list[str]]:
    """The columns that give the time, and the others that only repeat it.

    `numbers` is `cells` as floats. A numeric column in `keep` is never taken for time.
    """
    textual = [name for name in cells if dates.holds_times(cells[name])]
    free = [name for name in cells if name not in textual and name not in keep]
    parts = _parts(free)
    if "year" not in parts or not _is_whole(numbers[parts["year"]]):
        parts = {}
    calendar = [
        name
        for part, name in parts.items()
        if _is_whole(numbers[name]) or (part == "month" and numbers[name].isna().all())
    ]
    counters = [
        name
        for name in free
        if name not in calendar
        and _is_counter(numbers[name], "" if name in unnamed else name, name == cells.columns[0])
    ]
    counters.sort(key=lambda name: not (ALWAYS_TIME.fullmatch(name) or numbers[name].min() > 1))
    clocks = [name for name in textual if _is_clock(cells[name])]
    days = [name for name in textual if name not in clocks]
    # A year that repeats is part of a time only beside something finer.
    if len(calendar) == 1 and counters and numbers[calendar[0]].duplicated().any():
        main = counters[:1]
    else:
        main = days[:1] + clocks[:1] if days else calendar or clocks[:1] or counters[:1]
    main = asked or main
    beside_dates = [name for name in _parts(free).values() if days and _is_whole(numbers[name])]
    others = textual + calendar + counters + beside_dates
    return main, [name for name in dict.fromkeys(others) if name not in main]


def _parts(names: list[str]) -> dict[str, str]:
    found = {
        part: [name for name in names if re.fullmatch(words, name.strip(), re.IGNORECASE)]
        for part, words in PARTS.items()
    }
    parts = {part: matches[0] for part, matches in found.items() if matches}
    for finer, coarser in (("hour", "day"), ("minute", "hour"), ("second", "minute")):
        if coarser not in parts:  # "min" without "hour" is a minimum
            parts.pop(finer, None)
    return parts


def _is_whole(values: pd.Series) -> bool:
    return bool(values.notna().any() and (values.dropna() % 1 == 0).all())


def _is_clock(column: pd.Series) -> bool:
    return bool(dates.time_of_day(column.iloc[:1]).notna().all())


def _is_counter(values: pd.Series, name: str, first: bool) -> bool:
    if ALWAYS_TIME.fullmatch(name):
        return True
    steps = np.diff(values[values.abs() < 2**62])
    named = bool(name and MAYBE_TIME.fullmatch(name))
    if len(steps) < (1 if named else 3) or values.isna().mean() > 0.1:
        return False
    usual = np.median(steps)
    even = np.abs(steps - usual) <= 1e-6 * abs(usual)
    if usual == 0:
        return False
    if named:
        return bool(
            (steps * usual > 0).mean() >= 0.8
            and (even.mean() >= 0.4 or len(steps) >= 8 or len(name) > 1)
        )
    if first:
        return bool(
            even.all()
            or (_is_whole(values) and even.mean() >= 0.7)
            or (_as_dates(values) is not None and (steps * usual > 0).all())
        )
    return bool(_is_whole(values) and abs(usual) == 1 and even.all())


def _as_dates(values: pd.Series) -> pd.Index | None:
    """Whole numbers such as 20240131 or 202401 as dates, if they all are."""
    for spelling, low, high in (("%Y%m%d", 15000101, 22000101), ("%Y%m", 150001, 220001)):
        if _is_whole(values) and values.between(low, high).all():
            parsed = pd.to_datetime(
                values.astype(np.int64).astype(str), format=spelling, errors="coerce"
            )
            if parsed.notna().all():
                return pd.Index(parsed)
    return None


def read_time(
    cells: pd.DataFrame, numbers: pd.DataFrame, names: list[str], dayfirst: bool | None
) -> list[pd.Index]:
    """Every way to read the time of each row from the columns `names`."""
    first = names[0]
    if dates.holds_times(cells[first]):
        found = dates.readings(cells[first], first, dayfirst)
        for name in names[1:]:
            if not _is_clock(cells[name]):
                raise TableError(
                    f"column {name!r} is no time of day, so it cannot be added to {first!r}"
                )
            found = [days + dates.readings(cells[name], name, None)[0] for days in found]
        return found
    parts = _parts(names)
    numbers = numbers[names].copy()
    if "month" in parts and numbers[parts["month"]].isna().all():
        spelt = cells[parts["month"]].astype(str).str[:3]
        numbers[parts["month"]] = pd.to_datetime(spelt, format="%b", errors="coerce").dt.month
    for name in names:
        _require(numbers[name].abs() < 2**62, cells, name, "is not a time")
    if len(names) == 1:
        values, as_dates = numbers[first], _as_dates(numbers[first])
        if (
            ALWAYS_TIME.fullmatch(first)
            and _is_whole(values)
            and values.between(15_000, 80_000).all()
        ):
            as_dates = pd.Index(
                pd.to_datetime(values, unit="D", origin="1899-12-30")
            )  # a spreadsheet's day count
        return [
            pd.Index(values.astype(np.int64) if _is_whole(values) else values)
            if as_dates is None
            else as_dates
        ]
    if "year" not in parts or len(parts) < len(names):
        raise TableError(
            f"the columns {listed(names)} do not make a time; name one column, a date and a time "
            "of day, or a year and its parts"
        )
    return [_from_parts(cells, {part: numbers[name] for part, name in parts.items()}, parts)]


def _from_parts(
    cells: pd.DataFrame, values: dict[str, pd.Series], names: dict[str, str]
) -> pd.Index:
    ranges = {
        "year": (1, 9999),
        "quarter": (1, 4),
        "month": (1, 12),
        "week": (1, 53),
        "day": (1, 366),
        "hour": (0, 24),
        "minute": (0, 59),
        "second": (0, 60),
    }
    for part, column in values.items():
        _require(column.between(*ranges[part]), cells, names[part], f"is not a {part}")
    month = values.get("month", 3 * values.get("quarter", 1) - 2)
    months = (12 * (values["year"] - 1970) + month - 1).to_numpy(np.int64).astype("datetime64[M]")
    times = pd.DatetimeIndex(months.astype("datetime64[s]"))
    if "day" in values:
        longest = times.days_in_month if "month" in values else 365 + times.is_leap_year
        _require(values["day"] <= np.asarray(longest), cells, names["day"], "is past the last day")
        times += pd.to_timedelta(values["day"].to_numpy() - 1, unit="D")
    elif "week" in values:
        fourth = pd.DatetimeIndex(
            months.astype("datetime64[Y]").astype("datetime64[s]")
        ) + pd.Timedelta(days=3)
        times = fourth + pd.to_timedelta(
            7 * (values["week"].to_numpy() - 1) - fourth.day_of_week, unit="D"
        )
    for part, unit in (("hour", "h"), ("minute", "m"), ("second", "s")):
        if part in values:
            times += pd.to_timedelta(values[part].to_numpy(), unit=unit)
    return times


def _require(holds: pd.Series, cells: pd.DataFrame, name: str, complaint: str) -> None:
    if not holds.all():
        row = holds.idxmin()
        raise TableError(
            f"row {row}, column {name!r}: {str(cells.at[row, name])!r} {complaint}; mend it, or "
            f"set {ROW_ORDER}"
        )


def on_grid(values: pd.DataFrame, readings: list[pd.Index], names: list[str]) -> pd.DataFrame:
    """`values`, whose index holds the rows' numbers, indexed by time with absent times as gaps."""
    where = f"column {listed(names)}"
    fits, faults = [], []
    for times in readings:
        try:
            fits.append(_place(times, values.index, where))
        except TableError as fault:
            faults.append(fault)
    if not fits:
        orderly = [
            times.is_monotonic_increasing or times.is_monotonic_decreasing for times in readings
        ]
        raise faults[int(np.argmax(orderly))]
    fits.sort(key=lambda fit: fit[2].absent)
    # Day and month swapped can still make a grid, but one that is mostly holes.
    if len(fits) > 1 and fits[1][2].absent <= fits[0][2].absent + len(values):
        one, other = (times[np.argsort(order)] for order, times, _ in fits[:2])
        at = int(np.argmax(one != other))
        raise TableError(
            f"row {values.index[at]}, {where}: the date could be {one[at]:%d %B %Y} or "
            f"{other[at]:%d %B %Y}; set dayfirst=True or False (--dayfirst, --no-dayfirst)"
        )
    order, times, grid = fits[0]
    check_size("the table with its absent times", len(values) + grid.absent, values.shape[1])
    index = filled(times, grid).rename("-".join(names))
    return values.iloc[order].set_axis(grid.positions).reindex(range(len(index))).set_axis(index)


def _place(times: pd.Index, rows: pd.Index, where: str) -> tuple[np.ndarray, pd.Index, Grid]:
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        times = times.as_unit("us")
    order = times.argsort(kind="stable")
    times, rows = times[order], rows[order]
    if times.has_duplicates:
        at = int(times.duplicated().argmax())
        raise TableError(
            f"row {rows[at]}, {where}: the time {times[at]} is a duplicate of row {rows[at - 1]}; "
            f"keep one row per time, or set {ROW_ORDER}"
        )
    try:
        return order, times, find_grid(times)
    except Irregular as fault:
        at = fault.args[0]
        raise TableError(
            f"row {rows[at]}, {where}: the step from {times[at - 1]} to {times[at]} is irregular; "
            f"resample to even steps, or set {ROW_ORDER}"
        ) from None


def is_time_index(index: pd.Index) -> bool:
    """Whether a DataFrame's index can be time, as opposed to labels or rows that were shuffled."""
    if pd.api.types.is_numeric_dtype(index):
        return bool(index.is_monotonic_increasing and index.is_unique)
    return dates.holds_times(index.to_series())


def on_index(values: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """`on_grid` for the times in a DataFrame's index."""
    name = "index" if index.name is None else str(index.name)
    column = pd.Series(index, values.index)
    found = (
        [pd.Index(column)]
        if pd.api.types.is_numeric_dtype(index)
        else dates.readings(column, name, None)
    )
    try:
        return on_grid(values, found, [name]).rename_axis(index.name)
    except TableError as error:  # a DataFrame has another way out than a file
        advice = "call reset_index(drop=True) to take the rows as evenly spaced"
        raise TableError(str(error).replace(f"set {ROW_ORDER}", advice)) from None
