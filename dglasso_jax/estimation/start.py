"""Where the iteration starts, and the range that a learnt `R` keeps to."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dglasso_jax._support.linalg import Square, Wide, diagonal, identity_like, outer
from dglasso_jax.ssm.model import Model
from dglasso_jax.ssm.series import Series

# A learnt variance stays within these shares of what its variable's own past leaves unexplained.
NOISE_FLOOR, NOISE_CEILING = 1e-3, 0.95


class Profile(NamedTuple):
    """Each observed variable on its own, as an autoregression of order one."""

    persistence: Float[Array, " Ny"]
    variance: Float[Array, " Ny"]


def noise_range(columns: Profile) -> tuple[Float[Array, " Ny"], Float[Array, " Ny"]]:
    return NOISE_FLOOR * columns.variance, NOISE_CEILING * columns.variance


def noise_variances(model: Model) -> Float[Array, " Ny"]:
    """The diagonal of `R`, averaged over time."""
    R = model.R if model.R.ndim == 1 else diagonal(model.R)
    return R if R.ndim == 1 else R.mean(0)


def profile(model: Model, series: Series, gaps: bool, known_noise: bool = True) -> Profile:
    """Fit each column by least squares. Where too little is seen, its mean square stands in."""
    y, _, starts, scales = series
    if gaps or starts is not None or scales is not None:
        seen = jnp.isfinite(y)
        y = jnp.where(seen, y, 0)
        joined = True if starts is None else ~starts[1:, None]
        paired = (seen[1:] & seen[:-1] & joined).astype(y.dtype)
        pairs, before, after = paired.sum(0), paired * y[:-1], paired * y[1:]
        if scales is not None:
            before = before / scales[1:, None]
            after = after / scales[1:, None]
            y = y / scales[:, None]
        mean_square = jnp.square(y).sum(0) / seen.sum(0, dtype=y.dtype)
    else:
        pairs = jnp.asarray(len(y) - 1, y.dtype)
        before = y[:-1]
        after = y[1:]
        mean_square = jnp.square(y).mean(0)
    slope = (before * after).sum(0) / jnp.square(before).sum(0)
    regress = (pairs >= 4) & jnp.isfinite(slope)
    slope = jnp.where(regress, jnp.clip(slope, -1, 1), 0.5)
    variance = jnp.where(regress, jnp.square(after - slope * before).sum(0) / pairs, mean_square)
    level = noise_variances(model) if known_noise else mean_square
    return Profile(slope, _first_positive(variance, level))


def _first_positive(value: Array, otherwise: Array) -> Array:
    for candidate in (otherwise, 1):
        value = jnp.where(jnp.isfinite(value) & (value > 0), value, candidate)
    return value


def scaled_start(model: Model, columns: Profile, weights_P: Square) -> tuple[Square, Square]:
    """`A_1` and `P`, which change with the units of the variables exactly as the answer does."""
    eye = identity_like(model.P)
    # EM raises a variance that is far below R only slowly, but lowers a large one at once.
    variance = _first_positive(
        jnp.maximum(columns.variance, noise_variances(model)), columns.variance
    )
    inflation = 2 * diagonal(weights_P)  # what the penalty adds to the diagonal of Q
    if model.H is None:
        return eye * columns.persistence, eye / (variance + inflation)
    loadings = jnp.square(model.H).reshape(-1, *model.H.shape[-2:]).mean(0)
    precision = _first_positive((loadings / variance[:, None]).sum(0), 1 / diagonal(model.Sigma0))
    # States that H does not tell apart would stay uncoupled for good from a diagonal start.
    coupling = 0.5 * _paper_transition(len(eye)).astype(eye.dtype)
    return coupling * outer(precision**-0.5, precision**0.5), eye / (1 / precision + inflation)


def _paper_transition(n: int) -> np.ndarray:
    U, s, Vt = np.linalg.svd(0.1 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n))))
    return (U * np.minimum(s, 0.99)) @ Vt


def paper_start(model: Model) -> tuple[Square, Square]:
    """`A[i, j] = 0.1^|i - j|` with its singular values capped at 0.99, and `P = 0.1 I`."""
    n, dtype = len(model.A), model.A.dtype
    return jnp.asarray(_paper_transition(n), dtype), 0.1 * jnp.eye(n, dtype=dtype)


def without_forbidden(
    AB: Wide, P: Square, lambda_AB: Wide, lambda_P: Square
) -> tuple[Wide, Square]:
    """A start with a finite loss. `P` falls back to its diagonal, which is surely definite."""
    clash = jnp.any(jnp.isinf(lambda_P) & (P != 0))
    return jnp.where(jnp.isinf(lambda_AB), 0, AB), jnp.where(clash, P * identity_like(P), P)
