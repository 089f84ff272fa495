"""The part of an E-step that stays fixed while `A`, `B`, `P` and a diagonal `R` move."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._linalg import Scalar, Square, diagonal, epsilon, log_det, whitener
from dglasso_jax.ssm.filtering import mask_covariance
from dglasso_jax.ssm.model import Model, dense_observation, time_varying
from dglasso_jax.ssm.series import Layout, Series, Starts

Variances = Float[Array, " Ny"]


class Data(NamedTuple):
    """A series whose correlated noise has been whitened.

    Time is the last axis: products with a long row are the fastest on a CPU.
    """

    y: Float[Array, "Ny K"]  # zero in the gaps
    seen: Float[Array, "Ny K"] | None  # None if every step is alike, so that none need be scanned
    u: Float[Array, "Nu K"]
    starts: Starts | None
    rows: Scalar  # K
    counts: Float[Array, " Ny"]  # of the seen entries
    H: Float[Array, "*K Ny Nx"] | None
    mu0: Float[Array, " Nx"]
    prior_precision: Square
    constant: Scalar  # the part of twice the nll that no parameter changes


def needs_scan(model: Model, series: Series, layout: Layout) -> bool:
    irregular = layout.gaps or series.starts is not None or bool(time_varying(model))
    return irregular or len(series.y) < model.lags


def gather(model: Model, series: Series, layout: Layout) -> tuple[Data, Variances]:
    """The fixed part of the problem, and the diagonal `R` that goes with it."""
    y, u, starts = series
    (K, ny), dtype = y.shape, y.dtype
    seen = ~jnp.isnan(y) if layout.gaps else jnp.ones(y.shape, bool)
    y = jnp.where(seen, y, 0)
    counts = seen.sum(0, dtype=dtype) if layout.gaps else jnp.full(ny, K, dtype)
    W0 = whitener(model.Sigma0)
    recordings = 1 if starts is None else starts.sum(dtype=dtype)
    constant = counts.sum() * math.log(2 * math.pi) - recordings * model.lags * log_det(W0)
    H, R = model.H, model.R
    if R.ndim > 1:
        H, R = dense_observation(model)
        if layout.gaps:
            R = jnp.vectorize(mask_covariance, signature="(n,n),(n)->(n,n)")(R, seen)
        W = whitener(R)
        constant -= jnp.broadcast_to(log_det(W), K).sum()
        y, H, R = jnp.matvec(W, y), W @ H, jnp.ones_like(counts)
    mask = seen.T.astype(dtype) if needs_scan(model, series, layout) else None
    inputs = jnp.zeros((0, K), dtype) if u is None else u.T
    rows = jnp.asarray(K, dtype)
    return Data(y.T, mask, inputs, starts, rows, counts, H, model.mu0, W0.T @ W0, constant), R


def without_zeros(R: Variances, P: Square, H: Array | None) -> Variances:
    """`R` with a stand-in for each zero, so that it can be inverted.

    Where a state is observed directly, a variance of `eps^2` times its noise's gives the limit to
    rounding error, since a Cholesky factor is as accurate with one huge diagonal entry as without.
    That fails for a mixture of states, which is handled in covariance form instead.
    """
    return jnp.where(R == 0, epsilon(P) ** 2 / diagonal(P) if H is None else 1, R)


def apply(H: Float[Array, "*K M N"] | None, x: Float[Array, "N K"]) -> Float[Array, "M K"]:
    """`H_k x_k` for every k."""
    if H is None:
        return x
    return H @ x if H.ndim == 2 else jnp.matvec(H, x.T).T


def observed_information(H: Float[Array, "Ny Nx"] | None, weights: Float[Array, " Ny"]) -> Square:
    """`H' diag(weights) H`."""
    return (
        jnp.eye(len(weights), dtype=weights.dtype) * weights if H is None else (H.T * weights) @ H
    )
