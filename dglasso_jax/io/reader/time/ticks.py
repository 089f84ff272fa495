"""Times as numbers that step evenly: months, days, working days or fixed units."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dglasso_jax.io.errors import TableError

ToTimes = Callable[[np.ndarray], pd.Index]
Counting = tuple[np.ndarray, ToTimes]  # the ticks, and the way back from any others
Way = Callable[[pd.Index], Counting]
Follows = Bool[np.ndarray, " rows-1"]  # whether each later row is in the recording of the last

# Monthly dates may move by this many days, as they do to avoid a weekend.
MONTHLY_SLACK = 4
MICROSECOND = pd.Timedelta(1, "us")


def as_ticks(times: pd.Index) -> np.ndarray:
    """Numbers as they are, and other times in microseconds."""
    return times.as_unit("us").asi8 if times.dtype.kind in "Mm" else times.to_numpy()


def ways_to_count(times: pd.Index, follows: Follows) -> Iterator[Way]:
    """Those that suit `times`."""
    shortest = np.diff(as_ticks(times))[follows].min()
    # Steps well under a day need no calendar.
    if isinstance(times, pd.DatetimeIndex) and shortest > pd.Timedelta(hours=12) / MICROSECOND:
        local = times.tz_localize(None)
        on_one_day = _at_month_end(local) or np.ptp(np.minimum(local.day, 28)) <= MONTHLY_SLACK
        if on_one_day and (np.diff(in_months(times)[0]) > 0)[follows].all():
            yield in_months
        if (local - local.normalize()).nunique() == 1:
            yield in_days
            if (local.day_of_week < 5).all() and local.day_of_week.nunique() > 2:
                yield in_working_days
            return
    yield in_units


def _like(times: pd.DatetimeIndex, days: pd.DatetimeIndex) -> pd.Index:
    """`days` at the time of day of the first of `times`, and in their zone."""
    first = times[0].tz_localize(None)
    local, summer = days + (first - first.normalize()), np.ones(len(days), bool)
    return local.tz_localize(times.tz, ambiguous=summer, nonexistent="shift_forward")


def _at_month_end(local: pd.DatetimeIndex) -> bool:
    return bool((local.days_in_month - local.day).max() <= MONTHLY_SLACK)


def in_months(times: pd.DatetimeIndex) -> Counting:
    local = times.tz_localize(None)
    day = 31 if _at_month_end(local) and local.day.nunique() > 1 else local[0].day

    def to_times(ticks: np.ndarray) -> pd.Index:
        firsts = pd.DatetimeIndex(ticks.astype("datetime64[M]").astype("datetime64[s]"))
        later = np.minimum(firsts.days_in_month, day) - 1
        return _like(times, firsts + pd.to_timedelta(later, unit="D"))

    return local.to_numpy().astype("datetime64[M]").astype(np.int64), to_times


def in_days(times: pd.DatetimeIndex) -> Counting:
    def to_times(ticks: np.ndarray) -> pd.Index:
        return _like(times, pd.DatetimeIndex(ticks.astype("datetime64[D]")))

    return times.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64), to_times


def in_working_days(times: pd.DatetimeIndex) -> Counting:
    numbers, from_days = in_days(times)
    days = numbers.astype("datetime64[D]")
    if not (working := np.is_busday(days)).all():
        raise TableError(f"the step is one working day, and {days[working.argmin()]} is none")
    return np.busday_count(days[0], days), lambda ticks: from_days(np.busday_offset(days[0], ticks))


def in_units(times: pd.Index) -> Counting:
    if times.dtype.kind not in "Mm":
        return times.to_numpy(), pd.Index

    def to_times(ticks: np.ndarray) -> pd.Index:
        return times[0] + pd.to_timedelta(np.rint(ticks).astype(np.int64), unit="us")

    return (ticks := as_ticks(times)) - ticks[0], to_times
