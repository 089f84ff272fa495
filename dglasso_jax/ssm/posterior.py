"""What the two E-step solvers return."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._linalg import Scalar, Square, diagonal


class Posterior(NamedTuple):
    """The law of `x_0..x_K` given `y`, with covariances summed over `k = 1..K`.

    Time is the last axis of `means`: products with a long row are the fastest on a CPU.
    """

    means: Float[Array, "Nx K+1"]
    earlier: Square  # sum of Cov(x_{k-1})
    later: Square  # sum of Cov(x_k)
    cross: Square  # sum of Cov(x_k, x_{k-1})
    log_det: Scalar  # of the joint precision


def observed_variances(H: Float[Array, "Ny Nx"] | None, cov: Square) -> Float[Array, "parts Ny"]:
    """The variance of each entry of `H x` and, unless `H` is the identity, the sum of its terms'.

    Where the second far exceeds the first, `H` pins down some mixtures of the states and not
    others, and the sum `P + H' inv(R) H` loses that many digits of `P`.
    """
    if H is None:
        return diagonal(cov)[None]
    return jnp.stack([(H @ cov * H).sum(1), jnp.square(H) @ diagonal(cov)])
