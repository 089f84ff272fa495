"""Rounds of fitting and searching: the terms that one round chooses are the next round's pilot.

With exact observations the approximation is the likelihood itself, and one search is enough. With
noise, gaps or scales the rounds go on until the choice repeats.

Each stage is compiled apart. Outside a trace the loop runs in Python, so that all the fits of a
selection share their programs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.control import do_while, when
from dglasso_jax._support.linalg import identity_like
from dglasso_jax.selection.pilot import Pilot, fit_pilot
from dglasso_jax.selection.problem import Problem, Request, Setup, diagonal_penalty
from dglasso_jax.selection.quadratic import approximate
from dglasso_jax.selection.scales import estimate_scales
from dglasso_jax.selection.search import Choice, select_support
from dglasso_jax.selection.terms import Form
from dglasso_jax.ssm.series import positions

MAX_ROUNDS = 5
# A new search tells nothing new if under this share of the terms changed, or of a state is hidden.
NEGLIGIBLE = 0.05
# The penalty that keeps a variance from vanishing follows it down to this share of its first value.
LEAST_VARIANCE = 1e-3


class Round(NamedTuple):
    pilot: Pilot
    request: Request  # the fit of the chosen terms
    choice: Choice
    searches: Int[Array, ""]
    unsettled: Bool[Array, ""]  # whether the fit of `request` is to be searched again
    stale: Bool[ArrayLike, ""]  # whether `pilot` is older than `request`


def adaptive_penalty(support: Bool[Array, "N M"], sizes: Array, weights: Array) -> Array:
    """The adaptive lasso (Zou, 2006) on `support`: a score of `z` shrinks by `1 / z^2` of it."""
    penalty = jnp.where(support & (sizes > 0), weights / sizes, jnp.inf)
    return jnp.where(weights == 0, 0, penalty)


@compiled_quickly("setup")
def search(problem: Problem, last: Round, setup: Setup) -> Round:
    pilot, request, searches = last.pilot, last.request, last.searches + 1
    quadratic = approximate(problem, pilot, request.scales, setup.candidates.terms)
    choice = select_support(problem, quadratic, setup)
    lambda_AB = adaptive_penalty(choice.support, jnp.abs(choice.estimates.values), problem.weights)
    changes = (jnp.isfinite(lambda_AB) != jnp.isfinite(request.lambda_AB)).sum()
    changed = changes > jnp.where(searches > 1, NEGLIGIBLE * choice.support.sum(), 0)
    unsettled = changed & (choice.visible.min() < 1 - NEGLIGIBLE) & (searches < MAX_ROUNDS)

    # A learnt R could take all of a variance that its own penalty shrank with.
    least = LEAST_VARIANCE * problem.variances
    variances = jnp.clip(
        jnp.nan_to_num(choice.residual_variance * problem.rows / problem.sample_size),
        least,
        problem.variances,
    )
    lambda_P = diagonal_penalty(problem, variances)
    lambda_P = jnp.where(request.learn_R * identity_like(lambda_P), request.lambda_P, lambda_P)
    request = request._replace(start=pilot.point, lambda_AB=lambda_AB, lambda_P=lambda_P)
    return Round(pilot, request, choice, searches, unsettled, jnp.asarray(True))


def rounds(
    problem: Problem, setup: Setup, first: Request, worthwhile: Callable[[Round], Any] | None = None
) -> Round:
    """Fit and search in turn, from the fit `first` on, and end with a fit of the chosen terms.

    The rounds end early after a fit that is not `worthwhile`.
    """

    def step(
        request: Request, choice: Choice, searches: Any, unsettled: Any
    ) -> tuple[Round, tuple]:
        now = Round(
            fit_pilot(problem, request, setup), request, choice, searches, unsettled, np.False_
        )
        goes_on = unsettled if worthwhile is None else worthwhile(now)
        now = when(goes_on, lambda last: search(problem, last, setup), now)
        return now, now[1:-1]

    start = first, Choice.empty(problem), np.int32(0), np.True_
    return do_while(step, lambda now: now.stale, start)


@compiled_quickly("setup")
def rescale(
    problem: Problem, last: Round, passes: Int[Array, ""], setup: Setup
) -> tuple[Bool[Array, ""], Request]:
    """Whether to search again with new scales, and the fit of the last round's terms with those.

    Edges that were chosen without scales fit the largest shocks, and so hide them. The first scales
    therefore come from the shocks without those edges, and the next from the shocks with them.
    """
    (y, _, starts, given), old, candidates = (
        problem.task.series,
        last.request.scales,
        setup.candidates,
    )
    assert old is not None
    given, places = jnp.ones_like(old) if given is None else given, positions(starts, len(y))
    seen = ~jnp.isnan(y) & (y != jnp.roll(y, 1, 0))  # a repeated value is no draw of any size
    seen = seen if problem.task.model.H is None else seen.any(1, keepdims=True)
    seen = jnp.broadcast_to(seen, last.pilot.shocks.shape) & problem.later_rows[:, None]
    suspect = candidates.of_others | (candidates.terms.form > Form.input)
    edges = jnp.where(suspect & (passes == 0), last.pilot.point.AB, 0)
    shocks = (last.pilot.shocks * old[:, None] + problem.columns @ edges.T) / given[:, None]
    scales = given * estimate_scales(shocks, seen, places, forced=setup.robust is True)
    again = (scales != old).any() & (passes < 2)
    return again, last.request._replace(start=last.pilot.point, scales=scales)


def with_scales(problem: Problem, setup: Setup, first: Request) -> Round:
    """The rounds, and where the rows have scales, the rounds again with those."""
    if not setup.robust:
        return rounds(problem, setup, first)

    def step(request: Request, passes: Any) -> tuple[tuple[Round, Any], tuple]:
        last = rounds(problem, setup, request)
        again, request = rescale(problem, last, passes, setup)
        return (last, again), (request, passes + 1)

    return do_while(step, lambda found: found[1], (first, np.int32(0)))[0]
