"""The Rauch-Tung-Striebel smoother."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._compile import compiled
from dglasso_jax._linalg import Square, cholesky, identity_like, symmetrize
from dglasso_jax.ssm.filtering import Gaussian, propagate, run_filter
from dglasso_jax.ssm.model import Model, Series, bind


class Smoothed(NamedTuple):
    """Moments of the states given all of `y`. Row 0 is `k = 1`.

    `cross_covs` holds `Cov(x_k, x_{k-1})`; `initial_mean` and `initial_cov` belong to `x_0`.
    """

    means: Float[Array, "K Nx"]
    covs: Float[Array, "K Nx Nx"]
    cross_covs: Float[Array, "K Nx Nx"]
    initial_mean: Float[Array, " Nx"]
    initial_cov: Square


def smooth_step(x: Gaussian, later: Gaussian, A: Square, Q: Square) -> tuple[Gaussian, Square]:
    """Smooth the filtered `x` with its smoothed successor; also their cross-covariance."""
    predicted = propagate(x, A, Q)
    G = cho_solve((cholesky(predicted.cov), True), A @ x.cov).T
    # Equal to x.cov + G (later.cov - predicted.cov) G', without the subtraction.
    keep = identity_like(A) - G @ A
    cov = symmetrize(keep @ x.cov @ keep.T + G @ (Q + later.cov) @ G.T)
    return Gaussian(x.mean + G @ (later.mean - predicted.mean), cov), later.cov @ G.T


@compiled("missing")
def _smooth(model: Model, y: Series, missing: bool) -> Smoothed:
    Q = model.Q
    filtered = run_filter(model, y, missing)
    earlier = Gaussian(
        jnp.concatenate([model.mu0[None], filtered.means[:-1]]),
        jnp.concatenate([model.Sigma0[None], filtered.covs[:-1]]),
    )

    def step(later: Gaussian, x: Gaussian) -> tuple[Gaussian, tuple[Gaussian, Square]]:
        x, cross = smooth_step(x, later, model.A, Q)
        return x, (later, cross)

    last = Gaussian(filtered.means[-1], filtered.covs[-1])
    initial, steps = lax.scan(step, last, earlier, reverse=True)
    states, cross = steps
    return Smoothed(states.mean, states.cov, cross, initial.mean, initial.cov)


def rts_smoother(model: Model, y: ArrayLike, *, missing: bool | None = None) -> Smoothed:
    """Smooth the `(K, Ny)` series `y`. See `kalman_filter` for `missing`."""
    return _smooth(*bind(model, y, missing, scans=True))
