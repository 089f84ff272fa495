"""Rounds of fitting and choosing: evidence from a pilot fit, a path of subsets, the best of them.

With exact observations the evidence hardly depends on the pilot, and two rounds suffice. With
noise or gaps it is a local approximation, so the rounds go on until the choice repeats.

Each stage is compiled apart. Outside a trace the loops run in Python, so that all the fits of a
selection share one program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.control import choose, do_while
from dglasso_jax._support.linalg import Scalar, Square, Wide, diagonal, symmetrize
from dglasso_jax.estimation import start
from dglasso_jax.estimation.driver import minimise
from dglasso_jax.estimation.fitting import as_fit, set_up
from dglasso_jax.estimation.objective import Objective, Plan, Point
from dglasso_jax.estimation.result import Fit, Outcome
from dglasso_jax.estimation.task import Task
from dglasso_jax.selection.arrows import Arrows, choose_arrows, kinds
from dglasso_jax.selection.quadratic import coincidence, evidence
from dglasso_jax.ssm.model import Model, replace
from dglasso_jax.ssm.moments import Moments, e_step

MAX_ROUNDS = 5
# For a pilot, the error in twice the nll need only be small beside the price of an edge.
DEVIANCE_ERROR = 1e-2
PILOT_ITERATIONS = 30
# This share of the terms may come and go for ever, since they lie on the threshold.
BORDERLINE = 0.05
# If noise and gaps hide less than this share of each state, a new pilot tells nothing new.
LITTLE_HIDDEN = 0.05


class Request(NamedTuple):
    """One fit to run."""

    start: Point
    lambda_AB: Wide
    lambda_P: Square
    learn_R: Bool[Array, ""]
    tol: Scalar
    max_iter: Int[Array, ""]


class Rules(NamedTuple):
    """How terms are chosen. A weight multiplies a price: 0 keeps a term and `inf` forbids it."""

    weights_AB: Wide
    weights_P: Square
    shrinkage: Wide
    rows: Scalar
    coincide: Float[Array, "Nx lags+1 Nx"]


class Problem(NamedTuple):
    model: Model
    objective: Objective
    status: Outcome
    rules: Rules


class Pilot(NamedTuple):
    fit: Fit
    point: Point
    moments: Moments


class Round(NamedTuple):
    pilot: Pilot
    arrows: Arrows
    visible: Array
    criterion: Scalar
    following: Request  # the fit of the terms that this round chose
    number: Int[Array, ""]
    unsettled: Bool[Array, ""]


def adaptive_penalty(support: Bool[Array, "N M"], sizes: Array, weights: Array) -> Array:
    """The adaptive lasso (Zou, 2006) on `support`: a score of `z` shrinks by `1 / z^2` of it."""
    penalty = jnp.where(support & (sizes > 0), weights / sizes, jnp.inf)
    return jnp.where(weights == 0, 0, penalty)


def _as_weights(penalty: Array, held: Bool[Array, "..."] | bool) -> Array:
    """Of a penalty that is held, only the forbidden entries bear on the evidence."""
    return jnp.where(held & jnp.isfinite(penalty), 1, penalty)


@compiled_quickly("plan", "held", "doubt_noise")
def pose(
    task: Task, shrinkage: Array, plan: Plan, held: tuple[bool, bool, bool], doubt_noise: bool
) -> tuple[Problem, Request]:
    """What stays fixed during a selection, and its first fit: each variable on its last value."""
    model, (n, terms) = task.model, task.lambda_AB.shape
    kind, (held_A, held_B, held_P) = kinds(n, model.lags, terms), held
    weights_AB = _as_weights(task.lambda_AB, jnp.where(kind.inputs, held_B, held_A))
    weights_AB = jnp.where(kind.inputs & (task.lambda_AB == 0), 0, weights_AB)
    weights_P = _as_weights(symmetrize(task.lambda_P), held_P)
    columns = start.profile(model, task.series, plan.layout.gaps, known_noise=not doubt_noise)
    if doubt_noise:
        task = task._replace(model=replace(model, R=start.NOISE_FLOOR * columns.variance))
    forbidden_P = jnp.where(jnp.isinf(weights_P), weights_P, 0)
    objective, point = set_up(task._replace(lambda_P=forbidden_P), plan, columns)
    if doubt_noise and model.H is None:
        point = point._replace(R=jnp.zeros_like(point.R))

    # The penalty on the diagonal of P is worth about one observation, and more as the variables
    # approach the rows in number. It keeps Q from collapsing.
    data = objective.data
    variances = 1 / diagonal(start.scaled_start(task.model, columns, jnp.zeros_like(point.P))[1])
    observed = data.counts > 0 if model.H is None else True
    light = (2 + n * jnp.minimum(n / data.counts.mean(), 1)) / 4 * variances * observed
    lambda_P = forbidden_P + jnp.diag(light * diagonal(weights_P))
    free = (kind.own_last & jnp.isfinite(weights_AB)) | (weights_AB == 0)
    first = Request(
        start=point,
        lambda_AB=jnp.where(free, 0, jnp.full_like(weights_AB, jnp.inf)),
        lambda_P=lambda_P,
        learn_R=jnp.asarray(plan.options.learn_R and not doubt_noise),
        tol=jnp.maximum(objective.tol, jnp.sqrt(DEVIANCE_ERROR / data.rows / n)),
        max_iter=jnp.minimum(objective.max_iter, PILOT_ITERATIONS),
    )
    ridge = jnp.broadcast_to(jnp.resize(shrinkage, (terms,)), (n, terms))
    objective = objective._replace(lambda_P=symmetrize(task.lambda_P))
    coincide = jnp.ones((n, model.lags + 1, n), ridge.dtype)
    if plan.layout.gaps and model.H is None:
        coincide = coincidence(task.series.y, data.rows, model.lags)
    rules = Rules(weights_AB, weights_P, ridge, data.rows, coincide)
    return Problem(task.model, objective, task.status, rules), first


@compiled_quickly("plan")
def descend(problem: Problem, request: Request, plan: Plan) -> Pilot:
    AB, P, R = request.start
    point = Point(*start.without_forbidden(AB, P, request.lambda_AB, request.lambda_P), R)
    data, R_range = problem.objective.data, problem.objective.R_range
    if R_range is not None:
        R_range = choose(request.learn_R, R_range, (R, R))
    wanted = (
        jnp.isfinite(request.lambda_AB).any(0) if data.buffers and problem.model.lags > 1 else None
    )
    objective = Objective(
        data, request.lambda_AB, request.lambda_P, R_range, request.tol, request.max_iter, wanted
    )
    end = minimise(objective, point, problem.status, plan)
    point, moments, *_ = end.best
    if wanted is not None:  # the evidence is about all the regressors
        moments = e_step(data, *point, plan.layout)
    return Pilot(as_fit(problem.model, end, plan.options), point, moments)


@compiled_quickly("lags", "plan")
def weigh(
    rules: Rules, request: Request, pilot: Pilot, count: Int[Array, ""], lags: int, plan: Plan
) -> Round:
    """Choose the terms of `[A B]` from the evidence in `pilot`, the answer to `request`."""
    found = evidence(pilot.point, pilot.moments, rules.rows, rules.coincide)
    arrows = choose_arrows(found, rules.weights_AB, rules.shrinkage, lags, plan.layout.kernels)
    lambda_AB = adaptive_penalty(arrows.support, jnp.abs(arrows.estimates.values), rules.weights_AB)
    changes = (jnp.isfinite(lambda_AB) != jnp.isfinite(request.lambda_AB)).sum()
    repeats = changes <= jnp.where(count > 0, BORDERLINE * arrows.support.sum(), 0)
    exact = (count > 0) & (found.visible.min() > 1 - LITTLE_HIDDEN)
    return Round(
        pilot=pilot,
        arrows=arrows,
        visible=found.visible,
        criterion=2 * pilot.moments.nll + arrows.criterion,
        following=request._replace(start=pilot.point, lambda_AB=lambda_AB),
        number=count + 1,
        unsettled=~repeats & ~exact & (count + 1 < MAX_ROUNDS),
    )


def rounds(
    problem: Problem, plan: Plan, first: Request, goes_on: Callable[[Round], Bool[Array, ""]]
) -> Round:
    """Fit and choose in turn, starting with `first`, for as long as `goes_on` says."""

    def step(request: Request, count: Int[Array, ""]) -> tuple[Round, tuple]:
        pilot = descend(problem, request, plan)
        done = weigh(problem.rules, request, pilot, count, problem.model.lags, plan)
        return done, (done.following, done.number)

    return do_while(step, goes_on, (first, np.int32(0)))
