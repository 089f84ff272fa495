"""The moments of every state given the whole series."""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support.batching import shard_by_shard
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.linalg import symmetrize
from dglasso_jax.ssm.data import gather
from dglasso_jax.ssm.model import Model, coefficients
from dglasso_jax.ssm.series import Layout, Series, bind
from dglasso_jax.ssm.sweep import step_forward, sweep_back
from dglasso_jax.ssm.window import Gaussian, slide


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


def _sweep(model: Model, series: Series, layout: Layout) -> Smoothed:
    data, R = gather(model, series, layout)
    chain = sweep_back(data, coefficients(model), symmetrize(model.P), R, layout.exact_mixtures)

    def step(window: Gaussian, inputs: tuple) -> tuple[Gaussian, tuple]:
        window, x, cross = step_forward(window, *inputs)
        return slide(window, x, cross), (x.mean, symmetrize(x.cov), cross)

    _, (means, covs, cross) = lax.scan(step, chain.first, (chain.transitions, chain.restarts))
    return Smoothed(means, covs, cross, *chain.first)


@compiled("layout")
def _smooth(model: Model, series: Series, layout: Layout) -> Smoothed:
    return shard_by_shard(_sweep, model, series, layout=layout)


def rts_smoother(
    model: Model,
    y: ArrayLike,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    missing: bool | None = None,
) -> Smoothed:
    """The Rauch-Tung-Striebel smoother's moments. Arguments as for `kalman_filter`.

    They come from a sweep back and one forward, since the textbook recursion inverts a predicted
    covariance that exact observations and several lags make singular.
    """
    return _smooth(*bind(model, y, u, starts, missing, scans=True))
