"""Matrix factorisations that cannot deadlock, however they are stacked or mapped.

On a CPU, jaxlib splits a large stack of LAPACK calls over XLA's thread pool, and waits for the
parts from inside that pool. With as many such calls at once as there are cores, nothing is left to
run the parts. So every factorisation in this library goes through `unsplit`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from dglasso_jax import _batching

Stack = Float[Array, "... N N"]
Sides = Float[Array, "... N M"]

# jaxlib leaves a stack whole below 200,000 operations, by its own count. This is half of that.
WHOLE_STACK = 100_000


def unsplit(factorise: Callable[..., Any], cubes: int = 1) -> Callable[..., Any]:
    """`factorise`, given a stack only in parts that jaxlib will not split.

    Its arguments are stacks of one length, and a matrix costs about `cubes` times `N^3`.
    """

    @custom_vmap
    def in_parts(*stacks: Array) -> Any:
        *lead, rows, columns = stacks[-1].shape
        count = math.prod(lead)
        part = max(1, WHOLE_STACK // (cubes * rows**2 * max(rows, columns)))
        if count <= part:
            return factorise(*stacks)
        flat = [M.reshape(count, *M.shape[-2:]) for M in stacks]
        results = lax.map(lambda own: factorise(*own), flat, batch_size=part if part > 1 else None)
        return jax.tree.map(lambda M: M.reshape(*lead, *M.shape[1:]), results)

    @in_parts.def_vmap
    def _(count: int, batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        pairs = zip(stacks, batched, strict=True)
        results = in_parts(*(M if own else lax.broadcast(M, (count,)) for M, own in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return lambda *stacks: (in_parts if _batching.on_cpu() else factorise)(*stacks)


_cholesky = unsplit(functools.partial(lax.linalg.cholesky, symmetrize_input=False))
_solve = unsplit(functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True))
_eigh = unsplit(lambda M: tuple(lax.linalg.eigh(M, symmetrize_input=False)), cubes=10)


@jax.custom_jvp
def cholesky(M: Stack) -> Stack:
    """The lower factor, read from the lower triangle; NaN if `M` is not positive definite."""
    return _cholesky(M)


@jax.custom_jvp
def solve_lower(L: Stack, B: Sides) -> Sides:
    return _solve(L, B)


@jax.custom_jvp
def eigh(M: Stack) -> tuple[Stack, Float[Array, "... N"]]:
    """The eigenvectors of a symmetric matrix as columns, and its eigenvalues in rising order."""
    return _eigh(M)


def invert_lower(L: Stack) -> Stack:
    return solve_lower(L, jnp.broadcast_to(np.eye(L.shape[-1], dtype=L.dtype), L.shape))


# The tangents only multiply, so reverse mode adds no factorisation of its own. They take the
# change in a symmetric matrix as symmetric, which makes the gradient symmetric too.
@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Stack], tangents: tuple[Stack]) -> tuple[Stack, Stack]:
    L, (dM,) = cholesky(*primals), tangents
    W, n = invert_lower(L), L.shape[-1]
    lower_half = (np.tri(n) - 0.5 * np.eye(n)).astype(L.dtype)
    return L, L @ (lower_half * (W @ (0.5 * (dM + dM.mT)) @ W.mT))


@solve_lower.defjvp
def _solve_jvp(primals: tuple[Stack, Sides], tangents: tuple[Stack, Sides]) -> tuple[Sides, Sides]:
    (L, B), (dL, dB) = primals, tangents
    X = solve_lower(L, B)
    return X, invert_lower(L) @ (dB - jnp.tril(dL) @ X)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Stack], tangents: tuple[Stack]) -> tuple[tuple, tuple]:
    (U, w), (dM,) = eigh(*primals), tangents
    rotated, eye = U.mT @ (0.5 * (dM + dM.mT)) @ U, np.eye(w.shape[-1], dtype=w.dtype)
    inverse_gaps = 1 / (eye + w[..., None, :] - w[..., :, None]) - eye
    return (U, w), (U @ (inverse_gaps * rotated), (eye * rotated).sum(-1))
