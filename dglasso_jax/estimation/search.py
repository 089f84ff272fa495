"""The search behind `select`. One scan runs every fit, each from the one before:

1. a pilot with almost no penalty scores every edge; a second one learns `R`, if asked;
2. a sweep raises the threshold on the scores of `A`, and keeps the best by the criterion;
3. two sweeps do so for `P`: over the pairs that `A` does not link, and over those that it does.
   If the two graphs overlap, the second group is crowded, and weak ties in it are kept;
4. the final fit runs to the full tolerance.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._linalg import Scalar, Square, cholesky, diagonal, outer, symmetrize
from dglasso_jax.estimation import criterion, start
from dglasso_jax.estimation.arguments import Task
from dglasso_jax.estimation.driver import choose, minimise
from dglasso_jax.estimation.fitting import as_fit, set_up
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit, Selection, Sweep
from dglasso_jax.estimation.scores import Estimates, estimates, standout_score
from dglasso_jax.estimation.updates import Blocks, Point
from dglasso_jax.ssm.model import replace

# The sweeps come first because they index the levels.
SWEEP_A, SWEEP_UNLINKED, SWEEP_LINKED, PILOT, PILOT_R, FINAL = range(6)
NAMES = {SWEEP_A: "A", SWEEP_UNLINKED: "P, unlinked pairs", SWEEP_LINKED: "P, linked pairs"}
# Before the final fit, the error in twice the nll need only be small beside the price of an edge.
DEVIANCE_ERROR = 1e-2
# An unknown R must leave, in every direction, this share of the Q that a fit without noise has.
LEAST_SIGNAL = 0.05

Stage = Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Plan:
    tune_A: bool
    tune_P: bool
    doubt_noise: bool  # keep a learnt R only if the data demand it


class Pilot(NamedTuple):
    fit: Fit
    nll: Scalar
    A: Estimates
    P: Estimates
    scores_P: Square  # those reported; the penalties keep to the pilot's own
    cutoff: Scalar
    learnt_R: Bool[Array, ""]
    R_rejected: Bool[Array, ""]


class Leader(NamedTuple):
    """The best fit of the sweep under way, or of the stage before it."""

    point: Point
    value: Scalar
    levels: Float[Array, " 3"]  # zero, which is no penalty, for a sweep still to come
    linked: criterion.Mask


class State(NamedTuple):
    fit: Fit
    point: Point
    penalties: tuple[Square, Square]
    pilot: Pilot
    leader: Leader


def _weigh(penalty: Array | float, weights: Square) -> Square:
    """The product, in which a weight of zero or infinity has the last word."""
    return jnp.where((weights == 0) | jnp.isinf(weights), weights, penalty * weights)


class Search:
    """What stays fixed during one search. The task's penalties are weights on the tuned ones."""

    def __init__(self, task: Task, missing: bool, options: Options, plan: Plan) -> None:
        K, n = len(task.y), len(task.model.A)
        self.eye = np.eye(n, dtype=bool)
        self.weights_A, self.weights_P = task.lambda_A, symmetrize(task.lambda_P)
        self.open_A = (self.weights_A > 0) & jnp.isfinite(self.weights_A)
        self.open_P = (self.weights_P > 0) & jnp.isfinite(self.weights_P)

        columns = start.profile(task.model, task.y, missing, known_noise=not plan.doubt_noise)
        if plan.doubt_noise:
            task = task._replace(model=replace(task.model, R=start.NOISE_FLOOR * columns.variance))
        self.task, self.options, self.plan, self.K = task, options, plan, K
        only_forbidden = task._replace(lambda_P=_weigh(0.0, self.weights_P))
        self.objective, self.first = set_up(only_forbidden, missing, options, columns)
        self.grid = criterion.levels(K, n).astype(task.y.dtype)

        # The pilot's penalties fade as the rows outnumber the variables. The one on the diagonal
        # of P stays to the end: it is worth about one observation, and keeps Q from collapsing.
        variances = 1 / diagonal(start.scaled_start(task.model, columns, 0 * self.first.P)[1])
        counts = self.objective.data.counts
        scarcity = jnp.minimum(n / counts.mean(), 1)
        self.seen = counts / K if task.model.H is None else 1.0
        self.ridge = scarcity * variances
        self.light_A = scarcity * jnp.sqrt(counts.mean() * outer(1 / variances, variances))
        self.light_P = jnp.diag(jnp.where(self.seen > 0, (2 + n * scarcity) / 4 * variances, 0))

    def penalties(self, stage: Stage, levels: Array, state: State) -> tuple[Square, Square]:
        pilot, piloting = state.pilot, (stage == PILOT) | (stage == PILOT_R)
        light_A = _weigh(self.light_A, jnp.where(self.open_A, 1, self.weights_A))
        light_P = _weigh(self.light_P, jnp.where(self.open_P | self.eye, 1, self.weights_P))
        lambda_A, lambda_P = self.weights_A, self.weights_P
        if self.plan.tune_A:
            tuned = criterion.adaptive_penalty(pilot.A, levels[SWEEP_A])
            lambda_A = _weigh(
                jnp.where((pilot.A.scores < pilot.cutoff) & ~self.eye, jnp.inf, tuned), lambda_A
            )
        if self.plan.tune_P:
            level = jnp.where(state.leader.linked, levels[SWEEP_LINKED], levels[SWEEP_UNLINKED])
            tuned = criterion.adaptive_penalty(pilot.P, level) / 2  # each pair is in P twice
            lambda_P = _weigh(jnp.where(self.eye, self.light_P, tuned), lambda_P)
        # Each graph is judged with the other left dense, so that its errors cannot spread.
        lambda_A = jnp.where((stage == SWEEP_A) | (stage == FINAL), lambda_A, light_A)
        return lambda_A, jnp.where(piloting | (stage == SWEEP_A), light_P, lambda_P)

    def pilot(
        self,
        stage: Stage,
        fit: Fit,
        point: Point,
        nll: Scalar,
        found: tuple[Estimates, Estimates],
        old: Pilot,
    ) -> tuple[Pilot, Array]:
        """The pilot after this stage, and whether this stage's fit is it."""
        A, P = found
        cutoff = standout_score(A.scores, self.open_A)
        # Where there is no noise, learning it gains about half a chi-square per variance.
        evident = old.nll - nll > len(point.R) + 2
        # Only the dynamics tell R from Q. Where they are wrong, R soaks up the misfit until Q is
        # nearly singular, and the graphs of such a model are dense and erratic.
        swallowed = jnp.isnan(cholesky(old.fit.P - LEAST_SIGNAL * point.P)).any()
        swallowed |= cutoff > 0  # the other sign that the dynamics are wrong
        tried, doubted = stage == PILOT_R, self.plan.doubt_noise
        learnt_R = tried & ((evident & ~swallowed) | (not doubted))
        old = old._replace(R_rejected=old.R_rejected | (tried & evident & swallowed & doubted))
        new = Pilot(fit, nll, A, P, P.scores, cutoff, learnt_R, old.R_rejected)
        taken = (stage == PILOT) | learnt_R
        return choose(taken, new, old), taken

    def judge(
        self, stage: Stage, point: Point, nll: Scalar, linked: criterion.Mask
    ) -> tuple[Scalar, Array]:
        """The criterion of a sweep, and the number of edges in its group."""
        price_A, price_P = criterion.edge_prices(self.K)
        pairs = jnp.triu(self.open_P, 1) & (linked == (stage == SWEEP_LINKED))
        groups_A = self.open_A & self.eye, self.open_A & ~self.eye
        cost_A = sum(criterion.support_cost(point.A, group, price_A) for group in groups_A)
        cost = jnp.where(stage == SWEEP_A, cost_A, criterion.support_cost(point.P, pairs, price_P))
        edges = jnp.where(stage == SWEEP_A, point.A != 0, pairs & (point.P != 0))
        return 2 * nll + cost, edges.sum(dtype=jnp.int32)

    def advance(self, state: State, inputs: tuple[Stage, Scalar]) -> tuple[State, tuple]:
        """Run the fit of one stage."""
        (stage, level), leader, objective = inputs, state.leader, self.objective
        levels = jnp.where(np.arange(3) == stage, level, leader.levels)
        lambda_A, lambda_P = self.penalties(stage, levels, state)
        opening = level <= self.grid[0]
        A, P, R = choose(opening, leader.point, state.point)
        point = Point(*start.without_forbidden(A, P, lambda_A, lambda_P), R)

        rough = max(objective.tol, (DEVIANCE_ERROR / self.K / len(A)) ** 0.5)
        tol = jnp.where(stage == FINAL, objective.tol, rough).astype(A.dtype)
        objective = objective._replace(lambda_A=lambda_A, lambda_P=lambda_P, tol=tol)
        if objective.R_range is not None:
            learning = (stage == PILOT_R) | ((stage == FINAL) & state.pilot.learnt_R)
            objective = objective._replace(R_range=choose(learning, objective.R_range, (R, R)))
        end = minimise(objective, point, self.task.status, self.options, Blocks())
        fit, point, moments = (
            as_fit(self.task.model, end, self.options),
            end.best.point,
            end.best.moments,
        )

        found = estimates(point, moments, self.K, self.ridge, self.seen)
        pilot, piloted = self.pilot(stage, fit, point, moments.nll, found, state.pilot)
        value, edges = self.judge(stage, point, moments.nll - pilot.nll, leader.linked)
        linked = jnp.where(stage == SWEEP_A, (point.A != 0) | (point.A.T != 0), leader.linked)
        leads = piloted | ((stage <= SWEEP_LINKED) & (opening | (value < leader.value)))
        leader = choose(leads, Leader(point, value, levels, linked), leader)
        # The shocks are seen best through the chosen A, unless that was cut short of the evidence.
        sharper = leads & (stage == SWEEP_A) & (pilot.cutoff == 0)
        pilot = pilot._replace(scores_P=choose(sharper, found[1].scores, pilot.scores_P))
        return State(fit, point, (lambda_A, lambda_P), pilot, leader), (value, edges)

    def blank(self) -> State:
        """A state of the right shapes, of which the first stage reads only the start."""
        model, first = self.task.model, self.first
        zero, square = jnp.zeros((), first.A.dtype), jnp.zeros_like(first.A)
        model = replace(model, R=first.R) if self.options.learn_R else model
        history = jnp.zeros(self.options.max_iter + 1, zero.dtype)
        fit = Fit(model, zero, history, jnp.int32(0), zero, self.task.status)
        unknown = Estimates(square, square)
        pilot = Pilot(fit, zero, unknown, unknown, square, zero, zero > 0, zero > 0)
        leader = Leader(first, zero, jnp.zeros(3, zero.dtype), square > 0)
        return State(fit, first, (square, square), pilot, leader)


