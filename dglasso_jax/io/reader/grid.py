"""The regular grid that a series' times lie on, so that one row is always one step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dglasso_jax._checks import check_size

# The usual step must be at least this share of the steps, and this share of the grid observed.
USUAL_SHARE, OBSERVED_SHARE = 0.4, 0.02
# How far a step may be from a whole number of usual ones: between decimal times, which are rounded
# as 1962.08 is, and between whole numbers or stamps, which jitter.
ROUNDING, JITTER = 0.2, 0.15

Positions = Int[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]
ToTimes = Callable[[np.ndarray], pd.Index]


class Grid(NamedTuple):
    index: pd.Index  # every time, one recording after another
    recordings: Int[np.ndarray, " size"]  # of each of those
    positions: Positions  # of the given times


class Steps(NamedTuple):
    ticks: np.ndarray
    to_times: ToTimes
    multiples: Positions  # of the usual step, from each time to the next
    step: float
    jitters: bool


class Irregular(Exception):
    """Raised with the position of the first time that is off the grid."""


def find_grid(times: pd.Index, starts: Flags) -> Grid:
    """The grid that leaves the fewest times absent. They rise within each recording."""
    follows = ~starts[1:]
    if not follows.any():
        return Grid(times, np.arange(len(times)), np.arange(len(times)))
    ticks, to_times, multiples, step, jitters = _best_steps(times, follows)
    positions, counts = np.append(0, np.cumsum(multiples)), np.append(multiples, 1)
    check_size("the table with its absent times", int(positions[-1]) + 1, 1)
    recordings, snap = (
        np.repeat(np.cumsum(starts) - 1, counts),
        jitters and times.dtype.kind in "Mm",
    )
    if positions[-1] < len(times) and not snap:
        return Grid(times, recordings, positions)
    if snap:
        step = _rounded(step, JITTER * step / (positions[-1] + 1))
    # An absent time follows from the last given one or, if those jitter, the recording's first.
    anchors = (
        np.flatnonzero(starts)[recordings] if snap else np.repeat(np.arange(len(times)), counts)
    )
    index = to_times(ticks[anchors] + step * (np.arange(len(anchors)) - positions[anchors]))
    full = pd.Series(index if times.dtype.kind in "Mm" else np.asarray(index)).astype(times.dtype)
    if not snap:
        full.iloc[positions] = times
    return Grid(pd.Index(full), recordings, positions)


def _rounded(step: float, slack: float) -> float:
    """`step` with as few digits as `slack` allows."""
    return next(
        short
        for digits in range(1, 18)
        if abs((short := float(f"{step:.{digits}g}")) - step) <= slack
    )


def _best_steps(times: pd.Index, follows: Flags) -> Steps:
    found, faults = [], []
    for ticks, to_times in _clocks(times, follows):
        try:
            multiples, step, jitters = _steps(np.diff(ticks)[follows])
        except Irregular as fault:
            faults.append(int(np.flatnonzero(follows)[fault.args[0]]) + 1)
        else:
            every = np.ones(len(follows), int)
            every[follows] = multiples
            found.append(Steps(ticks, to_times, every, step, jitters))
    if not found:
        raise Irregular(max(faults))
    return min(found, key=lambda steps: (steps.multiples.sum(), steps.jitters))


def _clocks(times: pd.Index, follows: Flags) -> Iterator[tuple[np.ndarray, ToTimes]]:
    """Each way to count the times, with its inverse: months, fixed units and working days."""
    if not isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        yield times.to_numpy(), pd.Index
        return
    origin, unit = times[0], pd.Timedelta(1, times.unit)
    # Steps well under a day need no calendar.
    if isinstance(times, pd.DatetimeIndex) and np.diff(times.asi8)[
        follows
    ].min() * unit > pd.Timedelta(hours=12):
        local = times.tz_localize(None)
        start = local[0]

        def zoned(naive: pd.DatetimeIndex) -> pd.Index:
            return naive.tz_localize(
                times.tz, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward"
            )

        clock, days = start - start.normalize(), local.to_numpy().astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        at_end = (local.days_in_month - local.day).max() <= 4
        if (np.diff(months.astype(np.int64)) > 0)[follows].all() and (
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
        lambda ticks: (
            origin + pd.to_timedelta(np.rint(ticks).astype(np.int64) * unit.to_timedelta64())
        ),
    )


def _steps(gaps: np.ndarray) -> tuple[Positions, float, bool]:
    """Each gap in usual steps, that step, and whether the times only lie near its multiples."""
    whole = gaps.dtype.kind in "iu"
    if whole:
        sizes, counts = np.unique(gaps, return_counts=True)
        step = sizes[counts.argmax()]
        if (fault := _fault(gaps // step, gaps % step != 0)) is None:
            return gaps // step, step, False
    typical = np.quantile(gaps, USUAL_SHARE, method="lower")
    multiples = np.rint(gaps / gaps[np.abs(gaps / typical - 1) < 0.35].mean())
    step = gaps.sum() / multiples.sum()
    errors = gaps - multiples * step
    slack = (JITTER if whole else ROUNDING) * step
    # Stamps in milliseconds at 256 Hz are off by up to one of their last digit, and never drift.
    if (
        whole
        and (digit := np.gcd.reduce(gaps)) <= step / 3
        and np.ptp(np.cumsum(errors)) <= 1.5 * digit < len(gaps) * digit / 10
    ):
        slack = max(slack, digit)
    if (near := _fault(multiples, (multiples < 1) | (np.abs(errors) > slack))) is not None:
        raise Irregular(fault if whole and counts.max() >= USUAL_SHARE * len(gaps) else near)
    return multiples.astype(int), step, True


def _fault(multiples: np.ndarray, off: Flags) -> int | None:
    if not off.any() and (multiples == 1).mean() < USUAL_SHARE:
        off = multiples != 1
    if not off.any() and len(multiples) + 1 < OBSERVED_SHARE * multiples.sum(dtype=float):
        off = multiples == multiples.max()
    return int(off.argmax()) if off.any() else None


def following(times: pd.Index, steps: int) -> pd.Index:
    """The `steps` times after a regular index; row numbers if it is not one."""
    try:
        if len(times) > 1 and times.is_monotonic_increasing and times.is_unique:
            ticks, to_times, _, step, _ = _best_steps(times, np.ones(len(times) - 1, bool))
            return (
                to_times(ticks[-1] + step * np.arange(1, steps + 1))
                .astype(times.dtype)
                .rename(times.name)
            )
    except Irregular:
        pass
    return pd.RangeIndex(len(times), len(times) + steps)
