"""Faults of a table that would turn into edges: stuck loggers, dependent columns, too few rows."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values, row_label

# A run of equal values is a fault if it is this long, and chance gives one in this few tables.
LEAST_RUN, CHANCE = 8, 1e-6
# Rounded data that are exactly dependent leave a variance of about this much.
DEPENDENT = 1e-4
SCARCE = 2 / 3
# With no more rows than this, chance alone often makes an edge.
FEW_ROWS = 25


def improbable_runs(repeats: Bool[np.ndarray, " K"]) -> Bool[np.ndarray, " K"]:
    """The repeats that lie in runs far longer than the rate of the other repeats explains."""
    if repeats.sum() < LEAST_RUN:
        return np.zeros_like(repeats)
    runs = np.cumsum(~repeats)
    lengths = np.bincount(runs, repeats)
    # The rate at which a run goes on, with the longest left out.
    others = lengths.sum() - lengths.max() + 1
    rate = others / (others + len(lengths))
    if (lengths >= LEAST_RUN).sum() > 3:  # a column that moves in steps has many long runs
        rate = others / (others + (lengths > 0).sum())
    faulty = (lengths >= LEAST_RUN) & (len(repeats) * rate**lengths < CHANCE)
    return repeats & faulty[runs]


def without_stuck_rows(
    values: Values, names: list[str], index: pd.Index
) -> tuple[Values, list[str]]:
    """`values` with gaps where every column repeats its last value, and warnings of such runs."""
    same = np.vstack([np.zeros(values.shape[1], bool), values[1:] == values[:-1]])
    varied = same.sum(0) < np.isfinite(values).sum(0) - 1
    notes, stuck = [], np.zeros(len(values), bool)
    if varied.sum() > 1:
        stuck = improbable_runs((same | np.isnan(values)).all(1) & (same[:, varied].sum(1) > 1))
    if stuck.any():
        notes.append(
            f"{stuck.sum()} rows from {row_label(index, int(stuck.argmax()))} on repeat the row "
            "before, as from a stuck logger, so they are taken as missing"
        )
        values = np.where(stuck[:, None], np.nan, values)
    frozen = [names[j] for j in np.flatnonzero(varied) if improbable_runs(same[~stuck, j]).any()]
    if frozen:
        notes.append(
            f"{listed(frozen)} repeats one value for many rows; if a sensor was stuck, make those "
            "cells missing, since they make false edges"
        )
    return values, notes


def table_faults(z: Values, names: list[str], recordings: Recordings) -> list[str]:
    """Warnings about the standardised columns `z`."""
    K, n = z.shape
    labels = np.array(names, object)
    notes = []
    if (scarce := np.isnan(z).mean(0) > SCARCE).any():
        notes.append(
            f"most values of {listed(list(labels[scarce]))} are missing; such a column can stand "
            "in for a hidden cause, so doubt its edges, or drop it"
        )
    if max(2 * n, FEW_ROWS) >= K:
        notes.append(
            f"{K} rows are too few for {n} variables: only the strongest edges can be found, and "
            "chance can make others; fit fewer columns, or add rows or recordings"
        )
    if (dependent := dependent_columns(z, recordings)).any():
        notes.append(
            f"{listed(list(labels[dependent]))} are linearly dependent, as shares or a total and "
            "its parts are; that ties them all and blurs who drives whom, so drop one"
        )
    return notes


def dependent_columns(z: Values, recordings: Recordings) -> Bool[np.ndarray, " N"]:
    """Those in a sum that never changes, or in a sum of persistent columns that is only noise."""
    usable, involved = np.isnan(z).mean(0) <= SCARCE, np.zeros(z.shape[1])
    full, changes = (
        M[~np.isnan(M).any(1)] for M in (z[:, usable], recordings.changes(z[:, usable]))
    )
    if len(full) > 2 * full.shape[1] > 2:
        values, vectors = np.linalg.eigh(np.cov(full.T))
        # Noise has no covariance from one row to the next, so this is that of the signals.
        signal = full[1:].T @ full[:-1] / len(full)
        together = (signal @ vectors * vectors).sum(0)
        apart = np.diag(signal) @ np.square(vectors)
        cancels = (apart > 1 - SCARCE) & (np.abs(together) < 3 * values / np.sqrt(len(full)))
        # Where many sums cancel, the columns are noisy measures of a few things, and none is a
        # total.
        cancels &= (apart > SCARCE) & (3 * cancels.sum() <= len(values))
        cancels &= np.square(vectors).max(0) > 1 - SCARCE  # a total is about half of its sum
        involved[usable] = np.square(vectors[:, (values < DEPENDENT) | cancels]).sum(1)
    # A sum may be constant in each recording, and differ among them.
    if len(changes) > 2 * full.shape[1] > 2 and (sizes := changes.std(0)).all():
        values, vectors = np.linalg.eigh(np.cov((changes / sizes).T))
        involved[usable] += np.square(vectors[:, values < DEPENDENT]).sum(1)
    return involved > 0.01 * involved.max(initial=0)