def search(task: Task, missing: bool, options: Options, plan: Plan) -> Selection:
    work = Search(task, missing, options, plan)
    sweeps = [SWEEP_A] * plan.tune_A + [SWEEP_UNLINKED, SWEEP_LINKED] * plan.tune_P
    pilots = [PILOT, PILOT_R] if options.learn_R else [PILOT]
    stages = np.array([*pilots, *np.repeat(sweeps, len(work.grid)), FINAL], np.int32)
    levels = np.array([*[0] * len(pilots), *np.tile(work.grid, len(sweeps)), 0], work.grid.dtype)
    end, records = lax.scan(work.advance, work.blank(), (jnp.asarray(stages), jnp.asarray(levels)))
    values, edges = records

    path = {}
    for sweep in sweeps:
        rows, chosen = stages == sweep, end.leader.levels[sweep]
        excess = values[rows] - values[rows].min()
        path[NAMES[sweep]] = Sweep(jnp.asarray(work.grid), excess, edges[rows], chosen)
    return Selection(
        fit=end.fit,
        lambda_A=end.penalties[0],
        lambda_P=end.penalties[1],
        scores_A=jnp.where(jnp.isinf(work.weights_A), 0, end.pilot.A.scores),
        scores_P=end.pilot.scores_P,
        cutoff=end.pilot.cutoff,
        R_rejected=end.pilot.R_rejected,
        pilot=end.pilot.fit,
        path=path,
    )
