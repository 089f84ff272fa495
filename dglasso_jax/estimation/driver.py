"""The block majorisation-minimisation loop that every estimator here runs."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._linalg import Scalar, epsilon
from dglasso_jax.estimation.acceleration import Memory, empty_memory, extrapolate
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Outcome, Status
from dglasso_jax.estimation.updates import Blocks, Objective, Point, m_step
from dglasso_jax.solvers.problems import penalty
from dglasso_jax.ssm.statistics import Moments, e_step

Tree = TypeVar("Tree")

# A rejected proposal keeps this share of its distance from the MM step, and at last none.
RETREAT, RETREATS = 0.25, 3
# A step that cuts the residual to this share needs no extrapolation.
BRISK = 0.3
# Iterations without a measurable gain, in the loss or in the residual, before giving up.
PATIENCE = 25
# The rounding error of the loss, in units of eps times the size of its terms.
ROUNDING = 8


class Iterate(NamedTuple):
    point: Point
    moments: Moments
    loss: Scalar
    residual: Scalar


class State(NamedTuple):
    best: Iterate
    trial: Point  # the point that the next E-step judges
    safe: Point  # the MM step from the best point
    retreats: Int[Array, ""]  # left before the trial is the safe point
    memory: Memory | None
    least_residual: Scalar
    idle: Int[Array, ""]
    history: Float[Array, " max_iter+1"]
    n_iter: Int[Array, ""]
    status: Outcome  # max_iter for as long as the loop runs


def choose(condition: Bool[Array, ""], first: Tree, second: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), first, second)


def first_that_holds(otherwise: Outcome, *cases: tuple[Bool[Array, ""], Outcome]) -> Outcome:
    for condition, status in reversed(cases):
        otherwise = Status.where(condition, status, otherwise)
    return otherwise


def minimise(
    objective: Objective, start: Point, status: Outcome, options: Options, blocks: Blocks
) -> State:
    """Descend from `start`. Any `status` but `max_iter` reports bad input and skips the loop."""
    dtype = start.A.dtype
    tol, retreats = objective.tol, jnp.int32(RETREATS if options.accelerate else 0)

    def iterate(state: State) -> State:
        best, trial, n_iter = state.best, state.trial, state.n_iter + 1
        moments = e_step(objective.data, *trial)
        cost = penalty(objective.lambda_A, trial.A) + penalty(objective.lambda_P, trial.P)
        loss = moments.nll + cost
        rounding = ROUNDING * epsilon(loss) * (moments.magnitude + cost)
        lower = jnp.isfinite(loss) & ~(loss > best.loss + rounding)

        update = m_step(objective, trial, moments, options, blocks, lower)
        finite = jnp.isfinite(loss) & jnp.isfinite(update.residual)
        accept = lower & finite
        proposal, memory = update.safe, state.memory
        if memory is not None:
            # Old secants mislead after a rejection, and add nothing while plain steps do well.
            forget = (state.retreats < RETREATS) | (update.residual < BRISK * best.residual)
            proposal, memory = extrapolate(objective, memory, trial, update, forget)
        pull = jnp.where(state.retreats > 1, RETREAT, 0).astype(dtype)
        retreat = jax.tree.map(
            lambda safe, far: jnp.where(pull > 0, safe + pull * (far - safe), safe),
            state.safe,
            trial,
        )

        gained = accept & (
            (loss < best.loss - rounding) | (update.residual < 0.9 * state.least_residual)
        )
        idle = jnp.where(gained, 0, state.idle + 1)
        stationary = accept & (update.residual <= tol)
        stop = stationary
        if options.step_tol is not None:
            stop = accept & (n_iter > 0) & _small_step(best.point, trial, options.step_tol)
        cornered = ~accept & (state.retreats == 0)
        status = first_that_holds(
            Status.max_iter,
            (stationary & (stop | (n_iter == options.max_iter)), Status.converged),
            (stop, Status.small_steps),
            (cornered & ~finite, Status.numerical_failure),
            (cornered | (idle >= PATIENCE), Status.stalled),
        )

        reached = Iterate(trial, moments, jnp.fmin(loss, best.loss), update.residual)
        best, trial, safe, memory = choose(
            accept,
            (reached, proposal, update.safe, memory),
            (best, retreat, state.safe, state.memory),
        )
        return State(
            best=best,
            trial=trial,
            safe=safe,
            retreats=jnp.where(accept, retreats, state.retreats - 1),
            memory=memory,
            least_residual=jnp.where(gained, update.residual, state.least_residual),
            idle=idle,
            history=jnp.where(jnp.arange(options.max_iter + 1) >= n_iter, best.loss, state.history),
            n_iter=n_iter,
            status=status,
        )

    nan, inf = jnp.asarray(jnp.nan, dtype), jnp.asarray(jnp.inf, dtype)
    square, vector = jnp.zeros_like(start.A), jnp.zeros_like(start.R)
    unknown = Moments(square, square, square, vector, square, square, vector, nan, nan, nan)
    # The first pass only evaluates the start, so that the E-step is compiled once.
    first = State(
        best=Iterate(start, unknown, nan, inf),
        trial=start,
        safe=start,
        retreats=jnp.int32(0),
        memory=empty_memory(start) if options.accelerate else None,
        least_residual=inf,
        idle=jnp.int32(0),
        history=jnp.full(options.max_iter + 1, nan),
        n_iter=jnp.int32(-1),
        status=status,
    )
    end = lax.while_loop(
        lambda state: (state.status == Status.max_iter) & (state.n_iter < options.max_iter),
        iterate,
        first,
    )
    return end._replace(n_iter=jnp.maximum(end.n_iter, 0))


def _small_step(old: Point, new: Point, step_tol: float) -> Bool[Array, ""]:
    """The paper's stopping rule."""
    norm = jnp.linalg.norm
    small = [
        norm(after - before) <= step_tol * norm(before)
        for before, after in zip(old, new, strict=True)
    ]
    return jnp.stack(small).all()
