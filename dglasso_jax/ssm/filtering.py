"""The Kalman filter, and the likelihood that it yields."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Float

from dglasso_jax._compile import compiled
from dglasso_jax._linalg import Scalar, Square, cholesky, identity_like, log_det, outer, symmetrize
from dglasso_jax.ssm.model import Model, Series, bind, dense_observation, time_varying


class Gaussian(NamedTuple):
    mean: Float[Array, " N"]
    cov: Float[Array, "N N"]


class Filtered(NamedTuple):
    """Moments of `x_k` given `y_1..y_k`, and of `y_k` given `y_1..y_{k-1}`. Row 0 is `k = 1`."""

    means: Float[Array, "K Nx"]
    covs: Float[Array, "K Nx Nx"]
    obs_means: Float[Array, "K Ny"]
    obs_covs: Float[Array, "K Ny Ny"]
    nll: Scalar


def propagate(x: Gaussian, M: Float[Array, "M N"], noise: Float[Array, "M M"]) -> Gaussian:
    """The law of `M x + noise`: both the prediction and the observation equation."""
    return Gaussian(M @ x.mean, symmetrize(M @ x.cov @ M.T + noise))


def mask_covariance(S: Float[Array, "Ny Ny"], seen: Bool[Array, " Ny"]) -> Float[Array, "Ny Ny"]:
    """Make the unseen entries independent with unit variance, so that they carry no weight."""
    return jnp.where(outer(seen, seen), S, identity_like(S))


def update(
    x: Gaussian,
    expected: Gaussian,
    H: Float[Array, "Ny Nx"],
    R: Float[Array, "Ny Ny"],
    y: Float[Array, " Ny"],
    seen: Bool[Array, " Ny"],
) -> tuple[Gaussian, Scalar]:
    """Condition `x` on the seen entries of `y`, and return their negative log-density too."""
    # The NaN goes before any arithmetic touches it, which keeps gradients finite.
    innovation = jnp.where(seen, y, expected.mean) - expected.mean
    H = jnp.where(seen[:, None], H, 0)
    L = cholesky(mask_covariance(expected.cov, seen))
    solved = cho_solve((L, True), jnp.column_stack([H @ x.cov, innovation]))
    gain = solved[:, :-1].T
    # Joseph's form is a sum of positive terms, so it survives a diffuse prior and a tiny R.
    keep = identity_like(x.cov) - gain @ H
    cov = symmetrize(keep @ x.cov @ keep.T + gain @ R @ gain.T)
    constant = seen.sum(dtype=y.dtype) * math.log(2 * math.pi)
    nll = 0.5 * (constant + log_det(L) + innovation @ solved[:, -1])
    return Gaussian(x.mean + gain @ innovation, cov), nll


@compiled("missing")
def run_filter(model: Model, y: Series, missing: bool) -> Filtered:
    Q: Square = model.Q
    H, R = dense_observation(model)

    def step(x: Gaussian, inputs: tuple[Array, dict[str, Array]]) -> tuple[Gaussian, Filtered]:
        y_k, now = inputs
        H_k, R_k = now.get("H", H), now.get("R", R)
        seen = ~jnp.isnan(y_k) if missing else jnp.ones(y_k.shape, bool)
        x = propagate(x, model.A, Q)
        expected = propagate(x, H_k, R_k)
        x, nll = update(x, expected, H_k, R_k, y_k, seen)
        return x, Filtered(x.mean, x.cov, expected.mean, expected.cov, nll)

    _, steps = lax.scan(step, Gaussian(model.mu0, model.Sigma0), (y, time_varying(model)))
    return steps._replace(nll=steps.nll.sum())


def kalman_filter(model: Model, y: ArrayLike, *, missing: bool | None = None) -> Filtered:
    """Filter the `(K, Ny)` series `y`, in which NaN marks a missing entry.

    `missing=None` looks at a concrete `y` and assumes that a traced one has no gaps; a traced
    NaN then spreads to the result. Pass `missing=True` for gaps under `jit` or `vmap`.
    """
    return run_filter(*bind(model, y, missing, scans=True))


@compiled("missing")
def _nll(model: Model, y: Series, missing: bool) -> Scalar:
    return run_filter(model, y, missing).nll


def neg_log_likelihood(model: Model, y: ArrayLike, *, missing: bool | None = None) -> Scalar:
    """`-log p(y)`, summed over time with its constants. Differentiable in the model and `y`."""
    return _nll(*bind(model, y, missing))
