"""Times as numbers that step evenly: months, days, working days or fixed units."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool

ToTimes = Callable[[np.ndarray], pd.Index]
Counting = tuple[np.ndarray, ToTimes]  # the ticks, and the way back from any others
Follows = Bool[np.ndarray, " rows-1"]  # whether each later row is in the recording of the last

# Monthly dates may move by this many days, as they do to avoid a weekend.
MONTHLY_SLACK = 4


def as_ticks(times: pd.Index) -> np.ndarray:
    """Numbers as they are, and other times in microseconds."""
    return times.as_unit("us").asi8 if times.dtype.kind in "Mm" else times.to_numpy()


def ways_to_count(times: pd.Index, follows: Follows) -> Iterator[Counting]:
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        yield times.to_numpy(), pd.Index
        return
    shortest = np.diff(times.asi8)[follows].min() * pd.Timedelta(1, times.unit)
    # Steps well under a day need no calendar.
    if isinstance(times, pd.DatetimeIndex) and shortest > pd.Timedelta(hours=12):
        local = times.tz_localize(None)
        yield from _in_months(times, follows)
        if (local - local.normalize()).nunique() == 1:
            yield from _in_days(times)
            return
    yield _in_units(times)


def _like(times: pd.DatetimeIndex, days: pd.DatetimeIndex) -> pd.Index:
    """`days` at the time of day of the first of `times`, and in their zone."""
    first = times[0].tz_localize(None)
    local, summer = days + (first - first.normalize()), np.ones(len(days), bool)
    return local.tz_localize(times.tz, ambiguous=summer, nonexistent="shift_forward")


def _in_months(times: pd.DatetimeIndex, follows: Follows) -> Iterator[Counting]:
    local = times.tz_localize(None)
    months = local.to_numpy().astype("datetime64[M]").astype(np.int64)
    at_end = (local.days_in_month - local.day).max() <= MONTHLY_SLACK
    on_one_day = at_end or np.ptp(np.minimum(local.day, 28)) <= MONTHLY_SLACK
    day = 31 if at_end and local.day.nunique() > 1 else local[0].day

    def to_times(ticks: np.ndarray) -> pd.Index:
        firsts = pd.DatetimeIndex(ticks.astype("datetime64[M]").astype("datetime64[s]"))
        later = np.minimum(firsts.days_in_month, day) - 1
        return _like(times, firsts + pd.to_timedelta(later, unit="D"))

    if on_one_day and (np.diff(months) > 0)[follows].all():
        yield months, to_times


def _in_days(times: pd.DatetimeIndex) -> Iterator[Counting]:
    local = times.tz_localize(None)
    days = local.to_numpy().astype("datetime64[D]")

    def from_days(ticks: np.ndarray) -> pd.Index:
        return _like(times, pd.DatetimeIndex(ticks.astype("datetime64[D]")))

    def from_working_days(ticks: np.ndarray) -> pd.Index:
        return from_days(np.busday_offset(days[0], ticks))

    yield days.astype(np.int64), from_days
    if (local.day_of_week < 5).all() and local.day_of_week.nunique() > 2:
        yield np.busday_count(days[0], days), from_working_days


def _in_units(times: pd.DatetimeIndex | pd.TimedeltaIndex) -> Counting:
    unit = np.timedelta64(1, times.unit)

    def to_times(ticks: np.ndarray) -> pd.Index:
        return times[0] + pd.to_timedelta(np.rint(ticks).astype(np.int64) * unit)

    return times.asi8 - times.asi8[0], to_times
