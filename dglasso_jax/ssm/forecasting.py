"""The law of the observations that follow a series."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._checks import check_count, check_scan_size
from dglasso_jax._compile import compiled
from dglasso_jax.ssm.filtering import run_filter
from dglasso_jax.ssm.model import Model, Series, as_series, bind, replace, time_varying


class Forecast(NamedTuple):
    """Moments of `y_{K+1}..y_{K+steps}` given `y_1..y_K`, observation noise included."""

    means: Float[Array, "steps Ny"]
    covs: Float[Array, "steps Ny Ny"]


def forecast(model: Model, y: ArrayLike, steps: int, *, missing: bool | None = None) -> Forecast:
    """Forecast the `steps` observations after `y`. See `kalman_filter` for `missing`.

    A time-varying `H` or `R` either covers all `K + steps` times, or covers `K` and keeps its
    last value from there on.
    """
    check_count("steps", steps)
    K, ny = as_series(y).shape
    check_scan_size(K + steps, ny)
    varying = time_varying(model)
    future = {name: M[K:] for name, M in varying.items() if len(M) == K + steps}
    past = replace(model, **{name: varying[name][:K] for name in future}) if future else model
    past, series, gaps = bind(past, y, missing)
    return _forecast(past, series, future, steps, gaps)


@compiled("steps", "missing")
def _forecast(
    model: Model, y: Series, future: dict[str, Array], steps: int, missing: bool
) -> Forecast:
    filtered = run_filter(model, y, missing)
    ahead = {
        name: future.get(name, jnp.repeat(M[-1:], steps, axis=0))
        for name, M in time_varying(model).items()
    }
    model = replace(model, mu0=filtered.means[-1], Sigma0=filtered.covs[-1], **ahead)
    unseen = run_filter(model, jnp.full((steps, y.shape[1]), jnp.nan, y.dtype), True)
    return Forecast(unseen.obs_means, unseen.obs_covs)
