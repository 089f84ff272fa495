"""Over-relaxed ADMM (Boyd et al., 2011), warm-started and stopped on its residuals."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from dglasso_jax._support import loops
from dglasso_jax._support.linalg import Scalar, Wide, epsilon
from dglasso_jax.solvers.problems import Problem, least_subgradient, shrink

RELAXATION = 1.7
REBALANCE_EVERY = 5
# Iterations without a gain, after which the error is taken to be rounding.
PATIENCE = 200


class State(NamedTuple):
    Z: Wide  # the thresholded iterate, which has the exact zeros
    dual: Wide
    rho: Scalar
    error: Scalar
    moved: Scalar
    least_error: Scalar
    last_gain: Int[Array, ""]
    iteration: Int[Array, ""]


def admm(problem: Problem, active: Bool[Array, ""], *, tol: float, max_iter: int) -> Wide:
    """Iterate until the error is `tol` times the distance moved, or is down to rounding.

    Both are measured in the norm of the Hessian. An error under half the distance proves that the
    cost went down, and a small error proves that a thresholded `P` is positive definite. If the
    limit comes before that proof, or `active` is false, the start is returned.
    """
    start, damping = problem.start, 1 / problem.step
    floor = 16 * epsilon(start) * len(start) ** 0.5

    def iterate(state: State) -> State:
        rho = state.rho
        X, hessian = problem.prox(state.Z - state.dual / rho, 1 / rho)
        target = RELAXATION * X + (1 - RELAXATION) * state.Z + state.dual / rho
        Z = shrink(problem, (rho * target + damping * start) / (rho + damping), 1 / (rho + damping))
        dual = rho * (target - Z)

        gradient = rho * (state.Z - X) - state.dual  # of the smooth term at X
        squares = jnp.square(hessian.rotate(jnp.stack([Z - X, gradient + dual, Z - start])))
        metrics = jnp.stack([hessian.values, 1 / hessian.values, hessian.values])
        primal_error, dual_error, moved = jnp.sqrt((squares * metrics).sum((1, 2)))
        iteration = state.iteration + 1
        balance = jnp.clip(jnp.sqrt((primal_error + floor) / (dual_error + floor)), 0.1, 10)
        rho = jnp.where(lax.rem(iteration, jnp.int32(REBALANCE_EVERY)) == 0, rho * balance, rho)
        error = primal_error + dual_error
        gained = error < 0.95 * state.least_error
        least_error = jnp.where(gained, error, state.least_error)
        last_gain = jnp.where(gained, iteration, state.last_gain)
        return State(Z, dual, rho, error, moved, least_error, last_gain, iteration)

    def unfinished(state: State) -> Bool[Array, ""]:
        goal = tol * jnp.minimum(state.moved, problem.reach) + floor
        limit = jnp.minimum(max_iter, state.last_gain + PATIENCE)
        return active & (state.error > goal) & (state.iteration < limit)

    # This dual is exact if the start is optimal, so nothing need be carried between calls.
    dual = least_subgradient(problem, problem.gradient, start) - problem.gradient
    half = jnp.asarray(0.5, start.dtype)
    inf, zero = half * jnp.inf, jnp.int32(0)
    first = State(start, dual, half, inf, half, inf, zero, zero)
    end = loops.while_loop(unfinished, iterate, first)
    return jnp.where(end.error <= 0.5 * jnp.minimum(end.moved, problem.reach) + floor, end.Z, start)
