"""Stepwise regression on a Gram matrix, by the sweep operator (Goodnight, 1979).

Each target starts from given terms. A term is dropped if it takes less than its price off the
deviance, and else the one that beats its price by most is added, until neither is left. The cost
does not depend on the number of rows.

Each sweep changes the Gram matrix by a term of rank one, and only its diagonal and the target's row
are needed to choose the next. So those terms are kept, and one row is rebuilt from them at a time.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from dglasso_jax import native
from dglasso_jax._support import loops
from dglasso_jax._support.arrays import Array, Scalar, Wide, diagonal, namespace
from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.devices import on_cpu
from dglasso_jax._support.linalg import epsilon, outer

Terms = Float[Array, " D"]
Support = Bool[Array, "Nx D"]

# An equation gets this many sweeps, and two more for each variable. Rounding could make a cycle.
MAX_SWEEPS = 100


class Regression(NamedTuple):
    """The correlations of the terms with each other and with the targets, and their sizes."""

    gram: Float[Array, "D D"]
    cross: Wide
    rows: Scalar
    term_sizes: Terms
    target_sizes: Float[Array, " Nx"]

    @classmethod
    def of(
        cls, gram: Array, cross: Wide, squares: Array, rows: Scalar, count: Any = 1
    ) -> "Regression":
        """From the products of the terms and the targets, summed over `count` rows."""
        xp = namespace(gram)
        sizes, lengths = (xp.sqrt(xp.where(v > 0, v, 1)) for v in (diagonal(gram), squares))
        gram = gram * (1 / sizes)
        gram *= 1 / sizes[:, None]  # in place, since it is large
        root = count**0.5
        return cls(gram, cross / outer(lengths, sizes), rows, sizes / root, lengths / root)


class Subsets(NamedTuple):
    """The chosen terms. Every term has the estimate that it gets beside the other chosen ones."""

    support: Support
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
    d = state.pivots[j]
    target = state.cross[j]
    here = jnp.arange(len(gram)) == j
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
    support = state.support
    cross = state.cross
    pivots = jnp.abs(state.pivots)
    floor = least_pivot(rows)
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


def search(
    gram: Array, cross: Wide, prices: Wide, start: Support, rows: Scalar, sweeps: int
) -> Subsets:
    n, D = cross.shape
    least = least_pivot(gram)
    none = jnp.zeros(D, bool), jnp.zeros((sweeps, D), gram.dtype), jnp.ones(sweeps, gram.dtype)

    def one_target(target: tuple[Terms, Terms, Array]) -> Subsets:
        cross, prices, start = target

        def next_move(state: State) -> tuple[Array, Array]:
            term, gains = best_move(state, prices, rows)
            starting = state.sweeps < start.sum()
            return jnp.where(starting, jnp.argmax(start & ~state.support), term), starting | gains

        def move(carry: tuple) -> tuple:
            state = sweep(carry[0], gram, carry[1])
            return state, *next_move(state)

        first = State(diagonal(gram) + least, cross, jnp.ones_like(rows), *none, jnp.int32(0))
        end, *_ = loops.while_loop(
            lambda at: at[2] & (at[0].sweeps < sweeps), move, (first, *next_move(first))
        )
        values, variances, _ = estimate(end, rows)
        return Subsets(
            end.support, values, jnp.sqrt(variances), jnp.maximum(end.residual_variance, least)
        )

    # One target at a time stays in a CPU's cache, and stops when it is done.
    together = None if on_cpu() else max(1, min(n, 2**24 // (sweeps * D)))
    return lax.map(one_target, (cross, prices, start), batch_size=together)


def kernel_search(
    gram: Array, cross: Wide, prices: Wide, start: Support, rows: Scalar, sweeps: int
) -> Subsets:
    shapes = start, prices, prices, jax.ShapeDtypeStruct(prices.shape[:1], prices.dtype)
    limits = jnp.asarray(least_pivot(gram), gram.dtype), jnp.int32(sweeps)
    return Subsets(*native.call("subsets", shapes, gram, cross, prices, start, rows, *limits))


@compiled_quickly("sweeps", "kernels")
def _either(arrays: tuple, sweeps: int, kernels: native.Use) -> Subsets:
    versions = (functools.partial(version, sweeps=sweeps) for version in (kernel_search, search))
    return native.either(kernels, *versions, *arrays)


def subsets(
    regression: Regression, prices: Wide, start: Support, kernels: native.Use, inputs: int = 0
) -> Subsets:
    """The best subset near `start` for each target, if a term must take its price off the deviance.

    A negative price forces a term in and an infinite one keeps it out. `inputs` makes room for
    that many more terms.
    """
    gram, cross, rows, sizes, lengths = regression
    xp, sweeps = namespace(gram, prices), min(4 * len(gram), MAX_SWEEPS + 4 * len(cross) + inputs)
    arrays = gram, cross, prices.astype(gram.dtype), start & xp.isfinite(prices), rows
    support, values, errors, variances = map(xp.asarray, _either(arrays, sweeps, kernels))
    units = outer(lengths, 1 / sizes)
    return Subsets(support, values * units, errors * units, variances * xp.square(lengths))
