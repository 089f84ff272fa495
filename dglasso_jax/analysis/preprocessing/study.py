"""The record that carries a table from its preparation to its result."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.baseline import Baseline, Detrender, Plan
from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.columns import (
    MIN_VALUES,
    Columns,
    centre_and_scale,
    examine,
)
from dglasso_jax.analysis.preprocessing.constraints import Constraint
from dglasso_jax.analysis.preprocessing.glitches import find_glitches
from dglasso_jax.analysis.preprocessing.quality import table_faults, without_stuck_rows
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.settings import Settings

Vector = Float[np.ndarray, " Nu"]
# A table of terms has the axes [target, lag, source]. Its sources are the variables and then the
# inputs, and the variables at lag zero stand for the ties.
Terms = Float[np.ndarray, "... N lags+1 N+Nu"]

# A column is used up if the baseline leaves less than this share of its deviation.
LEAST_LEFT = 1e-3


class Scaling(NamedTuple):
    """The data as `means + scales (baseline + z)`, for the variables and for the inputs."""

    columns: Columns
    input_means: Vector
    input_scales: Vector  # infinite for an input that is left out
    baseline: Baseline  # of the fitted variables, then of the inputs

    def offsets(self, clock: Clock) -> tuple[Values, Values]:
        """The baseline of the fitted variables, and that of the inputs."""
        baseline, n = self.baseline.at(clock), self.columns.fitted.sum()
        return baseline[:, :n], baseline[:, n:]

    @property
    def deviations(self) -> Float[np.ndarray, " N+Nu"]:
        """Those of the variables and then of the inputs; 1 for a column that is left out."""
        inputs = np.where(np.isinf(self.input_scales), 1, self.input_scales)
        return np.append(self.columns.scales, inputs)

    def units(self, slots: int) -> Float[np.ndarray, "N slots N+Nu"]:
        """What turns standardised terms, `[target, lag, source]`, into the data's units."""
        scales = self.columns.scales
        table = np.repeat(scales[:, None, None], slots, axis=1) / self.deviations
        table[:, 0, : len(scales)] = 1 / np.outer(scales, scales)
        return table

    def standardised_inputs(self, values: Values, offsets: Values) -> Values:
        return (values - self.input_means) / self.input_scales - offsets


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A table as `select` sees it: standardised, and without its baseline and its glitches."""

    table: pd.DataFrame
    inputs: list[str]
    recordings: Recordings
    scaling: Scaling
    z: Values  # the fitted variables
    u: Values  # the inputs
    outliers: Bool[np.ndarray, "K N"]  # among all the variables
    cost: float  # of the baseline, in the score
    notes: list[str]  # the warnings about the table
    lags: int = 1
    rules: Sequence[Constraint] = ()  # the known and the forbidden edges
    factors: Float[np.ndarray, "fitted r"] | None = None  # the weights that make them from z
    shrinkage: Float[np.ndarray, " fitted"] | float = (
        0.0  # as for `select`, where there are factors
    )
    # A factor on the variance of each pair's scores, where the subjects differ.
    dispersion: Float[np.ndarray, "2 fitted fitted"] | float = 1.0
    own_effects: Values | None = None  # what each row's subject then adds to its equations
    divisors: Float[np.ndarray, "K 1"] | float = 1.0  # that weigh each subject by what it is worth

    @property
    def unlike(self) -> Bool[np.ndarray, " fitted"]:
        """The equations in which the subjects have effects of their own."""
        return (
            np.zeros(self.z.shape[1], bool)
            if self.own_effects is None
            else np.abs(self.own_effects).sum(0) > 0
        )

    @property
    def variables(self) -> list[str]:
        return [name for name in self.table if name not in self.inputs]

    @property
    def names(self) -> list[str]:
        """Those of the columns of `z`."""
        return list(np.array(self.variables, object)[self.scaling.columns.fitted])

    @property
    def linear_terms(self) -> int:
        """The width of `[A B]`, without any nonlinear terms."""
        factors = 0 if self.factors is None else self.factors.shape[1]
        inputs = (self.lags + 1) * self.u.shape[1] + int(self.unlike.sum())
        return self.lags * (self.z.shape[1] + factors) + inputs

    def whole_table(self) -> Float[np.ndarray, "K N+Nu"]:
        """`z` and `u` side by side, with NaN for every column that is left out of the fit."""
        variables = np.full((len(self.z), len(self.variables)), np.nan)
        variables[:, self.scaling.columns.fitted] = self.z
        return np.hstack([variables, np.where(np.isinf(self.scaling.input_scales), np.nan, self.u)])

    def regressors(self, z: Values) -> Values | None:
        """The table's inputs at every lag, the subjects' own part, and the factors' past."""
        driving = self.recordings.lagged(self.u, range(self.lags + 1))
        if self.own_effects is not None:
            driving = np.hstack([driving, self.own_effects[:, self.unlike]])
        if self.factors is not None:
            common = self.recordings.filled(z) @ self.factors
            driving = np.hstack([driving, self.recordings.lagged(common, range(1, self.lags + 1))])
        return driving if driving.size else None

    def as_terms(self, AB: np.ndarray, P: np.ndarray) -> Terms:
        """`[A B]` and `P`, or anything of their shapes, as one table of the linear terms."""
        *lead, n, _ = AB.shape
        p = self.lags
        nu = self.u.shape[1]
        A, B, _ = np.split(AB, [p * n, p * n + (p + 1) * nu], axis=-1)
        variables = np.concatenate([P[..., None, :], A.reshape(*lead, n, p, n)], axis=-2)
        return np.concatenate([variables, B.reshape(*lead, n, p + 1, nu)], axis=-1)

    def common_part(self, AB: np.ndarray) -> Float[np.ndarray, "... N lags N"]:
        """What the factors add to `A`."""
        factors = np.zeros((self.z.shape[1], 0)) if self.factors is None else self.factors
        own = AB[..., self.linear_terms - self.lags * factors.shape[1] : self.linear_terms]
        return own.reshape(*AB.shape[:-1], self.lags, factors.shape[1]) @ factors.T


