"""What the two E-step solvers return."""

from typing import NamedTuple

from jaxtyping import Array, Float

from dglasso_jax._linalg import Scalar, Square


class Posterior(NamedTuple):
    """The law of `x_0..x_K` given `y`, with covariances summed over `k = 1..K`.

    Time is the last axis of `means`: products with a long row are the fastest on a CPU.
    """

    means: Float[Array, "Nx K+1"]
    earlier: Square  # sum of Cov(x_{k-1})
    later: Square  # sum of Cov(x_k)
    cross: Square  # sum of Cov(x_k, x_{k-1})
    log_det: Scalar  # of the joint precision
