"""The regular grid that a series' times lie on, so that one row is always one step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dglasso_jax._support.checks import check_size
from dglasso_jax.io.reader.time.ticks import ToTimes, Way, ways_to_count

# The usual step must be at least this share of the steps, and this share of the grid observed.
USUAL_SHARE, OBSERVED_SHARE = 0.4, 0.02
# How far a step may be from a whole number of usual ones: between decimal times, which are rounded
# as 1962.08 is, and between whole numbers or stamps, which jitter.
ROUNDING, JITTER = 0.2, 0.15

Positions = Int[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]


class Grid(NamedTuple):
    index: pd.Index  # every time, one recording after another
    recordings: Int[np.ndarray, " size"]  # of each of those
    positions: Positions  # of the given times


class Steps(NamedTuple):
    way: Way
    ticks: np.ndarray
    to_times: ToTimes
    multiples: Positions  # of the usual step, from each time to the next
    step: float
    jitters: bool


class Irregular(Exception):
    """Raised with the position of the first time that is off the grid."""


def find_grid(times: pd.Index, starts: Flags, steps_of: Callable[[pd.Index, Flags], Steps]) -> Grid:
    """The grid of `times`, which rise within each recording."""
    follows = ~starts[1:]
    if not follows.any():
        return Grid(times, np.arange(len(times)), np.arange(len(times)))
    _, ticks, to_times, multiples, step, jitters = steps_of(times, follows)
    positions, counts = np.append(0, np.cumsum(multiples)), np.append(multiples, 1)
    check_size("the table with its absent times", int(positions[-1]) + 1, 1)
    recordings = np.repeat(np.cumsum(starts) - 1, counts)
    snap = jitters and times.dtype.kind in "Mm"
    if positions[-1] < len(times) and not snap:
        return Grid(times, recordings, positions)
    # An absent time follows from the last given one or, if those jitter, the recording's first.
    if snap:
        step = _rounded(step, JITTER * step / (positions[-1] + 1))
        anchors = np.flatnonzero(starts)[recordings]
    else:
        anchors = np.repeat(np.arange(len(times)), counts)
    index = to_times(ticks[anchors] + step * (np.arange(len(anchors)) - positions[anchors]))
    full = pd.Series(index if times.dtype.kind in "Mm" else np.asarray(index)).astype(times.dtype)
    if not snap:
        full.iloc[positions] = times
    return Grid(pd.Index(full), recordings, positions)


def _rounded(step: float, slack: float) -> float:
    """`step` with as few digits as `slack` allows."""
    shortened = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(short for short in shortened if abs(short - step) <= slack)


def best_steps(times: pd.Index, follows: Flags) -> Steps:
    """Those that leave the fewest times absent."""
    found, faults = [], []
    for way in ways_to_count(times, follows):
        ticks, to_times = way(times)
        try:
            multiples, step, jitters = _steps(np.diff(ticks)[follows])
        except Irregular as fault:
            faults.append(int(np.flatnonzero(follows)[fault.args[0]]) + 1)
        else:
            every = np.ones(len(follows), int)
            every[follows] = multiples
            found.append(Steps(way, ticks, to_times, every, step, jitters))
    if not found:
        raise Irregular(max(faults))
    return min(found, key=lambda steps: (steps.multiples.sum(), steps.jitters))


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
    if (near := _fault(multiples, off_grid(gaps, multiples, step))) is not None:
        raise Irregular(fault if whole and counts.max() >= USUAL_SHARE * len(gaps) else near)
    return multiples.astype(int), step, True


def off_grid(gaps: np.ndarray, multiples: np.ndarray, step: float) -> Flags:
    """The gaps that are further from their `multiples` of `step` than jitter explains."""
    errors, whole = gaps - multiples * step, gaps.dtype.kind in "iu"
    slack = max(JITTER * step, _last_digit(gaps, errors, step)) if whole else ROUNDING * step
    return (multiples < 1) | (np.abs(errors) > slack)


def _last_digit(gaps: np.ndarray, errors: np.ndarray, step: float) -> float:
    """What rounding explains: stamps in milliseconds at 256 Hz are off by one, and never drift."""
    digit = np.gcd.reduce(gaps)
    rounded = digit <= step / 3 and len(gaps) > 15 and np.ptp(np.cumsum(errors)) <= 1.5 * digit
    return digit if rounded else 0


def _fault(multiples: np.ndarray, off: Flags) -> int | None:
    if not off.any() and (multiples == 1).mean() < USUAL_SHARE:
        off = multiples != 1
    if not off.any() and len(multiples) + 1 < OBSERVED_SHARE * multiples.sum(dtype=float):
        off = multiples == multiples.max()
    return int(off.argmax()) if off.any() else None
