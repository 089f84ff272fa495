"""The eigenbases in which the two smooth prox operators act entry by entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dglasso_jax._linalg import Scalar, Square, epsilon, outer, symmetrize


class Spectrum(NamedTuple):
    """The linear map `X -> U (values * (U' X V)) V'` on matrices."""

    U: Square
    V: Square
    values: Square

    def rotate(self, X: Float[Array, "... Nx Nx"]) -> Float[Array, "... Nx Nx"]:
        return self.U.T @ X @ self.V

    def dual_norm(self, G: Square) -> Scalar:
        """The size of a gradient, when this map is the Hessian: that of its Newton step."""
        return jnp.sqrt((jnp.square(self.rotate(G)) / self.values).sum())


def quadratic_spectrum(P: Square, Phi: Square) -> Spectrum:
    """The spectrum of `X -> P X Phi`."""
    (U, V), values = lax.linalg.eigh(jnp.stack([P, Phi]), symmetrize_input=False)
    # An eigenvalue below rounding error can come out negative.
    p, phi = jnp.maximum(values, epsilon(P) * values[:, -1:])
    return Spectrum(U, V, outer(p, phi))


def quadratic_prox(W: Square, gamma: Scalar, hessian: Spectrum) -> Square:
    """The `Z` with `Z + gamma hessian(Z) = W`."""
    return hessian.U @ (hessian.rotate(W) / (1 + gamma * hessian.values)) @ hessian.V.T


def log_det_prox(W: Square, gamma: Scalar) -> tuple[Square, Spectrum]:
    """The positive definite `Z` with `Z - gamma inv(Z) = W`, and the Hessian of `-log det`."""
    U, w = lax.linalg.eigh(W, symmetrize_input=False)
    larger = 0.5 * (jnp.abs(w) + jnp.sqrt(w * w + 4 * gamma))
    z = jnp.where(w > 0, larger, gamma / larger)  # the textbook root cancels for negative w
    return symmetrize((U * z) @ U.T), Spectrum(U, U, 1 / outer(z, z))
