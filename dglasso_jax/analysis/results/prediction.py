"""Smoothing and forecasting a result's table, with its baseline put back, in the data's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax._support import checks
from dglasso_jax._support.errors import listed
from dglasso_jax._support.precision import x64
from dglasso_jax.analysis.design import first_covariance
from dglasso_jax.analysis.preprocessing.preparation import clock_of, input_values
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.io.reader.grid import following
from dglasso_jax.ssm.forecasting import forecast
from dglasso_jax.ssm.model import Model
from dglasso_jax.ssm.smoothing import rts_smoother


class Band(NamedTuple):
    """Estimates and their standard deviations, as tables. The parameters are taken as exact."""

    mean: pd.DataFrame
    std: pd.DataFrame


class Standardised(NamedTuple):
    model: Model
    z: Values
    u: Values
    offsets: Values  # the baseline of z
    recordings: Recordings


def _standardised_model(graphs: Fields, Sigma0: Any) -> Model:
    n, columns = len(graphs.A), graphs._scaling.columns
    scales, fitted = columns.scales, columns.fitted
    terms, block = graphs.strengths()[fitted], np.ix_(fitted, fitted)
    A, B = terms[:, 1:, :n][..., fitted] + graphs._details.common, terms[..., n:]
    products = np.outer(scales, scales)
    R = (graphs.R / products)[block] if graphs.R.ndim == 2 else (graphs.R / scales**2)[fitted]
    return Model(
        A=A.reshape(len(A), -1),
        P=(graphs.P * products)[block],
        R=R,
        Sigma0=Sigma0,
        B=B.reshape(len(B), -1) if B.size else None,
    )


def standardised(graphs: Fields) -> Standardised:
    scaling, table = graphs._scaling, graphs.table
    recordings = Recordings.of(table.index)
    offsets, input_offsets = scaling.offsets(clock_of(table.index, recordings), recordings.subjects)
    z = scaling.columns.standardised(table[graphs.names].to_numpy()) - offsets
    u = scaling.standardised_inputs(input_values(table, graphs.inputs, recordings), input_offsets)
    model = _standardised_model(graphs, first_covariance(z, recordings))
    return Standardised(model, z, u, offsets, recordings)


def _rows(u: Values, recordings: Recordings, lags: int) -> Values | None:
    return recordings.lagged(u, range(lags + 1)) if u.size else None


def _band(graphs: Fields, means: Values, covs: Any, index: pd.Index) -> Band:
    centres, loadings, _ = graphs._scaling.columns
    variances = np.diagonal(np.asarray(covs), axis1=1, axis2=2) @ np.square(loadings).T
    parts = centres + means @ loadings.T, np.sqrt(np.maximum(variances, 0)) + 0 * centres
    return Band(*(pd.DataFrame(part, index, graphs.names) for part in parts))


def smooth(graphs: Fields) -> Band:
    with x64():
        model, z, u, offsets, recordings = standardised(graphs)
        driving = _rows(u, recordings, graphs.lags)
        smoothed = rts_smoother(model, z, u=driving, starts=recordings.starts)
    return _band(graphs, offsets + np.asarray(smoothed.means), smoothed.covs, graphs.table.index)


def _by_name(given: Any, names: list[str], steps: int) -> Values:
    """The columns `names` of a table or a mapping. A scalar holds for every step."""
    columns = {str(key): given[key] for key in getattr(given, "columns", given)}
    if absent := [name for name in names if name not in columns]:
        raise ValueError(f"inputs has no values for {listed(absent)}")
    values = [columns[name] for name in names]
    values = [np.full(steps, value) if np.ndim(value) == 0 else value for value in values]
    for name, column in zip(names, values, strict=True):
        checks.check_shape(f"the input {name!r}", column, (steps,))
    return np.column_stack(values)


def _future_inputs(graphs: Fields, steps: int, given: Any) -> Values:
    names = graphs.inputs
    if given is None and names:
        raise ValueError(
            f"a forecast needs the future values of {listed(names)}; pass inputs=, a table of "
            f"{steps} rows"
        )
    if given is None:
        return np.zeros((steps, 0))
    if not names:
        raise ValueError("inputs is given, but these graphs were found without any")
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        given = _by_name(given, names, steps)
    values = np.asarray(checks.as_real("inputs", given), float)
    values = values[:, None] if values.ndim == 1 else values
    checks.check_shape("inputs", values, (steps, len(names)))
    checks.check_finite("inputs", values)
    return values


def forecast_table(graphs: Fields, steps: int, inputs: Any) -> Band:
    checks.check_count("steps", steps)
    future = _future_inputs(graphs, steps, inputs)
    index, scaling = graphs.table.index, graphs._scaling
    with x64():
        model, z, u, _, recordings = standardised(graphs)
        last = recordings.lengths[-1]
        times = following(index.get_level_values(-1)[-last:], steps)
        clock = clock_of(index, recordings).continued(times)
        offsets, input_offsets = scaling.offsets(clock, np.full(steps, recordings.subjects[-1]))
        u = np.vstack([u[-last:], scaling.standardised_inputs(future, input_offsets)])
        driving = _rows(u, Recordings.of(pd.RangeIndex(len(u))), graphs.lags)
        ahead = forecast(model, z[-last:], steps, u=driving)
    if index.nlevels > 1:
        keys = [[key] * steps for key in index[-1][:-1]]
        times = pd.MultiIndex.from_arrays([*keys, times], names=index.names)
    return _band(graphs, offsets + np.asarray(ahead.means), ahead.covs, times)
