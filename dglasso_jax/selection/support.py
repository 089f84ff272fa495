"""The move that chooses the terms: stepwise regression and learning the prior take turns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from dglasso_jax._support.arrays import Array, Wide, namespace
from dglasso_jax._support.control import repeat
from dglasso_jax.selection.p_values import deviances
from dglasso_jax.selection.prior import (
    Prior,
    Support,
    evidence,
    learn,
    learn_price,
    misfit,
    next_prices,
)
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.quadratic import Quadratic, Rows
from dglasso_jax.selection.stepwise import Subsets, subsets
from dglasso_jax.selection.terms import Candidates
from dglasso_jax.selection.variance import term_variances

MAX_TURNS = 4


class Turn(NamedTuple):
    support: Support
    prior: Prior
    inflation: Wide  # of the variance of each term's score
    coefficients: Wide  # in the regression
    gains: Wide  # what each term takes off the deviance
    turns: Int[Array, ""]
    settled: Bool[Array, ""]


def beside(quadratic: Quadratic, support: Support, setup: Setup) -> Subsets:
    """The estimate of every term beside those of `support`."""
    prices = namespace(support).where(support, -1.0, np.inf)
    return subsets(
        quadratic.regression, prices, support, setup.kernels, len(setup.candidates.inputs)
    )


def within_slots(support: Support, scores: Wide, candidates: Candidates) -> Support:
    """`support` with only the strongest nonlinear terms, if more were chosen than a fit holds."""
    if candidates.slots == candidates.is_nonlinear.sum():
        return support
    xp = namespace(scores)
    strongest = xp.where(support & candidates.is_nonlinear, scores, 0).max(0)
    return support & (
        ~candidates.is_nonlinear | (strongest > xp.sort(strongest)[-1 - candidates.slots])
    )


def propose_terms(
    problem: Problem, setup: Setup, quadratic: Quadratic, rows: Rows, support: Support, prior: Prior
) -> Turn:
    """Start from `support` and `prior`. A term whose prior variance is infinite stays out.

    A first stepwise search only gives the shocks from which the variances are estimated.
    """
    candidates, xp = setup.candidates, namespace(problem.rows)

    def stepwise(support: Support, prior: Prior, gains: Wide | None = None) -> Subsets:
        prices = next_prices(prior, support, candidates, gains)
        return subsets(quadratic.regression, prices, support, setup.kernels, len(candidates.inputs))

    weights = xp.where(xp.isinf(prior.variances), xp.inf, problem.weights)
    rough = stepwise(support, prior._replace(variances=weights * (1 + misfit(problem.rows))))
    of_chance, of_misfit = term_variances(problem, candidates, rows, quadratic.persistence, rough)
    weights *= of_misfit

    def turn(last: Turn) -> Turn:
        found = stepwise(last.support, last.prior, last.gains)
        doubt = xp.maximum(quadratic.least_variance / found.residual_variance, 1)
        inflation = of_chance * doubt[:, None]
        gains = deviances(found, problem.rows)
        prior = last.prior._replace(variances=weights * inflation)
        prior = learn_price(prior, gains, found.support, candidates)
        prior = learn(prior, evidence(prior, gains), candidates)
        support = within_slots(found.support, gains, candidates)
        settled = (support == last.support).all() & (last.turns > 0)
        return Turn(
            support, prior, inflation, found.values * support, gains, last.turns + 1, settled
        )

    prior = prior._replace(variances=weights * of_chance)
    gains = deviances(rough, problem.rows)
    first = Turn(rough.support, prior, of_chance, rough.values, gains, np.int32(0), np.False_)
    return repeat(turn, lambda last: ~last.settled & (last.turns < MAX_TURNS), first)
