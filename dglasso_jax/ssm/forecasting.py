"""The law of the observations that follow a series."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support.batching import shard_by_shard
from dglasso_jax._support.checks import check_count, check_scan_size
from dglasso_jax._support.compilation import compiled
from dglasso_jax.ssm.filtering import scan_filter
from dglasso_jax.ssm.model import Model, replace, time_varying
from dglasso_jax.ssm.series import Series, as_inputs, as_observations, bind


class Forecast(NamedTuple):
    """Moments of `y_{K+1}..y_{K+steps}` given `y_1..y_K`, observation noise included."""

    means: Float[Array, "steps Ny"]
    covs: Float[Array, "steps Ny Ny"]


def forecast(
    model: Model,
    y: ArrayLike,
    steps: int,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    missing: bool | None = None,
) -> Forecast:
    """Forecast the `steps` observations that follow the last recording in `y`.

    `u` covers all `K + steps` times. A time-varying `H` or `R` either does too, or covers `K` and
    keeps its last value from there on. The other arguments are those of `kalman_filter`.
    """
    check_count("steps", steps)
    K, ny = as_observations(y).shape
    check_scan_size(K + steps, ny)
    inputs = as_inputs(u, K + steps, f"a forecast needs {K + steps}: those of y, and {steps} more")
    past_inputs, future_inputs = (None, None) if inputs is None else (inputs[:K], inputs[K:])
    varying = time_varying(model)
    future = {name: M[K:] for name, M in varying.items() if len(M) == K + steps}
    past = replace(model, **{name: varying[name][:K] for name in future}) if future else model
    past, series, layout = bind(past, y, past_inputs, starts, missing)
    return _forecast(past, series, future, future_inputs, steps=steps, gaps=layout.gaps)


@compiled("steps", "gaps")
def _forecast(*arrays: Any, steps: int, gaps: bool) -> Forecast:
    return shard_by_shard(_filter_ahead, *arrays, steps=steps, gaps=gaps)


def _filter_ahead(
    model: Model,
    series: Series,
    future: dict[str, Array],
    u: Float[Array, "steps Nu"] | None,
    steps: int,
    gaps: bool,
) -> Forecast:
    window, _ = scan_filter(model, series, gaps)
    ahead = {
        name: future.get(name, jnp.repeat(M[-1:], steps, axis=0))
        for name, M in time_varying(model).items()
    }
    dtype = series.y.dtype
    unseen = jnp.full((steps, series.y.shape[1]), jnp.nan, dtype)
    later = Series(unseen, None if u is None else u.astype(dtype), None)
    _, filtered = scan_filter(replace(model, **ahead) if ahead else model, later, True, window)
    return Forecast(filtered.obs_means, filtered.obs_covs)
