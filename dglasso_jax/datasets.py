"""Generated data: the paper's models, and a small table to try things on.

The paper's generators each draw a true `Model` for `simulate`, under `jit` and `vmap` too.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import ArrayLike, PRNGKeyArray

from dglasso_jax._support.checks import as_real, check_count, check_shape
from dglasso_jax._support.decompositions import unsplit
from dglasso_jax._support.linalg import Square, symmetrize
from dglasso_jax._support.precision import full_precision
from dglasso_jax.ssm.model import Model

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["controlled", "river", "sparse_transition", "weather"]

_LOG_CONDITION = {"A": 0.1, "B": 0.2, "C": 0.5, "D": 1.0}
# Block sizes of P, log10 of its condition number, and the density of A.
_WEATHER = {
    "WeathN5a": ((2, 3), 0.1, 0.41),
    "WeathN5b": ((2, 3), 1.0, 0.41),
    "WeathN10a": ((5, 5), 0.1, 0.22),
    "WeathN10b": ((5, 5), 1.0, 0.22),
}
_NORM = 0.99

_svd = unsplit(lambda M: tuple(jnp.linalg.svd(M)), cubes=30)
_eigenvalues = unsplit(jnp.linalg.eigvals, cubes=30)


@full_precision
def controlled(key: PRNGKeyArray, name: str = "A", *, edges: int | None = None) -> Model:
    """Draw one of the paper's controlled models, with nine variables in three blocks.

    Args:
        key: A JAX random key.
        name: `"A"`, `"B"`, `"C"` or `"D"`. The condition number of `P` rises in that order.
        edges: Keep only this many of the 27 entries of `A`, chosen at random, and rescale it to a
            spectral norm of 0.99. The paper uses 27, 15, 10 and 5.

    Returns:
        The true model.

    References:
        Chouzenoux and Elvira (2024).

    Examples:
        >>> dg.datasets.controlled(jax.random.key(0), "D").A.shape
        (9, 9)
    """
    _check_name(name, _LOG_CONDITION)
    key_A, key_P, key_edges = jax.random.split(key, 3)
    A = block_diag(*map(_autoregressive_block, jax.random.split(key_A, 3)))
    if edges is not None:
        check_count("edges", edges)
        if edges > 27:
            raise ValueError(f"edges must be at most 27, not {edges}")
        if edges < 27:
            A = A * _random_subset(key_edges, jnp.kron(jnp.eye(3), jnp.ones((3, 3))), edges)
            A = A * (_NORM / _svd(A)[1][0])
    return _paper_model(A, _precision(key_P, (3, 3, 3), _LOG_CONDITION[name]))


@full_precision
def weather(key: PRNGKeyArray, name: str = "WeathN5a", *, A: ArrayLike | None = None) -> Model:
    """Draw a model in one of the paper's weather settings.

    The paper's true matrices are not available, so by default `A` is a stand-in from
    `sparse_transition`, of the paper's density.

    Args:
        key: A JAX random key.
        name: `"WeathN5a"`, `"WeathN5b"`, `"WeathN10a"` or `"WeathN10b"`.
        A: A transition matrix of your own, or a stack `(B, N, N)` of them.

    Returns:
        The true model, or for a stack a batch of models to use under `vmap`.

    Examples:
        >>> dg.datasets.weather(jax.random.key(0)).P.shape
        (5, 5)
    """
    _check_name(name, _WEATHER)
    sizes, log_condition, density = _WEATHER[name]
    n = sum(sizes)
    key_A, key_P = jax.random.split(key)
    truth = sparse_transition(key_A, n, density) if A is None else jnp.asarray(as_real("A", A))
    check_shape("A", truth, (n, n), (*truth.shape[:1], n, n))
    if truth.ndim == 3:
        keys = jax.random.split(key, len(truth))
        return jax.vmap(lambda key, A: weather(key, name, A=A))(keys, truth)
    return _paper_model(truth, _precision(key_P, sizes, log_condition))


@full_precision
def sparse_transition(
    key: PRNGKeyArray, n: int, density: float, *, memory: tuple[float, float] = (0.2, 0.8)
) -> Square:
    """Draw a stable sparse transition matrix with a full diagonal.

    The other entries have a random sign and a size uniform in 0.1 to 0.4. The whole is scaled down
    if its spectral radius exceeds 0.95.

    Args:
        key: A JAX random key.
        n: The number of variables.
        density: The mean share of entries that are not zero, the diagonal included.
        memory: The range in which the diagonal is uniform.

    Returns:
        An `(n, n)` matrix.

    Examples:
        >>> int((dg.datasets.sparse_transition(jax.random.key(0), 4, 0.5) != 0).sum())
        8
    """
    check_count("n", n)
    if not 1 / n <= density <= 1:
        raise ValueError(f"density must be between 1/n, the diagonal alone, and 1, not {density}")
    keys = jax.random.split(key, 5)
    count = jnp.floor(density * n * n - n + jax.random.uniform(keys[0]))
    sizes = jax.random.uniform(keys[1], (n, n), minval=0.1, maxval=0.4)
    links = _random_subset(keys[2], 1 - jnp.eye(n), count) * jax.random.rademacher(keys[3], (n, n))
    own = jax.random.uniform(keys[4], (n,), minval=memory[0], maxval=memory[1])
    A = links * sizes + jnp.diag(own)
    return A * jnp.minimum(1, 0.95 / jnp.abs(_eigenvalues(A)).max())


def river(rows: int = 1000, seed: int = 0, *, flushing: float = 0.3) -> "pd.DataFrame":
    """A simulated daily record of a river, in which the true graph is known.

    `rain` raises the `upper` gauge on the same day. The water reaches the `lower` gauge within that
    day too, and two days later it has washed out some of the `algae`. Each column
    also follows its own last value.

    Args:
        rows: The number of days, from 1 January 2015.
        seed: The seed of the shocks.
        flushing: The size of the effect of `lower` on `algae`.

    Returns:
        A table with the dates as its index.

    Examples:
        >>> dg.datasets.river(rows=365).shape
        (365, 4)
    """
    import pandas as pd

    check_count("rows", rows)
    within, past = np.zeros((4, 4)), np.stack([np.diag([0.4, 0.6, 0.3, 0.7]), np.zeros((4, 4))])
    within[1, 0], within[2, 1], past[1, 3, 2] = 0.8, 0.7, -flushing
    x = np.random.default_rng(seed).normal(size=(100 + rows, 4))
    spread = np.linalg.inv(np.eye(4) - within)
    for k in range(2, len(x)):
        x[k] = spread @ (x[k] + past[0] @ x[k - 1] + past[1] @ x[k - 2])
    days = pd.date_range("2015-01-01", periods=rows, name="day")
    return pd.DataFrame(
        x[100:] + np.array([5, 20, 35, 12]), days, ["rain", "upper", "lower", "algae"]
    )


def _check_name(name: str, known: dict) -> None:
    if name not in known:
        raise ValueError(f"name must be one of {', '.join(known)}, not {name!r}")


def _paper_model(A: Square, P: Square) -> Model:
    return Model(A, P, R=0.1**2, mu0=1.0, Sigma0=1e-4**2)


def _random_subset(key: PRNGKeyArray, allowed: Square, count: ArrayLike) -> Square:
    """A 0/1 matrix that keeps `count` of the ones in `allowed`."""
    order = jnp.argsort((jax.random.uniform(key, allowed.shape) - allowed).ravel())
    return allowed * (jnp.argsort(order) < count).reshape(allowed.shape)


def _autoregressive_block(key: PRNGKeyArray) -> Square:
    key_rho, key_order = jax.random.split(key)
    lags = jnp.abs(jax.random.permutation(key_order, 3)[:, None] - jnp.arange(3))
    U, s, Vt = _svd(jax.random.uniform(key_rho) ** lags)
    return (U * jnp.minimum(s, _NORM)) @ Vt


def _precision(key: PRNGKeyArray, sizes: Sequence[int], log_condition: float) -> Square:
    """Blocks with log-spaced eigenvalues from 1 up, each turned by a random reflection."""
    blocks = []
    for key_block, size in zip(jax.random.split(key, len(sizes)), sizes, strict=True):
        p = jax.random.uniform(key_block, (size,), minval=-1)
        reflection = jnp.eye(size) - 2 * jnp.outer(p, p) / (p @ p)
        blocks.append((reflection * jnp.logspace(0, log_condition, size)) @ reflection)
    return symmetrize(block_diag(*blocks))
