"""Whether the observations are noisy: a cheap test, then a trial that the criterion judges."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.control import choose, do_while, when
from dglasso_jax._support.decompositions import eigh
from dglasso_jax._support.linalg import Scalar, diagonal, symmetrize, whitener
from dglasso_jax.selection.criterion import Family, families, parameter_price
from dglasso_jax.selection.problem import Problem, Request, Setup, without_ties
from dglasso_jax.selection.rounds import Round, rounds
from dglasso_jax.selection.search import support_cost
from dglasso_jax.selection.terms import Form, lagged
from dglasso_jax.ssm.series import positions

Flag = Bool[Array, ""]

# A learnt R must leave this share of the Q of a fit without R, in three quarters of all directions.
# In a few it may leave none, as when one column is the total of others.
LEAST_SIGNAL = 0.05
# A trial starts with this share of each variable's surprise as noise.
FIRST_SHARE = 0.25
TRIAL_ITERATIONS = 15
# With both noise and scales every row needs its own factor. Above this many rows x variables^3 that
# takes minutes, so the two are then tried only apart.
MAX_SCALED_WORK = 3 * 10**8


class Verdict(NamedTuple):
    winner: Round
    rejected: Bool[ArrayLike, ""]  # noise fitted better, but swallowed the signal


def criterion_of(problem: Problem, done: Round, setup: Setup) -> Scalar:
    """That of a round's pilot, but for its ties."""
    cost = support_cost(problem, jnp.isfinite(done.request.lambda_AB), setup.candidates)
    learnt = done.request.learn_R * len(done.pilot.point.R) * parameter_price(problem.rows)
    return 2 * done.pilot.nll + cost + learnt


def second_lag_scores(problem: Problem, exact: Round, setup: Setup) -> Float[Array, " Nx"]:
    """The t statistic of each variable's own second lag, beside its first and its other parents.

    Noise makes that coefficient positive, and this is the score test for it at `R = 0`.
    """
    (y, _, starts, _), candidates = problem.task.series, setup.candidates
    own = candidates.involves & (candidates.terms.form == Form.linear)
    partial_residuals = y - problem.columns @ jnp.where(own, 0, exact.pilot.point.AB).T
    places = positions(starts, len(y))
    columns = jnp.stack([*jnp.split(lagged(y, places, 2), 2, axis=1), partial_residuals])
    if exact.request.scales is not None:
        columns /= exact.request.scales[:, None]
    usable = ~jnp.isnan(columns).any(0) & (places >= 2)[:, None]
    columns = jnp.where(usable, columns, 0)
    columns /= jnp.abs(columns).max(1, keepdims=True)
    gram = (columns[:, None] * columns).sum(2)
    (second, both), (_, target) = gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / gram[0, 0]
    rows = usable.sum(0, dtype=y.dtype)
    return jnp.nan_to_num(both * jnp.sqrt(rows / (second * target - both * both)))


@compiled_quickly("setup")
def plan_trial(problem: Problem, exact: Round, setup: Setup) -> tuple[Flag, Request, Verdict]:
    """Whether noise is worth a trial; the trial's first fit; and the verdict without one."""
    (_, P, R), request, candidates = exact.pilot.point, exact.request, setup.candidates
    assert problem.R_range is not None
    if problem.task.model.H is None:
        scores = second_lag_scores(problem, exact, setup)
        worthwhile = jnp.square(jnp.maximum(scores, 0)).sum() > len(R) + 2
        R = FIRST_SHARE / diagonal(P)
    else:
        worthwhile, R = jnp.asarray(True), FIRST_SHARE * problem.R_range[1]
    # Without noise in the model, a variable's older values stand in for it.
    mimics = (families(candidates) == Family.own_older) & (problem.weights > 0)
    scales, given = request.scales, problem.task.series.scales
    if setup.robust and len(problem.columns) * candidates.variables**3 > MAX_SCALED_WORK:
        scales = jnp.ones_like(scales) if given is None else given  # type: ignore[arg-type]
    trial = request._replace(
        start=exact.pilot.point._replace(R=jnp.clip(R, *problem.R_range)),
        lambda_AB=jnp.where(mimics, jnp.inf, request.lambda_AB),
        scales=scales,
        learn_R=jnp.asarray(True),
        max_iter=jnp.minimum(request.max_iter, TRIAL_ITERATIONS),
    )
    return worthwhile, trial, Verdict(exact, jnp.asarray(False))


@compiled_quickly("setup")
def compare(problem: Problem, exact: Round, noisy: Round, setup: Setup) -> tuple[Flag, Flag, Flag]:
    """Whether the trial should go on, whether noise wins, and whether it is rejected."""
    better = criterion_of(problem, noisy, setup) < criterion_of(problem, exact, setup)
    # Only the dynamics tell R from Q. Where they are wrong, R soaks up the misfit until Q vanishes,
    # and the graphs of such a model are dense and erratic.
    W = whitener(noisy.pilot.point.P)
    shares = eigh(symmetrize(W @ exact.pilot.point.P @ W.T))[1]
    misfit = (shares[len(shares) // 4] < LEAST_SIGNAL) | (noisy.choice.cutoff > 0)
    # A trial that began well gets a second search, since one far from the optimum can overshoot.
    goes_on = (better | (noisy.searches == 1)) & ~misfit & noisy.unsettled
    return goes_on | (noisy.searches == 0), better & ~misfit, better & misfit


@compiled_quickly()
def untie(problem: Problem, fitted: Round) -> Request:
    lambda_P = without_ties(problem, fitted.request.lambda_P)
    return fitted.request._replace(start=fitted.pilot.point, lambda_P=lambda_P)


def settle_noise(problem: Problem, setup: Setup, exact: Round) -> Verdict:
    """`exact` is the selection without noise.

    The trial first fits the terms of `exact` with noise. Only if that wins are they searched anew.
    """
    worthwhile, first, untried = plan_trial(problem, exact, setup)

    def step(request: Request, searching: Any) -> tuple[tuple[Verdict, Any], tuple]:
        def goes_on(now: Round) -> Any:
            return choose(searching, compare(problem, exact, now, setup)[0], np.False_)

        noisy = rounds(problem, setup, request, goes_on)
        _, wins, rejected = compare(problem, exact, noisy, setup)
        verdict = Verdict(choose(wins, noisy, exact), rejected)
        return (verdict, choose(searching, np.False_, wins)), (untie(problem, noisy), np.True_)

    def trial(_untried: Verdict) -> Verdict:
        return do_while(step, lambda found: found[1], (first, np.False_))[0]

    return when(worthwhile, trial, untried)
