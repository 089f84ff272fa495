"""From a table to the standardised series that `select` sees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.baseline import Baseline, fit_baseline
from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.columns import (
    MIN_VALUES,
    Columns,
    centre_and_scale,
    examine,
)
from dglasso_jax.analysis.preprocessing.quality import table_faults, without_stuck_rows
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.seasons import Wanted

Vector = Float[np.ndarray, " Nu"]

# A column is used up if the baseline leaves less than this share of its deviation.
LEAST_LEFT = 1e-3


class Scaling(NamedTuple):
    """The data as `means + scales (baseline + z)`, for the variables and for the inputs."""

    columns: Columns
    input_means: Vector
    input_scales: Vector  # infinite for an input that is left out
    baseline: Baseline  # of the fitted variables, then of the inputs

    def offsets(self, clock: Clock, subjects: np.ndarray) -> tuple[Values, Values]:
        """The baseline of the fitted variables, and that of the inputs."""
        baseline, n = self.baseline.at(clock, subjects), self.columns.fitted.sum()
        return baseline[:, :n], baseline[:, n:]

    def units(self, slots: int) -> Float[np.ndarray, "N slots N+Nu"]:
        """What turns standardised terms, `[target, lag, source]`, into the data's units."""
        scales = self.columns.scales
        sources = np.append(scales, np.where(np.isinf(self.input_scales), 1, self.input_scales))
        table = np.repeat(scales[:, None, None], slots, axis=1) / sources
        table[:, 0, : len(scales)] = 1 / np.outer(scales, scales)
        return table

    def standardised_inputs(self, values: Values, offsets: Values) -> Values:
        return (values - self.input_means) / self.input_scales - offsets


class Prepared(NamedTuple):
    z: Values
    u: Values
    recordings: Recordings
    scaling: Scaling


def clock_of(index: pd.Index, recordings: Recordings) -> Clock:
    return Clock.of(index.get_level_values(-1), recordings.positions)


def as_names(argument: str, given: str | Sequence[str], table: pd.DataFrame) -> list[str]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else map(str, given)))
    if unknown := [name for name in names if name not in table]:
        raise ValueError(
            f"{argument} names {listed(unknown)}, but the columns are {listed(list(table), 30)}"
        )
    return names


def input_values(table: pd.DataFrame, inputs: list[str], recordings: Recordings) -> Values:
    """The inputs, with each gap filled by a straight line within its recording."""
    values = table[inputs]
    if values.isna().any(axis=None):
        parts = values.reset_index(drop=True).groupby(np.cumsum(recordings.starts))
        joined = parts.transform(lambda part: part.interpolate(limit_direction="both"))
        values = joined.fillna(values.mean())
    return values.to_numpy(float)


def _check_table(table: pd.DataFrame, inputs: list[str]) -> list[str]:
    K, n = table.shape
    if K < MIN_VALUES:
        raise ValueError(f"data has {K} rows, but at least {MIN_VALUES} are needed")
    if n > max(50, 10 * K):
        raise ValueError(
            f"data has {K} rows of {n} variables, so it looks transposed; time runs down the rows"
        )
    if len(inputs) == n:
        raise ValueError("inputs names every column, so no variable is left to explain")
    if not inputs:
        return []
    gaps = table[inputs][table.notna().any(axis=1)].isna().mean()
    if lost := list(gaps.index[gaps > 0.5]):
        raise ValueError(
            f"most values of the input {listed(lost)} are missing; fill them in, or fit it as a "
            "variable"
        )
    if gappy := list(gaps.index[gaps > 0]):
        return [f"an input cannot have gaps, so those of {listed(gappy)} are interpolated"]
    return []


def prepare_table(
    table: pd.DataFrame, inputs: list[str], wanted: Wanted
) -> tuple[Prepared, list[str]]:
    """Standardise the table and take its baseline out. Also returns the warnings so far."""
    notes, recordings = _check_table(table, inputs), Recordings.of(table.index)
    names = [name for name in table if name not in inputs]
    values, stuck = without_stuck_rows(table[names].to_numpy(), names, table.index)
    columns, set_aside = examine(values, names)
    driving = input_values(table, inputs, recordings)
    (means,), (scales,) = centre_and_scale(driving)
    z, u = columns.standardised(values), (driving - means) / np.where(scales > 0, scales, np.inf)

    clock = clock_of(table.index, recordings)
    baseline = fit_baseline(z, u, clock, recordings, wanted)
    left = np.hstack([z, u]) - baseline.at(clock, recordings.subjects)
    deviations, n = np.sqrt(np.nanmean(np.square(left), axis=0)), z.shape[1]
    labels = np.array([*np.array(names, object)[columns.fitted], *inputs], object)
    if (spent := deviations < LEAST_LEFT).any():
        notes.append(
            f"nothing is left of {listed(list(labels[spent]))} beside a level, a season and a "
            "trend, so no edge is found for it; set season=None or trend=None to keep those in"
        )
    deviations = np.where(spent, 1, deviations)
    left = np.where(spent, 0 * left, left / deviations)
    columns = columns._replace(loadings=columns.loadings * deviations[:n])
    scales = np.where(spent[n:], np.inf, scales * deviations[n:])
    factors = np.where(spent & (np.arange(len(spent)) >= n), 0, 1 / deviations)
    scaling = Scaling(columns, means, scales, baseline.scaled(factors))
    faults = table_faults(left[:, :n][:, ~spent[:n]], list(labels[:n][~spent[:n]]))
    notes += stuck + set_aside + faults
    return Prepared(left[:, :n], left[:, n:], recordings, scaling), notes