def among_fitted(terms: Terms, fitted: Bool[np.ndarray, " N"]) -> Terms:
    """A table of terms without the variables that are left out of the fit."""
    return terms[fitted][..., np.append(fitted, np.ones(terms.shape[2] - len(fitted), bool))]


def as_names(argument: str, given: str | Sequence[str], table: pd.DataFrame) -> list[str]:
    names = list(dict.fromkeys([given] if isinstance(given, str) else map(str, given)))
    if unknown := [name for name in names if name not in table]:
        raise ValueError(
            f"{argument} names {listed(unknown)}, but the columns are {listed(list(table), 30)}"
        )
    return names


def input_values(
    table: pd.DataFrame, inputs: list[str], recordings: Recordings, causal: bool = False
) -> Values:
    """The inputs, with each gap filled by a straight line within its recording.

    If `causal`, no later row may be used, so the last value is held instead.
    """
    values = table[inputs]
    if values.isna().any(axis=None):
        parts = values.reset_index(drop=True).groupby(np.cumsum(recordings.starts))
        if causal:
            return parts.ffill().to_numpy(float)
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


class Prepared:
    """A table that is standardised and without its glitches."""

    def __init__(
        self,
        table: pd.DataFrame,
        inputs: list[str],
        values: Values,
        outliers: np.ndarray,
        settings: Settings,
    ) -> None:
        self.table, self.inputs, self.outliers = table, inputs, outliers
        self.names = [name for name in table if name not in inputs]
        self.recordings = Recordings.of(table.index)
        values = np.where(outliers, np.nan, values)
        self.columns, self.notes = examine(values, self.names)
        driving = input_values(table, inputs, self.recordings)
        (self.means,), (self.scales,) = centre_and_scale(driving)
        z = self.columns.standardised(values)
        u = (driving - self.means) / np.where(self.scales > 0, self.scales, np.inf)
        self.detrender = Detrender(z, u, Clock.of(table.index), self.recordings, settings)

    def study(self, plan: Plan) -> Study:
        """The table without the baseline of `plan`, standardised again."""
        baseline = self.detrender.baseline(plan)
        columns = self.columns
        notes = list(self.notes)
        anomalies = self.detrender.whole - baseline.at(self.detrender.clock)
        deviations, n = np.sqrt(np.nanmean(np.square(anomalies), axis=0)), columns.fitted.sum()
        labels = np.array([*np.array(self.names, object)[columns.fitted], *self.inputs], object)
        if (spent := deviations < LEAST_LEFT).any():
            notes.append(
                f"nothing is left of {listed(list(labels[spent]))} beside a level, a season and a "
                "trend, so no edge is found for it; set season=None or trend=None to keep those in"
            )
        deviations = np.where(spent, 1, deviations)
        z, u = np.hsplit(np.where(spent, 0 * anomalies, anomalies / deviations), [n])
        columns = columns._replace(loadings=columns.loadings * deviations[:n])
        scales = np.where(spent[n:], np.inf, self.scales * deviations[n:])
        factors = np.where(spent & (np.arange(len(spent)) >= n), 0, 1 / deviations)
        scaling = Scaling(columns, self.means, scales, baseline.scaled(factors))
        notes += table_faults(z[:, ~spent[:n]], list(labels[:n][~spent[:n]]), self.recordings)
        return Study(
            self.table,
            self.inputs,
            self.recordings,
            scaling,
            z,
            u,
            self.outliers,
            self.detrender.cost(plan),
            notes,
        )


def prepare_table(table: pd.DataFrame, inputs: list[str], settings: Settings) -> Prepared:
    notes = _check_table(table, inputs)
    recordings = Recordings.of(table.index)
    names = [name for name in table if name not in inputs]
    values, stuck = without_stuck_rows(table[names].to_numpy(), names, table.index)
    outliers = (
        find_glitches(values, recordings) if settings.robust else np.zeros(values.shape, bool)
    )
    prepared = Prepared(table, inputs, values, outliers, settings)
    prepared.notes[:0] = notes + stuck
    return prepared
