"""The scales `s_k`, from the sizes of a pilot's shocks.

A row's variance is the mean square of its own shocks, shrunk towards that of the rows around it.
That is a multivariate Student weight (Lange, Little and Taylor, 1989) on an exponentially smoothed
volatility. The memory and the shrinkage are those that best predict each shock's size from the
*other* columns. A column with heavy tails of its own therefore gets no scales, and its large shocks
remain the best evidence of what it drives.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.decompositions import eigh
from dglasso_jax._support.linalg import Scalar, diagonal, epsilon, identity_like, outer
from dglasso_jax.selection.criterion import parameter_price

Cells = Float[Array, "K N"]

# The weight of the next row but one beside the next's: no memory, spells, and a whole recording.
MEMORIES = (0.0, 0.5, 0.85, 0.97, 1.0)
# How many cells of its own the rows around a row are worth: Student's degrees of freedom.
FREEDOMS = (2.0, 8.0, 32.0, 1e6)
# The whole series counts as this many cells among the rows around, so that no scale is zero.
PRIOR_CELLS = 1.0


def whitened(shocks: Cells, seen: Bool[Array, "K N"]) -> Cells:
    """The uncorrelated shocks of unit variance that are nearest to the given ones."""
    shocks = jnp.where(seen, shocks, 0)
    gram = shocks.T @ shocks
    roots = jnp.sqrt(jnp.where(diagonal(gram) > 0, diagonal(gram), 1))
    # A chance correlation would leak one column's large shock into the others' small ones.
    units = shocks / roots
    certain = jnp.square(units.T @ units) > 4 * jnp.square(units).T @ jnp.square(units)
    U, sizes = eigh(jnp.where(certain | identity_like(certain), gram / outer(roots, roots), 0))
    white = (
        shocks
        / roots
        @ (U / jnp.sqrt(jnp.maximum(sizes, 1e-3 + jnp.abs(jnp.minimum(sizes[0], 0)))))
        @ U.T
    )
    white = jnp.where(seen, white, 0)
    return jnp.nan_to_num(white / jnp.abs(white).sum(0)) * seen.sum(0) * math.sqrt(2 / math.pi)


def sums_around(values: Cells, positions: Int[Array, " K"]) -> Float[Array, "memories K N"]:
    """For each memory, the weighted sum over the other rows of a row's recording."""
    memories = np.array(MEMORIES, values.dtype)[:, None]

    def step(total: Array, row: tuple) -> tuple[Array, Array]:
        before = jnp.where(row[1][:, None, None], 0, memories * total)
        return before + row[0][:, None], before

    first = positions == 0
    breaks = jnp.stack([first, jnp.roll(first, -1)[::-1]], axis=1)
    start = jnp.zeros((2, len(memories), values.shape[1]), values.dtype)
    _, sums = lax.scan(step, start, (jnp.stack([values, values[::-1]], axis=1), breaks))
    return (sums[:, 0] + sums[::-1, 1]).swapaxes(0, 1)


def estimate_scales(
    shocks: Cells, seen: Bool[Array, "K N"], positions: Int[Array, " K"], forced: bool
) -> Float[Array, " K"]:
    """Scales with a geometric mean of one. Unless `forced`, all are one if that is no worse."""
    white, n = whitened(shocks, seen), shocks.shape[1]
    cells = jnp.hstack([jnp.square(white), seen.astype(white.dtype)])
    own = cells.reshape(-1, 2, n)
    around = sums_around(cells, positions).reshape(len(MEMORIES), -1, 2, n)
    counts = own[:, 1].sum(0)

    def variances(own: Array, around: Array, freedom: Scalar) -> Array:
        local = (around[:, 0] + PRIOR_CELLS) / (around[:, 1] + PRIOR_CELLS)
        return (freedom * local + own[:, 0]) / (freedom + own[:, 1])

    def deviance(variance: Cells) -> Scalar:
        """That of Laplace's law, so that no single shock decides it."""
        sizes = (jnp.abs(white) * lax.rsqrt(variance)).sum(0) + epsilon(white)
        return (own[:, 1] * jnp.log(variance)).sum() + 2 * (counts * jnp.log(sizes)).sum()

    def of_the_others(setting: tuple[Array, Scalar]) -> Scalar:
        others = (jnp.maximum(M.sum(-1, keepdims=True) - M, 0) for M in (own, around[setting[0]]))
        return deviance(variances(*others, setting[1]))  # type: ignore[call-arg]

    memories, freedoms = map(
        jnp.array, zip(*itertools.product(range(len(MEMORIES)), FREEDOMS), strict=True)
    )
    deviances = lax.map(of_the_others, (memories, freedoms.astype(white.dtype)))
    best = jnp.argmin(deviances)
    logs = 0.5 * jnp.log(variances(own.sum(-1), around[memories[best]].sum(-1), freedoms[best]))
    logs = (logs - (logs * seen.any(1)).sum() / seen.any(1).sum()).astype(white.dtype)

    price = 2 * parameter_price(counts.sum()) + 2 * math.log(len(freedoms))
    wanted = forced | (deviances[best] + price < deviance(jnp.ones_like(white)))
    return jnp.exp(jnp.where(wanted & jnp.isfinite(logs).all(), logs, 0))
