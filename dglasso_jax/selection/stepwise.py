"""Stepwise regression on a Gram matrix, by the sweep operator (Goodnight, 1979).

For each target, a term is dropped if it takes less than its price off the deviance, and else the
one that beats its price by most is added, until neither is left. The cost does not depend on the
number of rows.

Each sweep changes the Gram matrix by a term of rank one, and only its diagonal and the target's row
are needed to choose the next. So those terms are kept, and one row is rebuilt from them at a time.
"""

import functools
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax import native
from dglasso_jax._support import batching
from dglasso_jax._support.linalg import Scalar, Wide, diagonal, epsilon, outer

Terms = Float[Array, " D"]

# An equation gets this many sweeps, and two more for each variable. Rounding could make a cycle.
MAX_SWEEPS = 100


class Regression(NamedTuple):
    """Second moments of the regressors and of the targets, as means over `rows`."""

    gram: Float[Array, "D D"]
    cross: Wide
    squares: Float[Array, " Nx"]
    rows: Scalar


class Subsets(NamedTuple):
    """The chosen terms. Every term has the estimate that it gets beside the other chosen ones."""

    support: Bool[Array, "Nx D"]
    values: Wide
    errors: Wide
    residual_variance: Float[Array, " Nx"]


class State(NamedTuple):
    """The swept matrix is `gram - sum(v v' / d)`, over the vectors `v` and the divisors `d`."""

    pivots: Terms  # its diagonal
    cross: Terms  # the target's row
    residual_variance: Scalar
    support: Bool[Array, " D"]
    vectors: Float[Array, "sweeps D"]
    divisors: Float[Array, " sweeps"]
    sweeps: Int[Array, ""]


def least_pivot(x: Array) -> float:
    """A ridge that keeps a copy of a chosen term from seeming to explain the rounding error."""
    return epsilon(x) ** (2 / 3)


def sweep(state: State, gram: Float[Array, "D D"], j: Array) -> State:
    """Add term `j`, or drop it if it is in."""
    d, target, here = state.pivots[j], state.cross[j], jnp.arange(len(gram)) == j
    sign = jnp.where(state.support[j], -1, 1).astype(d.dtype)
    v = jnp.where(here, d - sign, gram[j] - (state.vectors[:, j] / state.divisors) @ state.vectors)
    return State(
        pivots=jnp.where(here, -1 / d, state.pivots - v * v / d),
        cross=jnp.where(here, sign * target / d, state.cross - v * target / d),
        residual_variance=state.residual_variance - target * target / d,
        support=state.support ^ here,
        vectors=state.vectors.at[state.sweeps].set(v),
        divisors=state.divisors.at[state.sweeps].set(d),
        sweeps=state.sweeps + 1,
    )


def estimate(state: State, rows: Scalar) -> tuple[Terms, Terms, Terms]:
    """Each term's coefficient, its squared standard error, and the degrees of freedom in that."""
    support, cross, pivots, floor = (
        state.support,
        state.cross,
        jnp.abs(state.pivots),
        least_pivot(rows),
    )
    pivots = jnp.where(support, pivots, jnp.maximum(pivots, floor))
    residual_variance = jnp.maximum(
        state.residual_variance - jnp.where(support, 0, cross * cross / pivots), floor
    )
    freedom = jnp.maximum(rows - support.sum(dtype=rows.dtype) - ~support, 1)
    values = jnp.where(support, cross, cross / pivots)
    return values, residual_variance / freedom * jnp.where(support, pivots, 1 / pivots), freedom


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


def search(standardised: Regression, prices: Wide, ridge: Wide, sweeps: int) -> Subsets:
    gram, cross, _, rows = standardised
    (n, D), least = cross.shape, least_pivot(gram)
    none = jnp.zeros(D, bool), jnp.zeros((sweeps, D), gram.dtype), jnp.ones(sweeps, gram.dtype)

    def one_target(target: tuple[Terms, Terms, Terms]) -> Subsets:
        cross, prices, ridge = target

        def move(carry: tuple) -> tuple:
            state = sweep(carry[0], gram, carry[1])
            return state, *best_move(state, prices, rows)

        first = State(
            diagonal(gram) + ridge + least, cross, jnp.ones_like(rows), *none, jnp.int32(0)
        )
        start = first, *best_move(first, prices, rows)
        end = lax.while_loop(lambda at: at[2] & (at[0].sweeps < sweeps), move, start)[0]
        values, variances, _ = estimate(end, rows)
        return Subsets(
            end.support, values, jnp.sqrt(variances), jnp.maximum(end.residual_variance, least)
        )

    # One target at a time stays in a CPU's cache, and stops when it is done.
    together = None if batching.on_cpu() else max(1, min(n, 2**24 // (sweeps * D)))
    return lax.map(one_target, (cross, prices, ridge), batch_size=together)


def kernel_search(standardised: Regression, prices: Wide, ridge: Wide, sweeps: int) -> Subsets:
    gram, cross, squares, rows = standardised
    shapes = jax.ShapeDtypeStruct(prices.shape, bool), prices, prices, squares
    limits = jnp.asarray(least_pivot(gram), gram.dtype), jnp.int32(sweeps)
    return Subsets(*native.call("subsets", shapes, gram, cross, prices, ridge, rows, *limits))


def subsets(
    regression: Regression, prices: Wide, ridge: Wide, kernels: native.Use, inputs: int = 0
) -> Subsets:
    """The best subset for each target, if a term must take its price off the deviance.

    A negative price forces a term in and an infinite one keeps it out. `ridge` is what each
    target adds to the variance of each regressor, as a share of it. `inputs` makes room for that
    many more terms.
    """
    gram, cross, squares, rows = regression
    chex.assert_shape([prices, ridge], cross.shape)
    sizes, lengths = (jnp.sqrt(jnp.where(v > 0, v, 1)) for v in (diagonal(gram), squares))
    unit = Regression(
        gram / outer(sizes, sizes), cross / outer(lengths, sizes), jnp.ones_like(squares), rows
    )
    sweeps = min(4 * len(gram), MAX_SWEEPS + 2 * len(cross) + inputs)
    versions = (functools.partial(version, sweeps=sweeps) for version in (kernel_search, search))
    found = native.either(kernels, *versions, unit, prices.astype(gram.dtype), ridge)
    units, variances = outer(lengths, 1 / sizes), found.residual_variance * jnp.square(lengths)
    return Subsets(found.support, found.values * units, found.errors * units, variances)
