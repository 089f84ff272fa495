"""The Kalman filter, and the likelihood that it yields."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from dglasso_jax._support.batching import shard_by_shard
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.control import choose
from dglasso_jax._support.linalg import (
    Scalar,
    Square,
    identity_like,
    log_det,
    outer,
    symmetrize,
    whitener,
    widen,
)
from dglasso_jax.ssm.model import Model, dense_observation, time_varying
from dglasso_jax.ssm.series import Layout, Series, bind
from dglasso_jax.ssm.window import Gaussian, repeated, slide


class Filtered(NamedTuple):
    """Moments of `x_k` given `y_1..y_k`, and of `y_k` given `y_1..y_{k-1}`. Row 0 is `k = 1`."""

    means: Float[Array, "K Nx"]
    covs: Float[Array, "K Nx Nx"]
    obs_means: Float[Array, "K Ny"]
    obs_covs: Float[Array, "K Ny Ny"]
    nll: Scalar


def mask_covariance(S: Float[Array, "Ny Ny"], seen: Bool[Array, " Ny"]) -> Float[Array, "Ny Ny"]:
    """Make the unseen entries independent with unit variance, so that they carry no weight."""
    return jnp.where(outer(seen, seen), S, identity_like(S))


def predict(
    window: Gaussian, A: Float[Array, "Nx p*Nx"], drift: Float[Array, " Nx"] | float, Q: Square
) -> Gaussian:
    """The law of the window that begins with `A window + drift + q`."""
    cross = A @ window.cov
    return slide(window, Gaussian(A @ window.mean + drift, symmetrize(cross @ A.T + Q)), cross)


def update(
    x: Gaussian,
    H: Float[Array, "Ny N"],
    R: Float[Array, "Ny Ny"],
    y: Float[Array, " Ny"],
    seen: Bool[Array, " Ny"],
) -> tuple[Gaussian, Gaussian, Scalar]:
    """Condition `x` on the seen entries of `y`. Also the law of `y`, and their `-log` density."""
    expected = Gaussian(H @ x.mean, symmetrize(H @ x.cov @ H.T + R))
    # The NaN goes before any arithmetic touches it, which keeps gradients finite.
    innovation = jnp.where(seen, y, expected.mean) - expected.mean
    H = jnp.where(seen[:, None], H, 0)
    W = whitener(mask_covariance(expected.cov, seen))
    gain = (W @ (H @ x.cov)).T @ W
    # Joseph's form is a sum of positive terms, so it survives a diffuse prior and a tiny R.
    keep = identity_like(x.cov) - gain @ H
    cov = symmetrize(keep @ x.cov @ keep.T + gain @ R @ gain.T)
    constant = seen.sum(dtype=y.dtype) * math.log(2 * math.pi)
    nll = 0.5 * (constant - log_det(W) + jnp.square(W @ innovation).sum())
    return Gaussian(x.mean + gain @ innovation, cov), expected, nll


def scan_filter(
    model: Model, series: Series, gaps: bool, first: Gaussian | None = None
) -> tuple[Gaussian, Filtered]:
    """Filter from the window `first`, by default the prior. Returns the last window too."""
    (n, width), Q = model.A.shape, model.Q
    H, R = dense_observation(model)
    prior = Gaussian(
        jnp.tile(model.mu0, model.lags), repeated(symmetrize(model.Sigma0), model.lags)
    )

    def step(window: Gaussian, inputs: tuple[Series, dict]) -> tuple[Gaussian, Filtered]:
        (y, u, start), now = inputs
        if start is not None:
            window = choose(start, prior, window)
        seen = ~jnp.isnan(y) if gaps else jnp.ones(y.shape, bool)
        drift = 0.0 if u is None or model.B is None else model.B @ u
        window = predict(window, model.A, drift, Q)
        window, expected, nll = update(
            window, widen(now.get("H", H), width), symmetrize(now.get("R", R)), y, seen
        )
        return window, Filtered(window.mean[:n], window.cov[:n, :n], *expected, nll)

    last, steps = lax.scan(step, first or prior, (series, time_varying(model)))
    return last, steps._replace(nll=steps.nll.sum())


@compiled("layout")
def run_filter(model: Model, series: Series, layout: Layout) -> Filtered:
    return shard_by_shard(scan_filter, model, series, gaps=layout.gaps)[1]


def kalman_filter(
    model: Model,
    y: ArrayLike,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    missing: bool | None = None,
) -> Filtered:
    """Filter a series.

    Args:
        y: The observations, `(K, Ny)`; NaN marks a missing entry.
        u: The inputs, `(K, Nu)`, if the model has a `B`. Row k acts on `x_k`.
        starts: `(K,)` booleans, True on the first row of each recording.
        missing: Whether `y` has gaps. `None` looks at a concrete `y` and assumes that a traced one
            has none; a traced NaN then spreads to the result.
    """
    return run_filter(*bind(model, y, u, starts, missing, scans=True))


@compiled("layout")
def _nll(model: Model, series: Series, layout: Layout) -> Scalar:
    return run_filter(model, series, layout).nll


def neg_log_likelihood(
    model: Model,
    y: ArrayLike,
    *,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    missing: bool | None = None,
) -> Scalar:
    """`-log p(y)`, summed over time with its constants. Arguments as for `kalman_filter`.

    It is differentiable in the model, `y` and `u`.
    """
    return _nll(*bind(model, y, u, starts, missing))
