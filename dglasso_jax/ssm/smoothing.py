"""The moments of every state given the whole series."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support.batching import shard_by_shard
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.linalg import symmetrize
from dglasso_jax.ssm.data import gather
from dglasso_jax.ssm.model import Model, coefficients
from dglasso_jax.ssm.moments import e_step_by_row
from dglasso_jax.ssm.series import Layout, Series, bind, refuse_hidden_gaps


class Smoothed(NamedTuple):
    """Moments of the states given all of `y`. Row 0 is `k = 1`.

    `cross_covs` holds `Cov(x_k, [x_{k-1}, .., x_{k-p}])`, laid out like `A`. `initial_mean` and
    `initial_cov` belong to `[x_0, .., x_{1-p}]`, the states before the first recording.
    """

    means: Float[Array, "K Nx"]
    covs: Float[Array, "K Nx Nx"]
    cross_covs: Float[Array, "K Nx p*Nx"]
    initial_mean: Float[Array, " p*Nx"]
    initial_cov: Float[Array, "p*Nx p*Nx"]


def _marginals(model: Model, series: Series, layout: Layout) -> Smoothed:
    model = refuse_hidden_gaps(model, series, layout)
    (data, R), P = gather(model, series, layout), symmetrize(model.P)
    _, found = e_step_by_row(data, coefficients(model), P, R, layout, windows=False)
    return Smoothed(*found[:3], found.window_means[0], found.window_covs[0])


@compiled("layout")
def _smooth(model: Model, series: Series, layout: Layout) -> Smoothed:
    return shard_by_shard(_marginals, model, series, layout=layout)


def rts_smoother(
    model: Model,
    y: ArrayLike,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    missing: bool | None = None,
    native: bool = True,
) -> Smoothed:
    """The Rauch-Tung-Striebel smoother's moments. Arguments as for `kalman_filter`.

    They come from a pass back and one forward, since the textbook recursion inverts a predicted
    covariance that exact observations and several lags make singular.
    """
    return _smooth(*bind(model, y, u, starts, missing, scales=scales, scans=True, native=native))
