"""What lets one piece of code run in NumPy on concrete arrays, and in JAX on tracers.

The two share nearly all their functions, so such code takes its module from `namespace`. The few
operations that they spell differently are here.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from dglasso_jax._support import decompositions, linalg

if TYPE_CHECKING:  # to a type checker the two kinds of array have next to nothing in common
    Array = Any
else:
    Array = jax.Array | np.ndarray
Flag = Bool[Array, ""]
Scalar = Float[Array, ""]
Square = Float[Array, "Nx Nx"]
Wide = Float[Array, "Nx D"]


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, and otherwise NumPy."""
    for M in arrays:
        if type(M) is not np.ndarray and isinstance(M, jax.Array):
            return jnp
    return np


def erfc(x: Any) -> Any:
    if isinstance(x, jax.Array):
        return jax.scipy.special.erfc(x)
    from scipy import special  # which is slow to import

    return special.erfc(x)


def running_max(x: Any) -> Any:
    """Down the first axis."""
    return lax.cummax(x) if isinstance(x, jax.Array) else np.maximum.accumulate(x)


def sums_by(labels: np.ndarray, values: Any, count: int) -> Any:
    """The sum of the `values` that have each label below `count`."""
    if isinstance(values, jax.Array):
        return jax.ops.segment_sum(values.ravel(), labels.ravel(), count)
    return np.bincount(labels.ravel(), values.ravel(), count).astype(values.dtype)


def with_columns(M: Any, columns: Any, values: Any) -> Any:
    """A copy of `M` in which `columns` hold `values`."""
    if namespace(M, columns, values) is jnp:
        return jnp.asarray(M).at[:, columns].set(values)
    M = M.copy()
    M[:, columns] = values
    return M


def widened(M: Any, width: int) -> Any:
    """`M` with zeros added on the right."""
    xp = namespace(M)
    return xp.concatenate([M, xp.zeros((*M.shape[:-1], width - M.shape[-1]), M.dtype)], axis=-1)


def diagonal(M: Any) -> Any:
    return linalg.diagonal(M) if isinstance(M, jax.Array) else np.diagonal(M)


def inverse(M: Any) -> Any:
    """That of a positive definite matrix, and otherwise NaN."""
    if isinstance(M, jax.Array):
        return linalg.inverse(M)
    try:
        W = np.linalg.inv(np.linalg.cholesky(M))
    except np.linalg.LinAlgError:
        return M * np.nan
    return W.T @ W


def log_det(M: Any) -> Any:
    """That of a positive definite matrix."""
    if isinstance(M, jax.Array):
        return linalg.log_det(decompositions.cholesky(M))
    return np.linalg.slogdet(M).logabsdet


def eigh(M: Any) -> tuple[Any, Any]:
    """The eigenvectors of a symmetric matrix as columns, and its eigenvalues in rising order."""
    if isinstance(M, jax.Array):
        return decompositions.eigh(M)
    values, vectors = np.linalg.eigh(np.where(np.isfinite(M), M, 0))
    return vectors, values
