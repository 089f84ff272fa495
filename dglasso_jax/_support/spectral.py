"""The eigenbases in which the two smooth prox operators act entry by entry."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._support.decompositions import eigh
from dglasso_jax._support.linalg import Scalar, Square, Wide, epsilon, outer, symmetrize


class Spectrum(NamedTuple):
    """The linear map `X -> U (values * (U' X V)) V'` on matrices."""

    U: Square
    V: Float[Array, "D D"]
    values: Wide

    def rotate(self, X: Float[Array, "... Nx D"]) -> Float[Array, "... Nx D"]:
        return self.U.T @ X @ self.V

    def dual_norm(self, G: Wide) -> Scalar:
        """The size of a gradient, when this map is the Hessian: that of its Newton step."""
        return jnp.sqrt((jnp.square(self.rotate(G)) / self.values).sum())


def quadratic_spectrum(P: Square, Phi: Float[Array, "D D"]) -> Spectrum:
    """The spectrum of `X -> P X Phi`."""
    U, p = eigh(P)
    V, phi = eigh(Phi)
    # An eigenvalue below rounding error can come out negative.
    p, phi = (jnp.maximum(values, epsilon(P) * values[-1]) for values in (p, phi))
    return Spectrum(U, V, outer(p, phi))


def quadratic_prox(W: Wide, gamma: Scalar, hessian: Spectrum) -> Wide:
    """The `Z` with `Z + gamma hessian(Z) = W`."""
    return hessian.U @ (hessian.rotate(W) / (1 + gamma * hessian.values)) @ hessian.V.T


def log_det_prox(W: Square, gamma: Scalar) -> tuple[Square, Spectrum]:
    """The positive definite `Z` with `Z - gamma inv(Z) = W`, and the Hessian of `-log det`."""
    U, w = eigh(W)
    larger = 0.5 * (jnp.abs(w) + jnp.sqrt(w * w + 4 * gamma))
    z = jnp.where(w > 0, larger, gamma / larger)  # the textbook root cancels for negative w
    return symmetrize((U * z) @ U.T), Spectrum(U, U, 1 / outer(z, z))
