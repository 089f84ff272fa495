"""The paper's solver: Dykstra-like splitting (Bauschke and Combettes, 2008), at step size 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from dglasso_jax._support import loops
from dglasso_jax._support.linalg import Scalar, Wide, epsilon
from dglasso_jax.solvers.problems import Problem, shrink


class State(NamedTuple):
    X: Wide
    V: Wide
    cost: Scalar
    done: Bool[Array, ""]
    iteration: Int[Array, ""]


def dykstra(problem: Problem, active: Bool[Array, ""], *, tol: float, max_iter: int) -> Wide:
    """Iterate until the paper's cost, `step` times ours, changes by at most `tol`.

    The start is returned if stopping early left a higher cost, or if `active` is false.
    """
    start, step = problem.start, jnp.asarray(problem.step, problem.start.dtype)

    def cost(X: Wide) -> Scalar:
        proximal = 0.5 * jnp.square(X - start).sum()
        return step * (problem.smooth(X) + problem.regulariser.value(X / problem.scale)) + proximal

    def iterate(state: State) -> State:
        X = shrink(problem, start - state.V, step)
        Z, _ = problem.prox(state.V + X, step)
        now = cost(X)
        # An entry rests at zero until V has grown past its threshold. While a large one does, a
        # still cost is no answer.
        resting = jnp.abs(X - Z).max() > jnp.maximum(0.1 * jnp.abs(Z).max(), epsilon(X) ** 0.5)
        done = (jnp.abs(now - state.cost) <= tol) & ~resting | jnp.isnan(Z).any()
        return State(X, state.V + X - Z, now, done, state.iteration + 1)

    first = State(start, start, step * jnp.inf, ~active, jnp.int32(0))
    end = loops.while_loop(lambda s: ~s.done & (s.iteration < max_iter), iterate, first)
    return jnp.where(end.cost <= cost(start), end.X, start)
