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

    Args:
        W: The point.
        gamma: A scalar, or an array of the shape of `W`. An infinite entry gives zero.

    Returns:
        The `Z` that minimises `f(Z) + |Z - W|^2 / 2`.

    Examples:
        >>> dg.prox.l1(np.array([3.0, -0.5]), 1.0).tolist()
        [2.0, 0.0]
    """
    return W - jnp.clip(W, jnp.negative(gamma), gamma)


@compiled()
def quadratic(W: Square, gamma: ArrayLike, P: Square, Phi: Square, Delta: Square) -> Square:
    """The prox of `f(Z) = gamma tr(P (Z Phi Z' - Delta Z' - Z Delta'))`.

    It solves `Z + 2 gamma P Z Phi = W + 2 gamma P Delta`, for positive definite `P` and `Phi`.

    Args:
        W: The point.
        gamma: A positive scalar.
        P: The precision of the state noise.
        Phi: The second moment of the regressors.
        Delta: That of the states with the regressors.

    Returns:
        The `Z` that minimises `f(Z) + |Z - W|^2 / 2`.

    References:
        Chouzenoux and Elvira (2024).

    Examples:
        >>> eye = np.eye(2)
        >>> bool(np.allclose(dg.prox.quadratic(eye, 0.5, eye, eye, 3 * eye), 2 * eye))
        True
    """
    step = jnp.multiply(2, gamma)
    return quadratic_prox(W + step * (P @ Delta), step, quadratic_spectrum(P, Phi))


@compiled()
def log_det(W: Square, gamma: ArrayLike, Pi: Square) -> Square:
    """The prox of `f(Z) = gamma (tr(Z Pi) - log det Z)` over symmetric `Z`: positive definite.

    Args:
        W: The point.
        gamma: A positive scalar.
        Pi: The second moment of the state noise.

    Returns:
        The `Z` that minimises `f(Z) + |Z - W|^2 / 2`.

    References:
        Chouzenoux and Elvira (2024).

    Examples:
        >>> bool(np.allclose(dg.prox.log_det(np.eye(2), 1.0, np.eye(2)), np.eye(2)))
        True
    """
    return log_det_prox(symmetrize(W - gamma * Pi), jnp.asarray(gamma))[0]
