"""When a point is accepted, and when and why the driver stops."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.linalg import Scalar, epsilon
from dglasso_jax.estimation.objective import Objective, Plan, Point
from dglasso_jax.estimation.result import Outcome, Status, first_that_holds
from dglasso_jax.ssm.moments import Moments

Flag = Bool[Array, ""]

# Iterations without a measurable gain, in the loss or in the residual, before giving up.
PATIENCE = 25
# The rounding error of the loss, in units of eps times the size of its terms.
ROUNDING = 8


class Iterate(NamedTuple):
    point: Point
    moments: Moments
    loss: Scalar
    residual: Scalar


class Loss(NamedTuple):
    value: Scalar
    rounding: Scalar


class Progress(NamedTuple):
    history: Float[Array, " max_iter+1"]
    n_iter: Int[Array, ""]
    least_residual: Scalar
    idle: Int[Array, ""]  # iterations since the last gain
    status: Outcome  # max_iter for as long as the loop runs


def no_progress(status: Outcome, max_iter: int, dtype: np.dtype) -> Progress:
    history = jnp.full(max_iter + 1, jnp.nan, dtype)
    return Progress(history, jnp.int32(-1), jnp.asarray(jnp.inf, dtype), jnp.int32(0), status)


def goes_on(objective: Objective, progress: Progress) -> Flag:
    return (progress.status == Status.max_iter) & (progress.n_iter < objective.max_iter)


def loss_at(objective: Objective, point: Point, moments: Moments) -> Loss:
    penalty = objective.penalty(point)
    return Loss(moments.nll + penalty, ROUNDING * epsilon(penalty) * (moments.magnitude + penalty))


def is_no_higher(objective: Objective, loss: Loss, least: Scalar, extrapolated: Flag) -> Flag:
    """`least` is NaN at the start, which any finite loss improves on.

    An MM step cannot raise the loss, so a rise within the bound on rounding is excused. An
    extrapolated step can, and where the terms of the loss cancel that bound would hide it. Such a
    step must therefore also leave two thirds of the digits of the loss as they were.
    """
    size = jnp.abs(loss.value) + objective.data.counts.sum()
    strict = jnp.minimum(loss.rounding, epsilon(size) ** (2 / 3) * size)
    excused = jnp.where(extrapolated, strict, loss.rounding)
    return jnp.isfinite(loss.value) & ~(loss.value > least + excused)


def review(
    objective: Objective,
    plan: Plan,
    progress: Progress,
    best: Iterate,
    reached: Iterate,
    loss: Loss,
    accepted: Flag,
    backtracks: Int[Array, ""],
) -> Progress:
    """The progress after an iteration that tried `reached`, with `backtracks` left if it failed."""
    n_iter, step_tol = progress.n_iter + 1, plan.options.step_tol
    fell = loss.value < best.loss - loss.rounding
    gained = accepted & (fell | (reached.residual < 0.9 * progress.least_residual))
    idle = jnp.where(gained, 0, progress.idle + 1)

    stationary = accepted & (reached.residual <= objective.tol)
    stop = stationary
    if step_tol is not None:
        stop = accepted & (n_iter > 0) & _is_small_step(best.point, reached.point, step_tol)
    no_descent = ~accepted & (backtracks == 0)
    finite = jnp.isfinite(loss.value) & jnp.isfinite(reached.residual)
    status = first_that_holds(
        Status.max_iter,
        (stationary & (stop | (n_iter == objective.max_iter)), Status.converged),
        (stop, Status.small_steps),
        (no_descent & ~finite, Status.numerical_failure),
        (no_descent | (idle >= PATIENCE), Status.stalled),
    )

    later = jnp.arange(len(progress.history)) >= n_iter
    history = jnp.where(later, jnp.where(accepted, reached.loss, best.loss), progress.history)
    least_residual = jnp.where(gained, reached.residual, progress.least_residual)
    return Progress(history, n_iter, least_residual, idle, status)


def _is_small_step(old: Point, new: Point, step_tol: float) -> Flag:
    """The paper's stopping rule."""
    norm = jnp.linalg.norm
    pairs = zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True)
    return jnp.stack(
        [norm(after - before) <= step_tol * norm(before) for before, after in pairs]
    ).all()
