"""What the E-step's solvers return."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._support.linalg import Scalar, Square, diagonal


class Marginals(NamedTuple):
    """The moments of each `x_k` and of the window `z_k` before it, given `y`."""

    means: Float[Array, "K Nx"]
    covs: Float[Array, "K Nx Nx"]
    cross_covs: Float[Array, "K Nx p*Nx"]
    window_means: Float[Array, "K p*Nx"]  # these two may stop after the first row
    window_covs: Float[Array, "K p*Nx p*Nx"]


class Posterior(NamedTuple):
    """The law of each `x_k` and of the window `z_k` before it, given `y`.

    The covariances are summed over `k = 1..K`, each divided by `s_k^2`.
    """

    before: Float[Array, "p*Nx K"]  # the means of z_k
    after: Float[Array, "Nx K"]  # the means of x_k
    earlier: Float[Array, "p*Nx p*Nx"]  # Cov(z_k)
    later: Square  # Cov(x_k)
    cross: Float[Array, "Nx p*Nx"]  # Cov(x_k, z_k)
    observed: Float[Array, "parts Ny"]  # observed_variances, over the seen entries
    log_det: Scalar  # of the joint precision
    marginals: Marginals | None = None


def observed_variances(H: Float[Array, "Ny Nx"] | None, cov: Square) -> Float[Array, "parts Ny"]:
    """The variance of each entry of `H x` and, unless `H` is the identity, the sum of its terms'.

    Where the second far exceeds the first, `H` pins down some mixtures of the states and not
    others, and the sum `P + H' inv(R) H` loses that many digits of `P`.
    """
    if H is None:
        return diagonal(cov)[None]
    return jnp.stack([(H @ cov * H).sum(1), jnp.square(H) @ diagonal(cov)])
