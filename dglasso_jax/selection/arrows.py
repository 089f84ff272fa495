"""The terms of `[A B]`: a path of subsets, and the choice of one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dglasso_jax._support.linalg import Scalar, Wide, widen
from dglasso_jax.native import Use
from dglasso_jax.selection import criterion
from dglasso_jax.selection.criterion import Sweep
from dglasso_jax.selection.p_values import Estimates, standout_score
from dglasso_jax.selection.quadratic import Evidence
from dglasso_jax.selection.stepwise import Subsets, subsets

Mask = Bool[Array, "Nx D"]

# One round may cut a residual to this share of the part that the data hide.
LEAST_LEFT = 0.2


class Kinds(NamedTuple):
    """The kinds of term. Each is priced apart, since one may be crowded and another empty."""

    own_last: np.ndarray  # a variable's own last value
    own_older: np.ndarray
    cross: np.ndarray
    inputs: np.ndarray


class Arrows(NamedTuple):
    support: Mask
    estimates: Estimates
    criterion: Scalar  # less twice the nll of the fit that gave the evidence
    cutoff: Scalar
    sweep: Sweep


def kinds(n: int, lags: int, terms: int) -> Kinds:
    lag = np.broadcast_to(np.arange(terms) // n, (n, terms))
    own, past = np.arange(terms) % n == np.arange(n)[:, None], lag < lags
    return Kinds(own & (lag == 0), own & past & (lag > 0), ~own & past, ~past)


def path(
    found: Evidence,
    weights: Wide,
    shrinkage: Wide,
    kind: Kinds,
    levels: Float[Array, " levels"],
    kernels: Use,
) -> Subsets:
    """The subsets at each level, searched from the strictest down."""
    prices = jnp.square(levels[::-1])[:, None, None] * weights
    # Most variables depend on their last value, so that term needs half the evidence.
    prices /= 1 + kind.own_last.astype(weights.dtype)
    prices *= jnp.where(kind.cross, found.inflation, 1)
    ridge = jnp.where(kind.cross & (weights > 0), shrinkage, 0)
    falling = subsets(found.regression, jnp.where(weights == 0, -1, prices), ridge, kernels)
    tried = jax.tree.map(lambda M: M[::-1], falling)
    # With noise or gaps the regression is only near the likelihood, so no perfect fit is believed.
    left = jnp.maximum(tried.left, LEAST_LEFT * (1 - found.visible) * found.left)
    return tried._replace(errors=tried.errors * jnp.sqrt(left / tried.left)[..., None], left=left)


def choose_arrows(
    found: Evidence, weights: Wide, shrinkage: Wide, lags: int, kernels: Use
) -> Arrows:
    """`weights` multiply the prices: 0 keeps a term and `inf` forbids it."""
    (n, terms), rows = weights.shape, found.regression.rows
    kind, open_ = kinds(n, lags, terms), (weights > 0) & jnp.isfinite(weights)
    levels = criterion.levels(rows, n, terms)
    tried = path(found, weights, shrinkage, kind, levels, kernels)

    deviance = rows * jnp.log(tried.left / jnp.where(found.left > 0, found.left, 1)).sum(1)
    groups = np.stack(kind) & open_
    cost = criterion.support_cost(tried.support[:, None], groups, criterion.edge_prices(rows)[0])
    values = deviance + cost.sum(1)
    best, sweep = criterion.best_level(levels, values, tried.support.sum((1, 2)))

    errors = tried.errors[best] * jnp.sqrt(jnp.where(kind.cross, found.inflation, 1))
    estimates = Estimates(tried.values[best] / found.gain, errors / found.gain)
    # The other lags of a linked pair often carry some of its effect, so the bulk omits them.
    linked = jnp.tile(tried.support[best, :, : lags * n].reshape(n, lags, n).any(1), lags)
    candidates = kind.cross & open_ & (tried.support[best] | ~widen(linked, terms))
    cutoff = standout_score(estimates.scores, candidates, 2 * math.log(n * terms))
    support = tried.support[best] & ~(kind.cross & open_ & (estimates.scores < cutoff))
    return Arrows(support, estimates, values[best], cutoff, sweep)
