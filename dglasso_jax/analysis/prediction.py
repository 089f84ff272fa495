"""Smoothing and forecasting a result's table, with its baseline put back, in the data's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax import _checks as checks
from dglasso_jax._errors import listed
from dglasso_jax._precision import x64
from dglasso_jax.analysis.design import first_covariance
from dglasso_jax.analysis.fields import Fields
from dglasso_jax.analysis.preparation import clock_of, input_values
from dglasso_jax.analysis.recordings import Recordings, Values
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


def standardised(graphs: Fields) -> Standardised:
    scaling, table, n = graphs._scaling, graphs.table, len(graphs.A)
    recordings, scales, fitted = (
        Recordings.of(table.index),
        scaling.columns.scales,
        scaling.columns.fitted,
    )
    offsets, input_offsets = scaling.offsets(clock_of(table.index, recordings), recordings.subjects)
    z = scaling.columns.standardised(table[graphs.names].to_numpy()) - offsets
    u = scaling.standardised_inputs(input_values(table, graphs.inputs, recordings), input_offsets)

    terms, block, products = (
        graphs.strengths()[fitted],
        np.ix_(fitted, fitted),
        np.outer(scales, scales),
    )
    A, B = terms[:, 1:, :n][..., fitted] + graphs._details.common, terms[..., n:]
    model = Model(
        A=A.reshape(len(A), -1),
        P=(graphs.P * products)[block],
        R=(graphs.R / products)[block]
        if graphs.R.ndim == 2
        else (graphs.R / np.square(scales))[fitted],
        Sigma0=first_covariance(z, recordings),
        B=B.reshape(len(B), -1) if B.size else None,
    )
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
        smoothed = rts_smoother(
            model, z, u=_rows(u, recordings, graphs.lags), starts=recordings.starts
        )
    return _band(graphs, offsets + np.asarray(smoothed.means), smoothed.covs, graphs.table.index)


def _future_inputs(graphs: Fields, steps: int, given: Any) -> Values:
    names = graphs.inputs
    if given is None and names:
        raise ValueError(
            f"a forecast needs the future values of {listed(names)}; pass inputs=, a table of "
            f"{steps} rows"
        )
    if given is not None and not names:
        raise ValueError("inputs is given, but these graphs were found without any")
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        by_name = {str(key): given[key] for key in getattr(given, "columns", given)}
        if absent := [name for name in names if name not in by_name]:
            raise ValueError(f"inputs has no values for {listed(absent)}")
        given = np.column_stack(
            np.broadcast_arrays(np.zeros(1), *(by_name[name] for name in names))[1:]
        )
        given = (
            np.repeat(given, steps, axis=0)
            if all(np.ndim(by_name[name]) == 0 for name in names)
            else given
        )
    values = (
        np.zeros((steps, 0))
        if given is None
        else np.asarray(checks.as_real("inputs", given), float)
    )
    values = values[:, None] if values.ndim == 1 else values
    checks.check_shape("inputs", values, (steps, len(names)))
    checks.check_finite("inputs", values)
    return values


def forecast_table(graphs: Fields, steps: int, inputs: Any) -> Band:
    checks.check_count("steps", steps)
    future, index = _future_inputs(graphs, steps, inputs), graphs.table.index
    with x64():
        model, z, u, _, recordings = standardised(graphs)
        last = recordings.lengths[-1]
        times = following(index.get_level_values(-1)[-last:], steps)
        clock = clock_of(index, recordings).continued(times)
        offsets, input_offsets = graphs._scaling.offsets(
            clock, np.full(steps, recordings.subjects[-1])
        )
        u = np.vstack([u[-last:], graphs._scaling.standardised_inputs(future, input_offsets)])
        ahead = forecast(
            model, z[-last:], steps, u=_rows(u, Recordings.of(pd.RangeIndex(len(u))), graphs.lags)
        )
    if index.nlevels > 1:
        keys = [[key] * steps for key in index[-1][:-1]]
        times = pd.MultiIndex.from_arrays([*keys, times], names=index.names)
    return _band(graphs, offsets + np.asarray(ahead.means), ahead.covs, times)
