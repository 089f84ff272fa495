"""Proximity operators: `prox_f(W)` is the `Z` that minimises `f(Z) + |Z - W|^2 / 2`."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.linalg import Square, symmetrize
from dglasso_jax._support.spectral import log_det_prox, quadratic_prox, quadratic_spectrum

__all__ = ["l1", "log_det", "quadratic"]


@compiled()
def l1(W: Float[Array, "..."], gamma: ArrayLike) -> Float[Array, "..."]:
    """Soft thresholding: the prox of `f(Z) = sum(gamma * abs(Z))`.

    `gamma` is a scalar or has the shape of `W`; an infinite entry gives zero.
    """
    return W - jnp.clip(W, jnp.negative(gamma), gamma)


@compiled()
def quadratic(W: Square, gamma: ArrayLike, P: Square, Phi: Square, Delta: Square) -> Square:
    """The prox of `f(Z) = gamma tr(P (Z Phi Z' - Delta Z' - Z Delta'))`.

    It solves `Z + 2 gamma P Z Phi = W + 2 gamma P Delta`, for positive definite `P` and `Phi`.
    """
    step = jnp.multiply(2, gamma)
    return quadratic_prox(W + step * (P @ Delta), step, quadratic_spectrum(P, Phi))


@compiled()
def log_det(W: Square, gamma: ArrayLike, Pi: Square) -> Square:
    """The prox of `f(Z) = gamma (tr(Z Pi) - log det Z)` over symmetric `Z`: positive definite."""
    return log_det_prox(symmetrize(W - gamma * Pi), jnp.asarray(gamma))[0]
