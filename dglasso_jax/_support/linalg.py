"""Small dense linear algebra shared by every layer."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from dglasso_jax._support.decompositions import cholesky, invert_lower

Scalar = Float[Array, ""]
Square = Float[Array, "Nx Nx"]
# The matrix [A_1 .. A_p B], which acts on the D regressors [x_{k-1}, .., x_{k-p}, u_k].
Wide = Float[Array, "Nx D"]


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def identity_like(M: Float[Array, "... N N"]) -> Float[Array, "N N"]:
    return cast(Array, np.eye(M.shape[-1], dtype=M.dtype))


def diagonal(M: Float[Array, "... N N"]) -> Float[Array, "... N"]:
    """The diagonal as a strided slice, which fuses and compiles faster than a gather."""
    n = M.shape[-1]
    flat = lax.reshape(M, (*M.shape[:-2], n * n))
    return lax.slice_in_dim(flat, 0, n * n, n + 1, axis=flat.ndim - 1)


def outer(u: Float[Array, " M"], v: Float[Array, " N"]) -> Float[Array, "M N"]:
    return u[:, None] * v[None, :]


def widen(M: Float[Array, "... N"], width: int) -> Float[Array, "... width"]:
    """`M` with zeros added on the right."""
    if M.shape[-1] == width:
        return M
    return jnp.pad(M, [(0, 0)] * (M.ndim - 1) + [(0, width - M.shape[-1])])


def symmetrize(M: Float[Array, "... N N"]) -> Float[Array, "... N N"]:
    return 0.5 * (M + M.mT)


def log_det(L: Float[Array, "... N N"]) -> Float[Array, "..."]:
    """The log-determinant of `L L'` for a triangular `L`."""
    return 2 * jnp.log(diagonal(L)).sum(-1)


def whitener(M: Float[Array, "... N N"]) -> Float[Array, "... N N"]:
    """The lower triangular `W` with `W M W' = I`, so that `inv(M) = W' W`."""
    return invert_lower(cholesky(M))


def inverse(M: Float[Array, "... N N"]) -> Float[Array, "... N N"]:
    """The exactly symmetric inverse of a positive definite matrix."""
    W = whitener(M)
    return symmetrize(W.mT @ W)
