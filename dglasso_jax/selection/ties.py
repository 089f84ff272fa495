"""The ties of `P`: each state's noise regressed on its neighbours', and a threshold on the result.

This is neighbourhood selection (Meinshausen and Buhlmann, 2006), by subsets. It needs no inverse
of the whole covariance, so it also works with fewer rows than variables.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from dglasso_jax._support.linalg import Scalar, Square, diagonal, symmetrize
from dglasso_jax.native import Use
from dglasso_jax.selection import criterion
from dglasso_jax.selection.criterion import Sweep
from dglasso_jax.selection.p_values import normal_scores
from dglasso_jax.selection.quadratic import Regression
from dglasso_jax.selection.stepwise import subsets

Mask = Bool[Array, "Nx Nx"]


class Ties(NamedTuple):
    support: Mask
    scores: Square
    sweeps: dict[str, Sweep]


def tie_scores(Pi: Square, rows: Scalar, share: Square, weights: Square, kernels: Use) -> Square:
    """Each pair in standard errors, given the neighbours of one end; the mean over both ends.

    `share` is how much of the information on each pair noise and gaps leave.
    """
    n, eye = len(Pi), np.eye(len(Pi), dtype=bool)
    prices = jnp.where(weights == 0, -1, (2 + 2 * math.log(n)) * weights / share)
    regression = Regression(Pi, Pi, diagonal(Pi), rows)
    found = subsets(regression, jnp.where(eye, jnp.inf, prices)[None], jnp.zeros_like(Pi), kernels)
    t = symmetrize(found.values[0] / found.errors[0]) * jnp.sqrt(share)
    scores = jnp.where(eye, jnp.sqrt(share * rows / 2), jnp.abs(t))
    return jnp.where(jnp.isfinite(scores) & jnp.isfinite(weights), scores, 0)


def threshold(z: Square, group: Mask, rows: Scalar) -> tuple[Mask, Sweep]:
    """The pairs of `group` above the best level. Dropping one raises the deviance by its `z^2`."""
    levels = criterion.levels(rows, len(z), len(z))
    kept = group & (z > levels[:, None, None])
    deviance = jnp.where(group & ~kept, jnp.square(z), 0).sum((1, 2))
    cost = criterion.support_cost(kept, group, criterion.edge_prices(rows)[1])
    best, sweep = criterion.best_level(levels, deviance + cost, kept.sum((1, 2)))
    return kept[best], sweep


def choose_ties(scores: Square, rows: Scalar, weights: Square, linked: Mask) -> Ties:
    """The pairs that `A` links have a threshold of their own.

    If the two graphs overlap, that group is crowded, and weak ties in it are kept.
    """
    open_ = jnp.triu((weights > 0) & jnp.isfinite(weights), 1)
    z = normal_scores(scores, rows) / jnp.sqrt(jnp.where(open_, weights, 1))
    apart, unlinked_sweep = threshold(z, open_ & ~linked, rows)
    together, linked_sweep = threshold(z, open_ & linked, rows)
    upper = apart | together
    sweeps = {"P, unlinked pairs": unlinked_sweep, "P, linked pairs": linked_sweep}
    return Ties(upper | upper.T | (weights == 0), scores, sweeps)
