"""Extrapolation of the MM iteration: L-BFGS with the MM step as its preconditioner.

The MM step is minus the gradient times the inverse curvature of the majorant, and the E-step gives
the gradient itself for free. Secant pairs then supply the curvature that the majorant overstates
(Jamshidian and Jennrich, 1997). Only entries that the MM step left non-zero take part, and none
may change sign, so the zeros stay exact. The driver rejects a proposal that raises the loss.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dglasso_jax._linalg import diagonal, identity_like, outer, symmetrize
from dglasso_jax.estimation.updates import Objective, Point, Update

MEMORY = 10
MAX_STRETCH = 10

# The latest points, their gradients and their MM steps, oldest first.
Memory = Float[Array, "3 MEMORY+1 size"]


def flatten(point: Point) -> Float[Array, " size"]:
    return jnp.concatenate([block.ravel() for block in point])


def empty_memory(point: Point) -> Memory:
    return jnp.full((3, MEMORY + 1, sum(block.size for block in point)), jnp.nan, point.A.dtype)


def extrapolate(
    objective: Objective, memory: Memory, point: Point, update: Update, forget: Bool[Array, ""]
) -> tuple[Point, Memory]:
    """A proposal beyond `update.bold`, and the memory with `point` in it."""
    n, K = len(point.A), objective.data.y.shape[1]
    here, there, gradient = flatten(point), flatten(update.bold), flatten(update.gradient)
    latest = jnp.stack([here, gradient, there - here])
    memory = jnp.concatenate([jnp.where(forget, jnp.nan, memory[:, 1:]), latest[:, None]], axis=1)

    low, high = objective.R_range or (point.R, point.R)
    inside = (low < update.bold.R) & (high > update.bold.R)
    weights = (
        flatten(Point(objective.lambda_A, objective.lambda_P, jnp.where(inside, 0, jnp.inf))) / K
    )
    free = (there != 0) & jnp.isfinite(weights) & (there != here)
    slope = jnp.where(free, gradient + weights * jnp.sign(there), 0)
    changes = memory[:, 1:] - memory[:, :-1]
    moves, turns, step_changes = jnp.where(free & ~jnp.isnan(changes), changes, 0)

    further = _two_loops(moves, turns, step_changes, slope, jnp.where(free, there - here, 0))
    proposal = there + further
    proposal = jnp.where((proposal * there < 0) & (weights > 0), 0, proposal)
    A, P, R = jnp.split(proposal, [n * n, 2 * n * n])
    return Point(A.reshape(n, n), symmetrize(P.reshape(n, n)), jnp.clip(R, low, high)), memory


def _two_loops(
    moves: Float[Array, "MEMORY size"],
    turns: Float[Array, "MEMORY size"],
    step_changes: Float[Array, "MEMORY size"],
    slope: Float[Array, " size"],
    step: Float[Array, " size"],
) -> Float[Array, " size"]:
    """The L-BFGS step less the MM `step`, with each loop as one triangular solve."""
    products = moves @ turns.T
    curvature = diagonal(products)
    usable: Bool[Array, " MEMORY"] = curvature > 0
    products = jnp.where(outer(usable, usable), products, identity_like(products))

    def solve(b: Array, transpose: bool) -> Array:
        b = jnp.where(usable, b, 0)[:, None]
        return lax.linalg.triangular_solve(products, b, left_side=True, transpose_a=transpose)[:, 0]

    first = solve(moves @ slope, False)
    # The usual scaling of the initial matrix, here by how far the last MM step fell short.
    stretch = curvature[-1] / -(turns[-1] @ step_changes[-1])
    stretch = jnp.where(usable[-1] & (stretch > 1), jnp.minimum(stretch, MAX_STRETCH), 1)
    correction = stretch * (step - first @ step_changes) - step
    second = solve(curvature * first + turns @ (step + correction), True)
    return correction - second @ moves
