"""Block cyclic reduction of a Gaussian chain whose precision has four distinct blocks.

Eliminating every odd node leaves a chain of the same form and half the length (Buzbee, Golub and
Nielson, 1970). The coupling `E` is squared by each level, so after a few it is below rounding
error and the remaining nodes are independent. Going back down restores the means, and the sums of
the covariances, level by level.

All levels share one loop body and one buffer: each moves the odd columns to the second half and
the even ones to the first, so the live nodes are always the leading columns. Memory is
`O(K Nx + Nx^2 log K)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support import loops
from dglasso_jax._support.decompositions import cholesky, invert_lower, solve_lower
from dglasso_jax._support.linalg import (
    Scalar,
    Square,
    diagonal,
    epsilon,
    identity_like,
    log_det,
    outer,
)

Columns = Float[Array, "Nx width"]


class Chain(NamedTuple):
    """A chain of `links + 1` nodes: diagonal blocks `F, D, .., D, Z` and sub-diagonal `E`."""

    F: Square
    D: Square
    Z: Square
    E: Square
    links: Int[Array, ""]


class Upward(NamedTuple):
    chain: Chain
    b: Columns
    level: Int[Array, ""]
    # Per level, for an interior and for the last node: inv(pivot) [I, E, E'].
    solved: Float[Array, "levels 2 Nx 3*Nx"]
    log_det: Scalar


class Downward(NamedTuple):
    x: Columns
    level: Int[Array, ""]
    earlier: Square  # over the links, the sum of the covariances of the earlier node,
    later: Square  # of the later one,
    cross: Square  # and of the later with the earlier
    last: Square  # the covariance of the last node


def is_coupled(chain: Chain) -> Bool[Array, ""]:
    """Whether dropping `E` would be a larger error than rounding the diagonal blocks."""
    pivots = jnp.minimum(jnp.minimum(diagonal(chain.F), diagonal(chain.Z)), diagonal(chain.D))
    floor = 8 * epsilon(chain.E) * outer(jnp.sqrt(pivots), jnp.sqrt(pivots))
    return (chain.links > 0) & jnp.any(jnp.abs(chain.E) > floor)


def eliminate(state: Upward) -> Upward:
    """Take the Schur complement of the odd nodes."""
    F, D, Z, E, links = state.chain
    n = state.b.shape[0]
    interior, odd_end = links >> 1, (links & 1) == 1

    L = cholesky(jnp.stack([D, Z]))
    V = solve_lower(L, jnp.broadcast_to(jnp.hstack([identity_like(E), E, E.T]), (2, n, 3 * n)))
    gram = V.mT @ V  # [I, E, E']' inv(pivot) [I, E, E']
    from_right, from_end = gram[:, n : 2 * n, n : 2 * n]
    from_left, coupling = gram[0, 2 * n :, 2 * n :], gram[0, 2 * n :, n : 2 * n]
    chain = Chain(
        F=F - jnp.where(interior > 0, from_right, from_end),
        D=D - from_right - from_left,
        Z=jnp.where(odd_end, D - from_end, Z) - from_left,
        E=-coupling,
        links=interior,
    )

    even, odd = state.b[:, 0::2], state.b[:, 1::2]
    node = jnp.arange(odd.shape[1])
    is_end = odd_end & (node == interior)
    end = gram[1, :, :n] @ lax.dynamic_slice_in_dim(odd, interior, 1, axis=1)
    sent = jnp.where(node < interior, gram[0, :, :n] @ odd, 0)
    even -= jnp.where(is_end, end[n : 2 * n], sent[n : 2 * n])
    even -= lax.pad(sent[2 * n :], jnp.zeros((), E.dtype), ((0, 0, 0), (1, -1, 0)))
    odd = jnp.where(node < interior, sent[:n], jnp.where(is_end, end[:n], odd))

    counts = jnp.stack([interior, odd_end])
    return Upward(
        chain=chain,
        b=jnp.hstack([even, odd]),
        level=state.level + 1,
        solved=lax.dynamic_update_index_in_dim(state.solved, gram[:, :n], state.level, 0),
        log_det=state.log_det + jnp.where(counts > 0, counts * log_det(L), 0).sum(),
    )


def solve_top(state: Upward) -> tuple[Downward, Scalar]:
    """Solve the nodes that remain, which are independent of each other."""
    F, D, Z, _, links = state.chain
    # A block that no remaining node has may have lost definiteness to rounding: use F in its place.
    L = cholesky(jnp.stack([F, jnp.where(links > 1, D, F), jnp.where(links > 0, Z, F)]))
    W = invert_lower(L)
    first, middle, last = W.mT @ W
    node = jnp.arange(state.b.shape[1])
    x = jnp.where(node < links, middle @ state.b, state.b)
    x = jnp.where(node == links, last @ lax.dynamic_slice_in_dim(state.b, links, 1, axis=1), x)
    x = jnp.where(node == 0, first @ state.b[:, :1], x)
    # With no link left, all three blocks are inv(F) and both sums cancel to zero.
    interior = (links - 1) * middle
    top = Downward(x, state.level, first + interior, last + interior, jnp.zeros_like(F), last)
    return top, state.log_det + (jnp.stack([1, links - 1, 1]) * log_det(L)).sum()


def restore(state: Downward, solved: Float[Array, "levels 2 Nx 3*Nx"], K: int) -> Downward:
    """Put back the odd nodes of one level, each as a regression on its neighbours."""
    n, level = state.x.shape[0], state.level - 1
    links = K >> level
    interior, odd_end = links >> 1, (links & 1) == 1
    middle, end = lax.dynamic_index_in_dim(solved, level, keepdims=False)
    G, G_end = -middle[:, n:], -end[:, n : 2 * n]

    even, odd = jnp.split(state.x, 2, axis=1)
    node = jnp.arange(odd.shape[1])
    from_both = G @ jnp.vstack([even, state.x[:, 1 : even.shape[1] + 1]])
    from_left = G_end @ lax.dynamic_slice_in_dim(even, interior, 1, axis=1)
    odd += jnp.where(
        node < interior, from_both, jnp.where(odd_end & (node == interior), from_left, 0)
    )

    with_neighbours = G @ jnp.block([[state.earlier, state.cross.T], [state.cross, state.later]])
    restored = jnp.where(interior > 0, interior * middle[:, :n] + with_neighbours @ G.T, 0)
    cross = jnp.where(interior > 0, with_neighbours[:, :n] + with_neighbours[:, n:].T, 0)
    end_cross = G_end @ state.last
    end_cov = end[:, :n] + end_cross @ G_end.T
    return Downward(
        x=jnp.stack([even, odd], axis=-1).reshape(n, -1),
        level=level,
        earlier=state.earlier + restored + jnp.where(odd_end, state.last, 0),
        later=state.later + restored + jnp.where(odd_end, end_cov, 0),
        cross=cross + jnp.where(odd_end, end_cross, 0),
        last=jnp.where(odd_end, end_cov, state.last),
    )


def reduce_chain(
    F: Square, D: Square, Z: Square, E: Square, b: Float[Array, "Nx K+1"]
) -> tuple[Downward, Scalar]:
    """The Gaussian whose precision is the chain `(F, D, Z, E)` and whose mean solves for `b`.

    Returns its means and summed covariances, and the log-determinant of the precision.
    """
    n, K = b.shape[0], b.shape[1] - 1
    start = Upward(
        chain=Chain(F, D, Z, E, jnp.int32(K)),
        b=jnp.pad(b, ((0, 0), (0, (K + 1) % 2))),
        level=jnp.int32(0),
        solved=jnp.zeros((K.bit_length(), 2, n, 3 * n), b.dtype),
        log_det=jnp.zeros((), b.dtype),
    )
    up = loops.while_loop(lambda state: is_coupled(state.chain), eliminate, start)
    top, total = solve_top(up)
    down = loops.while_loop(lambda s: s.level > 0, lambda s: restore(s, up.solved, K), top)
    return down._replace(x=down.x[:, : K + 1]), total
