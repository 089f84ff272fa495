"""Stepwise regression on a Gram matrix, by the sweep operator (Goodnight, 1979).

For each target, a term is dropped if it takes less than its price off the deviance, and else the
one that beats its price by most is added, until neither is left. The cost does not depend on the
number of rows.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dglasso_jax import native
from dglasso_jax._support import batching
from dglasso_jax._support.linalg import Scalar, Wide, diagonal, epsilon, outer
from dglasso_jax.selection.quadratic import Regression

Terms = Float[Array, " D"]
Prices = Float[Array, "levels Nx D"]
Swept = Float[Array, "D+1 D+1"]


class Subsets(NamedTuple):
    """The chosen terms. Every term has the estimate that it gets beside the other chosen ones."""

    support: Bool[Array, "... Nx D"]
    values: Float[Array, "... Nx D"]
    errors: Float[Array, "... Nx D"]
    left: Float[Array, "... Nx"]  # the mean square of the residual


class State(NamedTuple):
    M: Swept  # the target is last
    support: Bool[Array, " D"]


def least_pivot(x: Array) -> float:
    """A ridge that keeps a copy of a chosen term from seeming to explain the rounding error."""
    return epsilon(x) ** (2 / 3)


def sweep(state: State, j: Array) -> State:
    """Add term `j`, or drop it if it is in."""
    M, support = state
    row, here = M[j], jnp.arange(len(M)) == j
    edge = jnp.where(here, -1, jnp.where(support[j], -row, row)) / row[j]
    M = jnp.where(here[:, None], edge, jnp.where(here, edge[:, None], M - outer(row, row / row[j])))
    return State(M, support ^ here[:-1])


def estimate(state: State, rows: Scalar) -> tuple[Terms, Terms, Terms]:
    """Each term's coefficient, its squared standard error, and the degrees of freedom in that."""
    M, support = state
    cross, pivots, floor = M[-1, :-1], jnp.abs(diagonal(M)[:-1]), least_pivot(M)
    pivots = jnp.where(support, pivots, jnp.maximum(pivots, floor))
    left = jnp.maximum(M[-1, -1] - jnp.where(support, 0, cross * cross / pivots), floor)
    freedom = jnp.maximum(rows - support.sum(dtype=M.dtype) - ~support, 1)
    values = jnp.where(support, cross, cross / pivots)
    return values, left / freedom * jnp.where(support, pivots, 1 / pivots), freedom


def best_move(state: State, prices: Terms, rows: Scalar) -> tuple[Array, Bool[Array, ""]]:
    """The term to add or drop next, and whether that gains anything."""
    values, variances, freedom = estimate(state, rows)
    surplus = freedom * jnp.log1p(values * values / variances / freedom) - prices
    # A term among D takes about 2 log D rows to find (Wainwright, 2009). More would fit noise.
    most = (rows - 1) / (2 * math.log(max(len(prices), 3)))
    size, forced = state.support.sum(dtype=rows.dtype), prices < 0
    found = (state.support & ~forced).sum(dtype=rows.dtype)
    room = forced | ((found < most) & (2 * size < rows - 1))
    drops = jnp.where(state.support, -surplus, 0)
    adds = jnp.where(~state.support & room, surplus, 0)
    gains = jnp.where(drops.max() > 0, drops, adds)
    return jnp.argmax(gains), gains.max() > 0


def descend(state: State, prices: Terms, rows: Scalar) -> State:
    def move(carry: tuple) -> tuple:
        state, j, _, count = carry
        state = sweep(state, j)
        return state, *best_move(state, prices, rows), count + 1

    def gains(carry: tuple) -> Bool[Array, ""]:
        return carry[2] & (carry[3] < 4 * len(prices))  # rounding could make a cycle

    return lax.while_loop(gains, move, (state, *best_move(state, prices, rows), 0))[0]


def search(standardised: Regression, prices: Prices, ridge: Wide) -> Subsets:
    gram, cross, _, rows = standardised

    def one_target(target: tuple[Terms, Float[Array, "levels D"], Terms]) -> Subsets:
        cross, prices, ridge = target

        def level(state: State, prices: Terms) -> tuple[State, Subsets]:
            state = descend(state, prices, rows)
            values, variances, _ = estimate(state, rows)
            left = jnp.maximum(state.M[-1, -1], least_pivot(values))
            return state, Subsets(state.support, values, jnp.sqrt(variances), left)

        regressors = gram + jnp.diag(ridge + least_pivot(gram))
        M = jnp.block([[regressors, cross[:, None]], [cross, jnp.ones(1, cross.dtype)]])
        return lax.scan(level, State(M, jnp.zeros(len(cross), bool)), prices)[1]

    # One target at a time stays in a CPU's cache, and stops when it is done.
    together = None if batching.on_cpu() else max(1, min(len(cross), 2**24 // gram.size))
    found = lax.map(one_target, (cross, prices.swapaxes(0, 1), ridge), batch_size=together)
    return Subsets(*(M.swapaxes(0, 1) for M in found))


def kernel_search(standardised: Regression, prices: Prices, ridge: Wide) -> Subsets:
    gram, cross, _, rows = standardised
    shapes = jax.ShapeDtypeStruct(prices.shape, bool), prices, prices, prices[..., 0]
    least = jnp.asarray(least_pivot(gram), gram.dtype)
    return Subsets(*native.call("subsets", shapes, gram, cross, prices, ridge, rows, least))


def subsets(regression: Regression, prices: Prices, ridge: Wide, kernels: native.Use) -> Subsets:
    """The best subsets at each set of `prices`, each search starting from the one before.

    A negative price forces a term in and an infinite one keeps it out. `ridge` is what each
    target adds to the variance of each regressor, as a share of it.
    """
    gram, cross, squares, rows = regression
    chex.assert_shape([prices[0], ridge], cross.shape)
    sizes, lengths = (jnp.sqrt(jnp.where(v > 0, v, 1)) for v in (diagonal(gram), squares))
    unit = Regression(
        gram / outer(sizes, sizes), cross / outer(lengths, sizes), jnp.ones_like(squares), rows
    )
    problem = unit, prices.astype(gram.dtype), ridge
    found = native.either(kernels, kernel_search, search, *problem)
    units = outer(lengths, 1 / sizes)
    return Subsets(
        found.support, found.values * units, found.errors * units, found.left * jnp.square(lengths)
    )
