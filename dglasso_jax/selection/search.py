"""The terms of least criterion, under a quadratic approximation of the log-likelihood.

A term's price falls as its group fills up, so stepwise regression and pricing take turns, from the
empty model on. Two turns at a discount let a crowd of weak edges in that none could enter alone.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from dglasso_jax._support.linalg import Scalar, Wide, widen
from dglasso_jax.selection import criterion
from dglasso_jax.selection.criterion import Family, ThresholdPath
from dglasso_jax.selection.p_values import Estimates, standout_score
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.quadratic import Quadratic, heteroscedasticity, leverage
from dglasso_jax.selection.stepwise import Subsets, subsets
from dglasso_jax.selection.terms import Candidates

Mask = Bool[Array, "Nx D"]

DISCOUNTS = (0, 0, 0, 2, 2, 0)
# One search may cut a residual variance to this share of the part that the data hide.
TRUST = 0.2


class Choice(NamedTuple):
    support: Mask
    estimates: Estimates
    residual_variance: Float[Array, " Nx"]
    visible: Float[Array, " Nx"]
    cutoff: Scalar
    thresholds: ThresholdPath

    @classmethod
    def empty(cls, problem: Problem) -> "Choice":
        (n, D), dtype, levels = problem.weights.shape, problem.weights.dtype, len(DISCOUNTS)
        wide, vector, path, zero = (np.zeros(shape, dtype) for shape in ((n, D), n, levels, ()))
        thresholds = ThresholdPath(path, path, np.zeros(levels, np.int32), zero)  # type: ignore[arg-type]
        return cls(wide > 0, Estimates(wide, wide), vector, vector, zero, thresholds)  # type: ignore[arg-type]


def _counts(problem: Problem, support: Mask, candidates: Candidates) -> tuple[Array, Array]:
    """The terms that were chosen and those that could be, by family and lag."""
    free, dtype = (problem.weights > 0) & jnp.isfinite(problem.weights), problem.rows.dtype
    return tuple(criterion.count_terms(M, candidates, dtype) for M in (support & free, free))  # type: ignore[return-value]


def support_cost(problem: Problem, support: Mask, candidates: Candidates) -> Scalar:
    """What these terms add to the criterion."""
    return criterion.family_costs(*_counts(problem, support, candidates), problem.rows).sum()


def term_prices(problem: Problem, support: Mask, candidates: Candidates) -> Wide:
    """What each term would add to the criterion, as one more beside `support`."""
    prices = criterion.next_prices(*_counts(problem, support, candidates), problem.rows)
    return jnp.maximum(prices, 2).ravel()[criterion.groups(candidates)]


def select_support(problem: Problem, quadratic: Quadratic, setup: Setup) -> Choice:
    candidates, weights, rows = setup.candidates, problem.weights, problem.sample_size
    is_cross, kernels = criterion.families(candidates) == Family.cross, setup.plan.layout.kernels
    of_others = candidates.of_others
    persistent = jnp.where(is_cross, quadratic.inflation, 1) * problem.dispersion
    # With noise or gaps the regression is only near the likelihood, so no perfect fit is believed.
    least = TRUST * (1 - quadratic.visible) * quadratic.residual_variance
    leverages = leverage(quadratic.columns)
    least_price = jnp.where(of_others, criterion.LEAST_EFFECT / 2 * rows, 0)

    def turn(last: tuple[Mask, Wide], discount: Any) -> tuple[Any, Any]:
        prices = jnp.maximum(term_prices(problem, last[0], candidates) - discount, 2)
        asked = jnp.where(weights == 0, -1, jnp.maximum(prices * last[1], least_price) * weights)
        found = subsets(quadratic.regression, asked, problem.shrinkage, kernels, candidates.inputs)
        residuals = quadratic.responses - quadratic.columns @ (found.values * found.support).T
        uneven = heteroscedasticity(leverages, residuals, rows)
        inflated = persistent * jnp.where(of_others, uneven, 1)

        variance = jnp.maximum(found.residual_variance, least)
        errors = found.errors * jnp.sqrt(inflated * (variance / found.residual_variance)[:, None])
        surcharge = jnp.where(
            found.support & (weights > 0), jnp.maximum(prices * inflated, least_price) - prices, 0
        ).sum()
        cost = support_cost(problem, found.support, candidates) + surcharge
        value = rows * jnp.log(variance).sum() + cost
        level = jnp.sqrt(jnp.where(is_cross[:, : len(weights)], prices[:, : len(weights)], 2).max())
        return (found.support, inflated), (
            Subsets(found.support, found.values, errors, variance),
            value,
            level,
        )

    start: Any = weights == 0, persistent
    discounts = np.array(DISCOUNTS, rows.dtype)
    _, (tried, values, levels) = lax.scan(turn, start, discounts)
    best, thresholds = criterion.best_level(levels, values, tried.support.sum((1, 2)))
    found = jax.tree.map(lambda M: M[best], tried)
    estimates = Estimates(found.values / quadratic.gain, found.errors / quadratic.gain)
    cutoff = _cutoff(problem, found.support, estimates, candidates)
    support = found.support & ~(of_others & (weights > 0) & (estimates.scores < cutoff))
    support = _within_slots(support, estimates, candidates)
    return Choice(
        support, estimates, found.residual_variance, quadratic.visible, cutoff, thresholds
    )


def _cutoff(
    problem: Problem, support: Mask, estimates: Estimates, candidates: Candidates
) -> Scalar:
    """`standout_score` among the linear terms, up to the longest lag that has an edge."""
    n, lags, width, D = candidates.variables, candidates.lags, candidates.width, support.shape[1]
    is_cross = criterion.families(candidates) == Family.cross
    longest = jnp.where(is_cross & support, candidates.terms.lag, 1).max()
    free = is_cross & (problem.weights > 0) & jnp.isfinite(problem.weights)
    # The other lags of a linked pair often carry some of its effect, so the bulk omits them.
    linked = widen(jnp.tile(support[:, :width].reshape(n, lags, n).any(1), lags), D)
    among = free & (candidates.terms.lag <= longest) & (support | ~linked)
    chance = 2 * (math.log(n * n) + jnp.log(longest.astype(problem.rows.dtype)))
    return standout_score(estimates.scores, among, chance)


def _within_slots(support: Mask, estimates: Estimates, candidates: Candidates) -> Mask:
    """`support` with only the strongest nonlinear terms, if more were chosen than a fit holds."""
    if not candidates.nonlinear:
        return support
    first = candidates.linear
    strongest = jnp.where(support, estimates.scores, 0)[:, first:].max(0)
    kept = jnp.zeros(len(strongest), bool).at[lax.top_k(strongest, candidates.slots)[1]].set(True)
    return support.at[:, first:].set(support[:, first:] & kept)
