"""Columns that were processed before they came: summed up, repeated, interpolated or filtered.

The model cannot undo any of these, so each is named, with the way out.
"""

import numpy as np
from jaxtyping import Float

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values

Column = Float[np.ndarray, " K"]

# What is true of this share of a column's cells is taken for a fault of the column.
NOTABLE_SHARE = 0.05
BANDS = 16
# A filter leaves the highest band less than the square of this share of the strongest band's power.
STOP_BAND = 0.01


def is_running_total(changes: Column) -> bool:
    """Whether it nearly never falls, and rises by amounts that differ."""
    rises, moves = changes[changes > 0], np.count_nonzero(np.nan_to_num(changes))
    uneven = len(rises) >= 1 / NOTABLE_SHARE and np.ptp(rises) > 1e-6 * rises.max()
    return bool(uneven and len(rises) > (1 - NOTABLE_SHARE) * moves)


def is_interpolated(x: Column, changes: Column) -> bool:
    """Whether far more cells lie on the line through their neighbours than chance would put there.

    Small counts often do by chance. A change then equals a distant one as often as the next.
    """
    levels = np.unique(x[~np.isnan(x)])
    gaps, least = np.diff(levels), 1e-12 * np.abs(levels).max()
    rounding = 1.5 * gaps[gaps > least].min(initial=np.ptp(levels))
    bends = np.abs(np.diff(changes))[np.abs(changes[1:]) > 2 * rounding]
    distant = np.abs(changes - np.roll(changes, len(changes) // 2))[np.abs(changes) > 2 * rounding]
    on = (bends <= rounding).sum()
    beside = ((bends > rounding) & (bends <= 3 * rounding)).sum()
    return bool(
        NOTABLE_SHARE * len(x) < on < len(bends) - 3
        and on > 4 * max(beside, (distant <= rounding).sum()) + 10
    )


def pass_band(changes: Column) -> float:
    """The share of all frequencies that a low-pass filter has let through, or one if none has.

    The changes of any column that has shocks of its own keep their power at the highest ones.
    """
    size = 4 * BANDS
    windows = changes[: len(changes) // size * size].reshape(-1, size)
    windows = windows[~np.isnan(windows).any(1)]
    if not len(windows):
        return 1.0
    spectra = (
        np.abs(np.fft.rfft((windows - windows.mean(1, keepdims=True)) * np.blackman(size))) ** 2
    )
    power = np.median(spectra, 0)[1:].reshape(BANDS, -1).mean(1)
    if not power[-1] < STOP_BAND**2 * power.max():
        return 1.0
    return (np.flatnonzero(power > STOP_BAND * power.max())[-1] + 1) / BANDS


def rows_per_move(changes: Column) -> int:
    """In how many rows a column moves once, if it does so at a steady pace; otherwise one."""
    moves = np.flatnonzero(np.nan_to_num(changes))
    # A switch that is turned on and off makes the same few moves.
    if len(np.unique(changes[moves])) < 4:
        return 1
    waits = np.diff(moves)
    usual = int(np.median(waits))
    steady = (np.abs(waits - usual) <= usual / 10).mean() > 0.75
    return usual if steady and (changes == 0).sum() > len(moves) / 2 else 1


def processing_faults(
    values: Values, z: Values, names: list[str], recordings: Recordings
) -> list[str]:
    """Warnings about the columns as they came, and about them without their baseline, `z`."""
    labels = np.array(names, object)
    notes = []
    changes = recordings.changes(values)[1:].T
    totals = np.array([is_running_total(column) for column in changes])
    joined = np.array([is_interpolated(*pair) for pair in zip(values.T, changes, strict=True)])
    bands = np.where(
        totals | joined, 1, [pass_band(column) for column in recordings.changes(z)[1:].T]
    )
    if (slow := (paces := np.array([rows_per_move(column) for column in changes])) > 1).any():
        notes.append(
            f"the values of {listed(list(labels[slow]))} move only once in {paces.max()} rows. If "
            "each is the mean of its rows it holds their future, which reverses arrows; keep it "
            "only in the last of those rows, and leave the others missing"
        )
    if totals.any():
        notes.append(
            f"the values of {listed(list(labels[totals]))} hardly ever fall, as in a running "
            "total, and that makes false edges; difference those columns first"
        )
    if joined.any():
        notes.append(
            f"many cells of {listed(list(labels[joined]))} lie on a straight line between their "
            "neighbours, so they seem interpolated, which makes false lags and edges; leave those "
            "cells missing instead"
        )
    if (bands < 1).any():
        notes.append(
            f"the values of {listed(list(labels[bands < 1]))} seem low-pass filtered or sampled "
            "far faster than they move, which makes false lags and edges; decimate them, keeping "
            f"one row in {int(np.ceil(1 / bands.min()))}, or use the unfiltered signal"
        )
    return notes
