"""Whether the data demand observation noise: a cheap test, then a trial on the sparse model."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.control import choose, when
from dglasso_jax._support.decompositions import cholesky
from dglasso_jax._support.linalg import diagonal
from dglasso_jax.estimation.objective import Plan
from dglasso_jax.selection.arrows import kinds
from dglasso_jax.selection.rounds import Problem, Request, Round, rounds
from dglasso_jax.ssm.data import Data

Flag = Bool[Array, ""]

# A learnt R must leave, in every direction, this share of the Q that a fit without noise has.
LEAST_SIGNAL = 0.05
# A trial starts with this share of each variable's surprise as noise.
FIRST_SHARE = 0.25
TRIAL_ITERATIONS = 15
# Noise replaces the further lags if it needs less than this share of their terms.
LAGS_LEFT = 0.2


class Verdict(NamedTuple):
    winner: Round
    rejected: Flag  # noise fitted better, but swallowed the signal


def second_lag_scores(data: Data, AB: Array, lags: int) -> Array:
    """The t statistic of each variable's own second lag, beside its first and its other parents.

    Noise makes that coefficient positive, and this is the score test for it at `R = 0`.
    """
    (n, K), depth = data.y.shape, max(lags, 2)
    seen = jnp.ones_like(data.y) if data.seen is None else data.seen

    def lagged(M: Array, lag: int) -> Array:
        return jnp.pad(M, ((0, 0), (lag, 0)))[:, :K]

    kind = kinds(n, lags, AB.shape[1])
    regressors = jnp.vstack([*(lagged(data.y, lag) for lag in range(1, lags + 1)), data.u])
    own = data.y - jnp.where(kind.cross | kind.inputs, AB, 0) @ regressors
    usable = seen * lagged(seen, 1) * lagged(seen, 2) * (jnp.arange(K) >= depth)
    if data.starts is not None:
        usable *= ~(data.starts | lagged(data.starts[None], 1))
    columns = jnp.stack([lagged(data.y, 1), lagged(data.y, 2), own]) * usable
    gram = (columns[:, None] * columns).sum(-1)
    (second, both), (_, target) = gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / gram[0, 0]
    return jnp.nan_to_num(both * jnp.sqrt(usable.sum(1) / (second * target - both * both)))


@compiled_quickly("plan")
def plan_trial(problem: Problem, exact: Round, plan: Plan) -> tuple[Flag, Request, Verdict]:
    """Whether noise is worth a trial; the trial's first fit; and the verdict without one."""
    model, (AB, P, R), request = problem.model, exact.pilot.point, exact.following
    assert problem.objective.R_range is not None
    if model.H is None:
        scores = second_lag_scores(problem.objective.data, AB, model.lags)
        worthwhile = jnp.square(jnp.maximum(scores, 0)).sum() > len(R) + 2
        R = FIRST_SHARE / diagonal(P)
    else:
        worthwhile, R = jnp.asarray(True), FIRST_SHARE * problem.objective.R_range[1]
    # Without noise in the model, a variable's older values stand in for it.
    mimics = kinds(len(P), model.lags, AB.shape[1]).own_older & (request.lambda_AB > 0)
    trial = request._replace(
        start=request.start._replace(R=jnp.clip(R, *problem.objective.R_range)),
        lambda_AB=jnp.where(mimics, jnp.inf, request.lambda_AB),
        learn_R=jnp.asarray(True),
        max_iter=jnp.minimum(request.max_iter, TRIAL_ITERATIONS),
    )
    return worthwhile, trial, Verdict(exact, jnp.asarray(False))


def older_terms(done: Round) -> Array:
    """How many chosen terms reach further back than one step."""
    n, width = done.pilot.fit.A.shape
    return done.arrows.support[:, n:width].sum()


@compiled_quickly("plan")
def compare(exact: Round, noisy: Round, plan: Plan) -> tuple[Flag, Verdict]:
    """Whether the trial should go on, and the verdict if it ends here."""
    # Where there is no noise, learning it gains about one chi-square for every two variances.
    margin = 2 * len(noisy.pilot.point.R) + 4
    promising = exact.criterion - noisy.criterion > margin
    # Noise and further lags can describe the same data. So it is not enough to be shorter: noise
    # must fit better, or leave nearly none of those lags.
    gain = 2 * (exact.pilot.moments.nll - noisy.pilot.moments.nll)
    replaces_lags = older_terms(noisy) < LAGS_LEFT * older_terms(exact)
    evident = promising & ((gain > margin) | replaces_lags)
    # Only the dynamics tell R from Q. Where they are wrong, R soaks up the misfit until Q is
    # nearly singular, and the graphs of such a model are dense and erratic.
    collapsed = jnp.isnan(cholesky(exact.pilot.point.P - LEAST_SIGNAL * noisy.pilot.point.P)).any()
    misfit = collapsed | (noisy.arrows.cutoff > 0)
    verdict = Verdict(choose(evident & ~misfit, noisy, exact), evident & misfit)
    hopeful = promising & ((gain > 0) | replaces_lags)
    return hopeful & ~misfit & noisy.unsettled, verdict


def settle_noise(problem: Problem, plan: Plan, exact: Round) -> Verdict:
    """`exact` is the selection without noise."""
    worthwhile, first, untried = plan_trial(problem, exact, plan)

    def trial(_: Verdict) -> Verdict:
        noisy = rounds(problem, plan, first, lambda latest: compare(exact, latest, plan)[0])
        return compare(exact, noisy, plan)[1]

    return when(worthwhile, trial, untried)
