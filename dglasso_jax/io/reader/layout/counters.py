"""Numbers that count time: a year with its parts, and counters."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dglasso_jax.io.reader.time.dates import full_years

Values = Float[np.ndarray, " rows"]
Groups = Int[np.ndarray, " rows"]

# Each part's names, and its range.
PARTS = {
    "year": ("year|yr|yyyy|yy|jahr|ann[eé]e|a[nñ]o", 0, 9999),
    "quarter": ("quarter|qtr|quartal", 1, 4),
    "month": ("month|mon|mo|mm|monat|mois|mes", 1, 12),
    "week": ("week|wk", 1, 53),
    "day": ("day|dd|dy|doy|tag|jour|d[ií]a", 1, 366),
    "hour": ("hour|hr|hh", 0, 24),
    "minute": ("minute|min|mm|mn", 0, 59),
    "second": ("second|sec|ss", 0, 60),
}
ALWAYS_TIME = re.compile(r"date|datum|fecha|date[ _]?time|time[ _]?stamp", re.IGNORECASE)
# With such a name it is enough that the values run one way.
LIKELY_TIME = re.compile(
    r"(elapsed[ _]?)?(time|zeit|temps|(time[ _]?)?step|epoch|elapsed|milli(second)?|year|second)s?"
    r"([ _]*[(\[].*|_\w{1,7})?",
    re.IGNORECASE,
)
# A variable can have such a name too, so the values must also step evenly.
MAYBE_TIME = re.compile(
    r"(t|k|index|idx|id|no\.?|nr\.?|n|#|row|frame|sample|period|beep|prompt|trial|wave|occasion"
    r"|unnamed: \d+"
    rf"|{'|'.join(names for names, _, _ in PARTS.values())})s?([ _]*[(\[].*|_\w{{1,7}})?",
    re.IGNORECASE,
)


def is_whole(values: Values) -> bool:
    def holds(part: Values) -> bool:
        return bool(np.isfinite(part).any() and not (part > np.floor(part)).any())

    # The first values nearly always settle it.
    return holds(values[: np.isfinite(values).argmax() + 100]) and holds(values)


def _is_named(part: str, name: str) -> bool:
    return bool(re.fullmatch(PARTS[part][0], name.strip().lstrip("#"), re.IGNORECASE))


def named_parts(names: list[str]) -> dict[str, str]:
    """The column for each part of a date, by name. A first `mm` is a month, a second a minute."""
    parts: dict[str, str] = {}
    for part in PARTS:
        if found := [
            name for name in names if name not in parts.values() and _is_named(part, name)
        ]:
            parts[part] = found[0]
    for finer, coarser in (("hour", "day"), ("minute", "hour"), ("second", "minute")):
        if coarser not in parts:  # "min" without "hour" is a minimum
            parts.pop(finer, None)
    return parts


def in_range(part: str, values: Values) -> np.ndarray:
    return (values >= PARTS[part][1]) & (values <= PARTS[part][2])


def from_parts(parts: dict[str, Values]) -> pd.DatetimeIndex:
    """A day past its month's end runs on into the next."""
    years = parts["year"].astype(np.int64)
    years = full_years(years) if years.max() < 100 and "month" in parts else years
    month = parts.get("month", 3 * parts.get("quarter", 1) - 2)
    months = (12 * (years - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    times = pd.DatetimeIndex(months.astype("datetime64[s]"))
    if "day" in parts:
        times += pd.to_timedelta(parts["day"] - 1, unit="D")
    elif "week" in parts:
        new_year = months.astype("datetime64[Y]").astype("datetime64[s]")
        fourth = pd.DatetimeIndex(new_year) + pd.Timedelta(days=3)  # always in the first week
        times = fourth + pd.to_timedelta(7 * (parts["week"] - 1) - fourth.day_of_week, unit="D")
    for part, unit in (("hour", "h"), ("minute", "m"), ("second", "s")):
        if part in parts:
            times += pd.to_timedelta(parts[part], unit=unit)
    return times


def as_dates(values: Values) -> pd.Index | None:
    """Whole numbers such as 20240131 or 202401 as dates, if they all are."""
    for spelling, low, high in (("%Y%m%d", 15000101, 22000101), ("%Y%m", 150001, 220001)):
        if ((values >= low) & (values <= high)).all() and is_whole(values):
            parsed = pd.to_datetime(
                values.astype(np.int64).astype(str), format=spelling, errors="coerce"
            )
            if not parsed.hasnans:
                return parsed
    return None


def steps_within(values: Values, groups: Groups) -> Values:
    """From each row to the next of its group. Rows without a value are passed over."""
    usable = np.abs(values) < 2**62
    values, groups = values[usable], groups[usable]
    if groups.any():
        order = np.argsort(groups, kind="stable")
        values, groups = values[order], groups[order]
    return np.diff(values)[groups[1:] == groups[:-1]]


def _keeps_pace(steps: Values) -> bool:
    """Whether the values stay near a line, as a jittered clock does and a running sum does not."""
    drift = np.cumsum(steps - steps.mean())
    return bool(len(steps) >= 20 and np.ptp(drift) < 0.4 * abs(steps.mean()))


def is_counter(values: Values, name: str, first: bool, groups: Groups) -> bool:
    """Whether a column can be the time, if nothing better is. `first` says it is the leftmost."""
    if ALWAYS_TIME.fullmatch(name):
        return True
    likely, maybe = LIKELY_TIME.fullmatch(name), MAYBE_TIME.fullmatch(name)
    if not (likely or maybe or first or is_whole(values)):
        return False
    steps = steps_within(values, groups)
    if len(steps) < (1 if likely or maybe else 3) or np.isnan(values).mean() > 0.1:
        return False
    if (usual := np.median(steps)) == 0:
        return False
    even = (np.abs(steps - usual) <= 1e-6 * abs(usual)).mean()
    onward = (steps * usual > 0).mean()
    if likely:
        return bool(onward >= 0.8)
    if not (maybe or first):
        return bool(abs(usual) == 1 and even == 1)
    paced = _keeps_pace(steps) or (onward == 1 and as_dates(values) is not None)
    if maybe:
        rounded = (np.abs(steps / usual - 1) < 0.15).mean() >= 0.8
        return bool(onward >= 0.6 and (even >= 0.4 or rounded or paced))
    return bool(even == 1 or (even >= 0.7 and is_whole(values)) or paced)


def _is_part_of(times: pd.DatetimeIndex, values: Values, part: str) -> bool:
    own = times.isocalendar().week if part == "week" else getattr(times, part)
    forms = [own, own % 100] + [times.day_of_year] * (part == "day")
    return any(np.array_equal(values, form) for form in forms)


def repeats_time(values: Values, name: str, times: pd.Index, groups: Groups) -> bool:
    """Whether a column says no more than `times`: it is part of the date, or in step with it."""
    if len(values) < 3 or not np.isfinite(values).all():
        return False
    parts = [part for part in PARTS if _is_named(part, name)]
    if isinstance(times, pd.DatetimeIndex) and any(_is_part_of(times, values, p) for p in parts):
        return True
    if not groups.any() and abs(np.sign(np.diff(values[:50])).sum()) < min(len(values), 50) - 1:
        return False
    steps = steps_within(values, groups)
    ticks = steps_within(np.asarray(getattr(times, "asi8", times), float), groups)
    if len(steps) < 2 or len(ticks) != len(steps) or not ticks.sum():
        return False
    drift = np.cumsum(steps - ticks * steps.sum() / ticks.sum())
    rows_counted = (steps == steps[0]).all() and abs(steps[0]) == 1
    # A few steps can be nearly even by chance, so those must be exactly so.
    slack = min(0.4, 0.02 * len(steps)) if len(steps) >= 10 else 1e-6
    return bool(rows_counted or np.ptp(drift) < slack * np.median(np.abs(steps)))
