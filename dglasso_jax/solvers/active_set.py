"""The lasso by Newton steps on the active set, each solved by conjugate gradients.

Its speed depends on the conditioning of the active terms alone, where ADMM's depends on that of
all of them. So it suits a problem in which most terms are forbidden, as in a selection.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from dglasso_jax._support import loops
from dglasso_jax._support.linalg import Scalar, Wide, epsilon
from dglasso_jax.solvers.problems import Transition, least_subgradient

NEWTON_STEPS, HALVINGS = 30, 30
# Conjugate gradients cut the gradient to this share before the active set is looked at again.
FORCING = 1e-2


def curvature(problem: Transition, move: Wide) -> Wide:
    return problem.P @ move @ problem.Phi + move / problem.step


def newton_step(problem: Transition, slope: Wide, free: Bool[Array, "Nx D"], limit: int) -> Wide:
    """The Hessian has a unit diagonal, so it needs no preconditioner."""

    def iterate(state: tuple) -> tuple:
        move, residual, direction, size, count = state
        bent = jnp.where(free, curvature(problem, direction), 0)
        along = (direction * bent).sum()
        length = jnp.where(along > 0, size / along, 0)
        move += length * direction
        residual -= length * bent
        smaller = jnp.where(along > 0, jnp.square(residual).sum(), 0)
        return move, residual, residual + smaller / size * direction, smaller, count + 1

    def unfinished(state: tuple) -> Bool[Array, ""]:
        *_, size, count = state
        return (size > FORCING**2 * first_size) & (count < limit)

    first_size = jnp.square(slope).sum()
    first = jnp.zeros_like(slope), -slope, -slope, first_size, 0
    return loops.while_loop(unfinished, iterate, first)[0]


def projected_search(problem: Transition, X: Wide, slope: Wide, move: Wide) -> Wide:
    """The first halving of `move` that lowers the cost. No entry passes through zero."""
    signs = jnp.where(X == 0, -jnp.sign(slope), jnp.sign(X)) * (problem.regulariser.weights > 0)

    def land(length: Scalar) -> Wide:
        Z = X + length * move
        return jnp.where(Z * signs < 0, 0, Z)

    def lowers(length: Scalar) -> Bool[Array, ""]:
        change = land(length) - X  # within one orthant the cost is a quadratic
        return (change * (slope + 0.5 * curvature(problem, change))).sum() < 0

    one = jnp.ones((), X.dtype)
    length = loops.while_loop(lambda t: ~lowers(t) & (t > 0.5**HALVINGS), lambda t: t / 2, one)
    return jnp.where(length > 0.5**HALVINGS, land(length), X)


def active_set(problem: Transition, active: Bool[Array, ""], *, tol: float, max_iter: int) -> Wide:
    """Descend until the least subgradient is `tol^2` times its first size, or mere rounding."""

    def slope_at(X: Wide) -> Wide:
        gradient = problem.gradient + curvature(problem, X - problem.start)
        return least_subgradient(problem, gradient, X)

    def iterate(state: tuple) -> tuple:
        X, slope, count = state
        move = newton_step(problem, slope, (X != 0) | (slope != 0), max_iter)
        Z = projected_search(problem, X, slope, move)
        return Z, slope_at(Z), jnp.where((Z == X).all(), NEWTON_STEPS, count + 1)

    first = slope_at(problem.start)
    goal = max(tol**2, 16 * epsilon(first)) ** 2 * jnp.square(first).sum()

    def unfinished(state: tuple) -> Bool[Array, ""]:
        return active & (jnp.square(state[1]).sum() > goal) & (state[2] < NEWTON_STEPS)

    return loops.while_loop(unfinished, iterate, (problem.start, first, 0))[0]
