"""The set of matrices `[A_1 .. A_p]` whose lags' spectral norms sum to at most a bound."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support.decompositions import eigh
from dglasso_jax._support.linalg import Scalar, epsilon

Lags = Float[Array, "Nx p*Nx"]

MAX_ITERATIONS = 2000


def _singular(
    A: Lags,
) -> tuple[Float[Array, "p Nx Nx"], Float[Array, "p Nx Nx"], Float[Array, "p Nx"]]:
    """Each lag, its right singular vectors, and its singular values in rising order."""
    lags = A.reshape(len(A), -1, len(A)).swapaxes(0, 1)
    vectors, squares = eigh(lags.mT @ lags)
    return lags, vectors, jnp.sqrt(jnp.maximum(squares, 0))


def sum_of_norms(A: Lags) -> Scalar:
    return _singular(A)[2][:, -1].sum()


def shrunk_into(A: Lags, bound: ArrayLike) -> Lags:
    """`A` scaled down into the set, which keeps its zeros."""
    return A * jnp.minimum(bound / sum_of_norms(A), 1).astype(A.dtype)


def _caps(values: Float[Array, "p Nx"], bound: Scalar) -> Float[Array, " p"]:
    """A cap on each lag's singular values. They sum to `bound`, and all cut off the same total."""
    falling, counts = values[:, ::-1], jnp.arange(1, values.shape[1] + 1, dtype=values.dtype)
    totals = falling.cumsum(1)

    def caps(cut: Array) -> Array:
        return jnp.maximum(((totals - cut[..., None, None]) / counts).max(-1), 0)

    # Their sum is linear between the cuts at which a cap meets a singular value or zero.
    corners = jnp.sort(jnp.append(totals - counts * falling, totals[:, -1]))[::-1]
    return caps(jnp.interp(bound, caps(corners).sum(-1), corners))


def project(A: Lags, bound: ArrayLike) -> Lags:
    """The nearest matrix in the set."""
    lags, vectors, values = _singular(A)
    caps = _caps(values, jnp.asarray(bound, A.dtype))[:, None]
    excess = jnp.where(values > caps, 1 - caps / values, 0)
    return A - (lags @ (vectors * excess[:, None]) @ vectors.mT).swapaxes(0, 1).reshape(A.shape)


def prox_in_ball(prox: Callable[[Lags], Lags], X: Lags, bound: ArrayLike) -> Lags:
    """That of a convex function plus the set's indicator, from the function's own `prox`.

    It is Dykstra's iteration (Bauschke and Combettes, 2008), and ends with that prox, so that its
    zeros are exact.
    """

    def step(now: tuple) -> tuple:
        Z = prox(X - now[0])
        inside = project(now[0] + Z, bound)
        return now[0] + Z - inside, Z, jnp.abs(Z - inside).max(), now[3] + 1

    def unfinished(now: tuple) -> Array:
        return (now[2] > 16 * epsilon(X) * jnp.abs(X).max()) & (now[3] < MAX_ITERATIONS)

    first = jnp.zeros_like(X), X, jnp.asarray(jnp.inf, X.dtype), 0
    return shrunk_into(lax.while_loop(unfinished, step, first)[1], bound)
