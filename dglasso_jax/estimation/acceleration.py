"""Extrapolation of the MM iteration: L-BFGS with the MM step as its preconditioner.

The MM step is minus the gradient times the inverse curvature of the majorant, and the E-step gives
the gradient itself for free. Secant pairs then supply the curvature that the majorant overstates
(Jamshidian and Jennrich, 1997). Only entries that the MM step left non-zero take part, and none
may change sign, so the zeros stay exact. The driver rejects a proposal that raises the loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax import native
from dglasso_jax._support.control import choose
from dglasso_jax._support.decompositions import invert_lower
from dglasso_jax._support.linalg import Scalar, diagonal, epsilon, identity_like, outer, symmetrize
from dglasso_jax.estimation.objective import Objective, Plan, Point
from dglasso_jax.estimation.updates import Update
from dglasso_jax.solvers.regulariser import Regulariser

MEMORY = 10
MAX_STRETCH = 10
# A rejected proposal keeps this share of its distance from the MM step, and at last none.
BACKTRACK_SHARE, BACKTRACKS = 0.25, 3
# An MM step that cuts the residual to this share needs no extrapolation.
FAST_RATE = 0.3

Flag = Bool[Array, ""]
Flat = Float[Array, " size"]
# The latest points, their gradients and their MM steps, oldest first.
Memory = Float[Array, "3 MEMORY+1 size"]


class Proposal(NamedTuple):
    point: Point  # what the next E-step judges
    mm_step: Point  # from the best point, so its loss is no higher
    backtracks: Int[Array, ""]  # left before the point is the MM step itself
    memory: Memory | None  # None without acceleration


def flatten(point: Point) -> Float[Array, " size"]:
    return jnp.concatenate([block.ravel() for block in jax.tree.leaves(point)])


def first_proposal(start: Point, accelerate: bool) -> Proposal:
    memory = jnp.full((3, MEMORY + 1, flatten(start).size), jnp.nan, start.P.dtype)
    return Proposal(start, start, jnp.int32(0), memory if accelerate else None)


def backtrack(rejected: Proposal) -> Proposal:
    def nearer(safe: Array, far: Array) -> Array:
        return jnp.where(rejected.backtracks > 1, safe + BACKTRACK_SHARE * (far - safe), safe)

    point = jax.tree.map(nearer, rejected.mm_step, rejected.point)
    return Proposal(point, rejected.mm_step, rejected.backtracks - 1, None)


def next_proposal(
    objective: Objective,
    plan: Plan,
    last: Proposal,
    update: Update,
    last_residual: Scalar,
    accepted: Flag,
) -> Proposal:
    """Beyond the MM step from an accepted point, or back from a rejected one."""
    onward, memory = Proposal(update.mm_step, update.mm_step, jnp.int32(0), None), last.memory
    if memory is not None:
        # Old secants mislead after a rejection, and add nothing while plain steps do well.
        forget = (last.backtracks < BACKTRACKS) | (update.residual < FAST_RATE * last_residual)
        point, memory = extrapolate(objective, plan, memory, last.point, update, forget)
        onward = onward._replace(point=point, backtracks=jnp.int32(BACKTRACKS))
    return choose(accepted, onward, backtrack(last))._replace(memory=memory)


def extrapolate(
    objective: Objective, plan: Plan, memory: Memory, point: Point, update: Update, forget: Flag
) -> tuple[Point, Memory]:
    """A point beyond where the plain step from `point` leads, and the memory with that step."""
    target, K = update.scoring_step, objective.data.rows
    low, high = objective.R_range or (target.R, target.R)
    at_bound = jnp.where((low < target.R) & (high > target.R), 0, jnp.inf)
    weights = (
        flatten(Point(objective.lambda_AB, objective.lambda_P, at_bound, objective.lambda_H)) / K
    )
    here, there, gradient = flatten(point), flatten(target), flatten(update.gradient)
    if not objective.is_lasso:  # the secants learn its curvature, and the weights only keep signs
        on_AB, on_P = objective.regularisers(K)
        slopes = Point(on_AB.slope(point.AB), on_P.slope(point.P), jnp.zeros_like(point.R))
        if point.H_change is not None:
            change, of_H = objective.lasso_of_H(point)
            slopes = slopes._replace(H_change=Regulariser(of_H).slope(change))
        gradient += flatten(slopes)
        weights *= epsilon(weights) ** 2
    arrays = memory, jnp.stack([here, gradient, there - here]), forget, there, weights
    memory, beyond = native.either(plan.layout.kernels, kernel_secant_step, secant_step, *arrays)
    far = ravel_pytree(target)[1](beyond)
    far = far._replace(P=symmetrize(far.P), R=jnp.clip(far.R, low, high))
    return objective.feasible(far), memory


def kernel_secant_step(
    memory: Memory, latest: Float[Array, "3 size"], forget: Flag, there: Flat, weights: Flat
) -> tuple[Memory, Flat]:
    arrays = memory, latest, forget, there, weights, np.int32(MAX_STRETCH)
    memory, beyond = native.call("secants", (memory, there), *arrays)
    return memory, beyond


def secant_step(
    memory: Memory, latest: Float[Array, "3 size"], forget: Flag, there: Flat, weights: Flat
) -> tuple[Memory, Flat]:
    here, gradient, step = latest
    memory = jnp.concatenate([jnp.where(forget, jnp.nan, memory[:, 1:]), latest[:, None]], axis=1)
    free = (there != 0) & jnp.isfinite(weights) & (there != here)
    slope = jnp.where(free, gradient + weights * jnp.sign(there), 0)
    changes = memory[:, 1:] - memory[:, :-1]
    s, y, step_changes = jnp.where(free & ~jnp.isnan(changes), changes, 0)
    beyond = there + _two_loops(s, y, step_changes, slope, jnp.where(free, step, 0))
    return memory, jnp.where((beyond * there < 0) & (weights > 0), 0, beyond)


def _two_loops(
    s: Float[Array, "MEMORY size"],
    y: Float[Array, "MEMORY size"],
    step_changes: Float[Array, "MEMORY size"],
    slope: Float[Array, " size"],
    step: Float[Array, " size"],
) -> Float[Array, " size"]:
    """The L-BFGS step less the MM `step`, with each loop as one triangular system.

    As in Nocedal and Wright (2006, algorithm 7.4), the rows of `s` are the changes of the point and
    those of `y` the changes of the gradient.
    """
    products = s @ y.T
    curvature = diagonal(products)
    usable: Bool[Array, " MEMORY"] = curvature > 0
    products = jnp.where(outer(usable, usable), products, identity_like(products))
    inverse = jnp.where(outer(usable, usable), invert_lower(products.T).T, 0)

    first = inverse @ (s @ slope)
    # The usual scaling of the initial matrix, here by how far the last MM step fell short.
    stretch = curvature[-1] / -(y[-1] @ step_changes[-1])
    stretch = jnp.where(usable[-1] & (stretch > 1), jnp.minimum(stretch, MAX_STRETCH), 1)
    correction = stretch * (step - first @ step_changes) - step
    second = (curvature * first + y @ (step + correction)) @ inverse
    return correction - second @ s
