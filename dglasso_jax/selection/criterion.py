"""The thresholds that a path tries, and how it ranks the graphs that they give."""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.linalg import Scalar

LEVELS = 8
LEAST_LEVEL = 1.2


class Sweep(NamedTuple):
    """The criterion and the number of edges at each level, and the level chosen."""

    levels: Float[Array, " levels"]
    criterion: Float[Array, " levels"]
    edges: Int[Array, " levels"]
    chosen: Scalar


def levels(rows: Scalar, targets: int, terms: int) -> Float[Array, " levels"]:
    """Rising thresholds on the scores, up to one that chance alone does not reach.

    The lowest lets chance give each target about two terms.
    """
    low = max(LEAST_LEVEL, NormalDist().inv_cdf(1 - 1 / max(terms, 2)))
    high = jnp.sqrt(8 + jnp.log(rows) + 2 * math.log(targets * terms))
    return low * (high / low) ** np.linspace(0, 1, LEVELS, dtype=rows.dtype)


def edge_prices(rows: Scalar) -> tuple[Scalar, Scalar]:
    """What an edge of `A`, and one of `P`, must take off twice the nll.

    Both grow as BIC's does, but are lower, since `support_cost` adds a price for the search.
    """
    return jnp.maximum(2, 0.6 * jnp.log(rows)), jnp.maximum(2, 0.35 * jnp.log(rows))


def support_cost(
    support: Bool[Array, "... N M"], group: Bool[Array, "... N M"], price: Scalar
) -> Float[Array, "..."]:
    """The price of the edges in `group`, plus twice the log of the ways to choose that many.

    The second term (Chen and Chen, 2008) makes the first edge among many candidates dear, and a
    further one in a crowded group cheap, so that the threshold follows the density.
    """
    count = (support & group).sum((-2, -1), dtype=price.dtype)
    size = jnp.broadcast_to(group.sum((-2, -1), dtype=price.dtype), count.shape)
    all_, chosen, others = gammaln(1 + jnp.stack([size, count, size - count]))
    return price * count + 2 * (all_ - chosen - others)


def best_level(
    levels: Float[Array, " levels"], criterion: Float[Array, " levels"], edges: Array
) -> tuple[Array, Sweep]:
    """The position of the least criterion, and the record of the sweep."""
    best = jnp.argmin(criterion)
    excess = jnp.nan_to_num(criterion - criterion[best])
    return best, Sweep(levels, excess, edges.astype(jnp.int32), levels[best])
