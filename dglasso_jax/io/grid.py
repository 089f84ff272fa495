"""The regular grid that a series' times lie on, so that one row is always one step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

# The usual step must be at least this share of the steps, and this share of the grid observed.
USUAL_SHARE, OBSERVED_SHARE = 0.4, 0.02
# How far, in steps, a rounded decimal time such as 1962.08 may lie from the grid.
SLACK = 0.1

Positions = Int[np.ndarray, " rows"]


class Grid(NamedTuple):
    positions: Positions  # of the given times, from zero
    times: Callable[[Positions], pd.Index]  # at any positions

    @property
    def absent(self) -> int:
        return int(self.positions[-1]) + 1 - len(self.positions)


class Irregular(Exception):
    """Raised with the position of the first time that is off the grid."""


def find_grid(times: pd.Index) -> Grid:
    """The grid of increasing `times` that leaves the fewest absent."""
    if len(times) == 1:
        return Grid(np.zeros(1, int), lambda positions: times.repeat(len(positions)))
    grids, faults = [], []
    for ticks, to_times in _clocks(times):
        try:
            positions, step = _steps(ticks)
        except Irregular as fault:
            faults.append(fault.args[0])
        else:
            grids.append(Grid(positions, lambda at, t=ticks[0], s=step, f=to_times: f(t + s * at)))  # type: ignore[misc]
    if not grids:
        raise Irregular(max(faults))
    return min(grids, key=lambda grid: grid.absent)


def _clocks(times: pd.Index) -> Iterator[tuple[np.ndarray, Callable[[np.ndarray], pd.Index]]]:
    """Each way to count the times, with its inverse: months, fixed units and working days."""
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        yield times.to_numpy(), pd.Index
        return
    origin, unit = times[0], pd.Timedelta(1, times.unit)
    if isinstance(times, pd.DatetimeIndex):
        local = times.tz_localize(None)
        start = local[0]

        def zoned(naive: pd.DatetimeIndex) -> pd.Index:
            return naive.tz_localize(
                times.tz, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward"
            )

        clock, days = start - start.normalize(), local.to_numpy().astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        at_end = (local.days_in_month - local.day).max() <= 4
        if len(np.unique(months)) == len(times) and (
            at_end or np.ptp(np.minimum(local.day, 28)) <= 4
        ):

            def in_month(ticks: np.ndarray) -> pd.Index:
                firsts = pd.DatetimeIndex(ticks.astype("datetime64[M]").astype("datetime64[s]"))
                day = np.minimum(
                    firsts.days_in_month, 31 if at_end and local.day.nunique() > 1 else start.day
                )
                return zoned(firsts + pd.to_timedelta(day - 1, unit="D") + clock)

            yield months.astype(np.int64), in_month
        if (local - local.normalize() == clock).all():
            yield (
                days.astype(np.int64),
                lambda ticks: zoned(pd.DatetimeIndex(ticks.astype("datetime64[D]")) + clock),
            )
            if (local.day_of_week < 5).all() and local.day_of_week.nunique() > 2:
                yield (
                    np.busday_count(days[0], days),
                    lambda ticks: zoned(pd.DatetimeIndex(np.busday_offset(days[0], ticks)) + clock),
                )
            return
    yield (
        times.asi8 - times.asi8[0],
        lambda ticks: origin + pd.to_timedelta(ticks * unit.to_timedelta64()),
    )


def _steps(ticks: np.ndarray) -> tuple[Positions, float]:
    """The positions of `ticks` on a grid of their usual step, and that step."""
    gaps, exact = np.diff(ticks), ticks.dtype.kind in "iu"
    if exact:
        sizes, counts = np.unique(gaps, return_counts=True)
        step = sizes[counts.argmax()]
        multiples, off = gaps // step, gaps % step != 0
    else:
        typical = np.quantile(gaps, USUAL_SHARE, method="lower")
        step = gaps[np.abs(gaps / typical - 1) < 0.3].mean()
        multiples = np.rint(gaps / step)
        step = (ticks[-1] - ticks[0]) / multiples.sum()
        off = (multiples < 1) | (np.abs(gaps / step - multiples) > 2 * SLACK)
    if not off.any() and (multiples == 1).mean() < USUAL_SHARE:
        off = multiples != 1
    if not off.any() and len(ticks) < OBSERVED_SHARE * multiples.sum():
        off = multiples == multiples.max()
    if off.any():
        raise Irregular(int(off.argmax()) + 1)
    return np.concatenate([[0], np.cumsum(multiples)]).astype(int), step


def filled(times: pd.Index, grid: Grid, extra: int = 0) -> pd.Index:
    """Every time of the grid and `extra` more. The given times keep their exact values."""
    if not grid.absent and not extra:
        return times
    full = grid.times(np.arange(grid.positions[-1] + 1 + extra)).astype(times.dtype).to_series()
    full.iloc[grid.positions] = times
    return pd.Index(full, name=times.name)


def following(times: pd.Index, steps: int) -> pd.Index:
    """The `steps` times after a regular index; row numbers if it is not one."""
    try:
        if len(times) > 1 and times.is_monotonic_increasing and times.is_unique:
            return filled(times, find_grid(times), steps)[-steps:]
    except Irregular:
        pass
    return pd.RangeIndex(len(times), len(times) + steps)
