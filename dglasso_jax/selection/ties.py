"""The ties of `P`: each state's noise regressed on its neighbours', and a threshold on the result.

This is neighbourhood selection (Meinshausen and Buhlmann, 2006), by subsets. It needs no inverse
of the whole covariance, so it also works with fewer rows than variables.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dglasso_jax._support.linalg import Scalar, Square, diagonal, symmetrize
from dglasso_jax.native import Use
from dglasso_jax.selection import criterion
from dglasso_jax.selection.criterion import ThresholdPath
from dglasso_jax.selection.p_values import normal_scores
from dglasso_jax.selection.quadratic import heteroscedasticity, leverage
from dglasso_jax.selection.stepwise import Regression, subsets

Mask = Bool[Array, "Nx Nx"]

LEVELS = 8
# A tie costs this share of a parameter, since true ties are typically weaker than true arrows.
TIE_PRICE = 0.6


class Ties(NamedTuple):
    support: Mask
    scores: Square
    paths: dict[str, ThresholdPath]


def tie_scores(
    Pi: Square,
    shocks: Float[Array, "K Nx"],
    rows: Scalar,
    share: Square,
    weights: Square,
    kernels: Use,
) -> Square:
    """Each pair in standard errors, given the neighbours of one end; the mean over both ends.

    `share` is how much of the information on each pair noise and gaps leave.
    """
    n, eye = len(Pi), np.eye(len(Pi), dtype=bool)
    prices = jnp.where(weights == 0, -1, (2 + 2 * math.log(n)) * weights / share)
    regression = Regression(Pi, Pi, diagonal(Pi), rows)
    found = subsets(regression, jnp.where(eye, jnp.inf, prices), jnp.zeros_like(Pi), kernels)
    residuals = shocks - shocks @ (found.values * found.support).T
    uneven = symmetrize(heteroscedasticity(leverage(shocks), residuals, rows))
    t = symmetrize(found.values / found.errors) * jnp.sqrt(share / uneven)
    scores = jnp.where(eye, jnp.sqrt(share * rows / 2), jnp.abs(t))
    return jnp.where(jnp.isfinite(scores) & jnp.isfinite(weights), scores, 0)


def threshold(z: Square, group: Mask, rows: Scalar) -> tuple[Mask, ThresholdPath]:
    """The pairs of `group` above the best level. Dropping one raises the deviance by its `z^2`."""
    # From a level at which chance gives each variable about two ties, to one that it cannot reach.
    low = max(1.2, NormalDist().inv_cdf(1 - 1 / max(len(z), 2)))
    high = jnp.sqrt(8 + jnp.log(rows) + 4 * math.log(len(z)))
    levels = low * (high / low) ** np.linspace(0, 1, LEVELS, dtype=rows.dtype)
    kept = group & (z > levels[:, None, None])
    deviance = jnp.where(group & ~kept, jnp.square(z), 0).sum((1, 2))
    counts = kept.sum((1, 2), dtype=rows.dtype)
    cost = counts * jnp.maximum(2, TIE_PRICE * criterion.parameter_price(rows))
    cost += criterion.naming_cost(counts, group.sum(dtype=rows.dtype))
    best, path = criterion.best_level(levels, deviance + cost, counts)
    return kept[best], path


def choose_ties(scores: Square, rows: Scalar, weights: Square, linked: Mask) -> Ties:
    """The pairs that `A` links have a threshold of their own.

    If the two graphs overlap, that group is crowded, and weak ties in it are kept.
    """
    open_ = jnp.triu((weights > 0) & jnp.isfinite(weights), 1)
    z = normal_scores(scores, rows) / jnp.sqrt(jnp.where(open_, weights, 1))
    apart, unlinked_path = threshold(z, open_ & ~linked, rows)
    together, linked_path = threshold(z, open_ & linked, rows)
    upper = apart | together
    paths = {"P, unlinked pairs": unlinked_path, "P, linked pairs": linked_path}
    return Ties(upper | upper.T | (weights == 0), scores, paths)
