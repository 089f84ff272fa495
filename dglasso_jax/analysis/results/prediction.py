"""Smoothing and forecasting a result's table, with its baseline put back, in the data's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dglasso_jax._support import checks
from dglasso_jax._support.arrays import widened
from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.results import new_subjects
from dglasso_jax.analysis.results.dynamics import normal_draws
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.standardised import Standardised, standardised
from dglasso_jax.ssm.filtering import kalman_filter
from dglasso_jax.ssm.smoothing import rts_smoother

# A forecast through nonlinear terms is the mean of twice this many paths, in mirrored pairs.
PATHS = 1000


class Band(NamedTuple):
    """Estimates and their standard deviations, as tables. The parameters are taken as exact."""

    mean: pd.DataFrame
    std: pd.DataFrame


def _band(
    graphs: Fields, offsets: Values, means: Values, variances: Values, index: pd.Index
) -> Band:
    """From the moments of the standardised states."""
    centres, loadings, _ = graphs._scaling.columns
    n = offsets.shape[1]
    means = centres + (offsets + means[:, :n]) @ loadings.T
    variances = np.maximum(variances[:, :n] @ np.square(loadings).T, 0) + 0 * centres
    means, variances = graphs._measurement.back(graphs.names, means, variances)
    return Band(*(pd.DataFrame(part, index, graphs.names) for part in (means, np.sqrt(variances))))


def _variances(covs: np.ndarray) -> Values:
    return np.diagonal(covs, axis1=1, axis2=2)


def smooth(graphs: Fields) -> Band:
    series = standardised(graphs)
    means, covs, *_ = series.infer(rts_smoother)
    return _band(graphs, series.offsets, means, _variances(covs), graphs.table.index)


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
    return graphs._measurement.transformed(pd.DataFrame(values, columns=names)).to_numpy()


def _last_window(series: Standardised) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of the last states, newest first, given the whole series."""
    _, width = series.dynamics.A.shape
    means, covs, cross, first_mean, first_cov = series.infer(rts_smoother)
    mean, cov = first_mean, first_cov
    for k in range(max(len(means) - series.dynamics.lags, 0), len(means)):
        mean = np.append(means[k], mean)[:width]
        cov = np.block([[covs[k], cross[k]], [cross[k].T, cov]])[:width, :width]
    return mean, cov


def _by_simulation(past: Standardised, u: Values) -> tuple[Values, Values]:
    """The mean and the variance of the rows after `past`, whose inputs are the last of `u`."""
    dynamics, rng, steps = past.dynamics, np.random.default_rng(0), len(u) - len(past.z)
    mean, cov = _last_window(past)
    laws = (cov, ()), (np.linalg.inv(dynamics.P), (steps,)), (dynamics.noise_covariance, (steps,))
    draws = (normal_draws(rng, law, PATHS, *shape) for law, shape in laws)
    windows, shocks, noise = (np.concatenate([M, -M]) for M in draws)
    whole = Recordings.of(pd.RangeIndex(len(u)))
    drifts = whole.lagged(u, range(dynamics.lags + 1))[-steps:] @ dynamics.B.T
    observed = np.pad(past.z, ((dynamics.lags, 0), (0, 0)), constant_values=np.nan)[
        -dynamics.lags :
    ]
    paths = dynamics.run(mean + windows, observed, drifts + shocks, noise)
    return paths.mean(0), paths.var(0)


def forecast_table(graphs: Fields, steps: int, inputs: Any, data: Any = None) -> Band:
    checks.check_count("steps", steps)
    future = _future_inputs(graphs, steps, inputs)
    series = standardised(graphs, data)
    index, past, scaling = series.index, series.last_recording(), graphs._scaling
    times = graphs._reading.following(past.index.get_level_values(-1), steps)
    clock: Clock = series.clock.continued(times)
    offsets, input_offsets = scaling.offsets(clock)
    if series.clock.subjects[-1] < 0:
        level = new_subjects.predicted(graphs, series).last_level
        past, offsets = past._replace(z=past.z - widened(level, past.z.shape[1])), offsets + level
    u = np.vstack([past.u, scaling.standardised_inputs(future, input_offsets)])
    if past.dynamics.nonlinear.coefficients.size:
        means, variances = _by_simulation(past, u)
    else:
        _, _, means, covs, _ = past.extended(u).infer(kalman_filter)
        means, variances = means[-steps:], _variances(covs[-steps:])
    if index.nlevels > 1:
        keys = [[key] * steps for key in index[-1][:-1]]
        times = pd.MultiIndex.from_arrays([*keys, times], names=index.names)
    return _band(graphs, offsets, means, variances, times)


def predict(graphs: Fields, data: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each row's mean given the rows before it, and the table itself."""
    series = standardised(graphs, data, causal=True)
    means, covs, *_ = new_subjects.predicted(graphs, series)
    values, _ = graphs._measurement.back(graphs.names, series.values.to_numpy())
    predicted = _band(graphs, series.offsets, means, _variances(covs), series.index).mean
    return predicted, pd.DataFrame(values, series.index, graphs.names)


def score(graphs: Fields, data: Any) -> float:
    """The mean log-density of a row, in the data's units, with every scale at one."""
    series, columns = standardised(graphs, data, causal=True), graphs._scaling.columns
    if not (seen := ~np.isnan(series.z[:, : series.variables])).any():
        raise ValueError("data has no value in any column that was fitted")
    nll = new_subjects.predicted(graphs, series).nll
    nll -= graphs._measurement.log_jacobian(graphs.names, series.values.to_numpy())
    return float(-(nll + seen.sum(0) @ np.log(columns.scales[columns.fitted])) / seen.any(1).sum())
