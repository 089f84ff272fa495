"""What the penalty search tries, and how it ranks the results."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool

from dglasso_jax._linalg import Scalar, Square
from dglasso_jax.estimation.scores import Estimates

Mask = Bool[Array, "Nx Nx"]

LEVELS = 8
# The steeper the weights, the less the strong edges shrink. At 4 a refit gains nothing more.
STEEPNESS = 4


def levels(K: int, n: int) -> np.ndarray:
    """Thresholds on the scores, up to one that chance alone does not reach."""
    return np.geomspace(1.2, math.sqrt(8 + math.log(K) + 4 * math.log(n)), LEVELS)


def adaptive_penalty(found: Estimates, level: Array) -> Square:
    """The penalty that removes an entry whose score is below `level`, and spares a strong one."""
    scores = jnp.maximum(found.scores, 0.01)
    errors = jnp.where(jnp.isfinite(found.errors) & (found.errors > 0), found.errors, 1)
    return level * (level / scores) ** STEEPNESS / errors


def edge_prices(K: int) -> tuple[float, float]:
    """What an edge of `A`, and one of `P`, must take off twice the nll.

    Both grow as BIC's does, but are lower, since `support_cost` adds a price for the search.
    """
    return max(2, 0.6 * math.log(K)), max(2, 0.35 * math.log(K))


def support_cost(X: Square, group: Mask, price: Array | float) -> Scalar:
    """The price of the edges in `group`, plus twice the log of the ways to choose that many.

    The second term (Chen and Chen, 2008) makes the first edge among many candidates dear, and a
    further one in a crowded group cheap, so that the threshold follows the density.
    """
    size, count = group.sum(dtype=X.dtype), (group & (X != 0)).sum(dtype=X.dtype)
    return price * count + 2 * (gammaln(size + 1) - gammaln(count + 1) - gammaln(size - count + 1))
