"""The window `z_k = [x_{k-1}, .., x_{k-p}]`, which is a Markov chain whatever the lags."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dglasso_jax._support.linalg import Square


class Gaussian(NamedTuple):
    mean: Float[Array, " N"]
    cov: Float[Array, "N N"]


class Information(NamedTuple):
    """The Gaussian potential `exp(vector' z - z' matrix z / 2)`."""

    matrix: Float[Array, "N N"]
    vector: Float[Array, " N"]


def repeated(block: Square, lags: int) -> Float[Array, "p*Nx p*Nx"]:
    """`block`, `lags` times along the diagonal."""
    return block if lags == 1 else jnp.kron(np.eye(lags, dtype=block.dtype), block)


def slide(window: Gaussian, x: Gaussian, cross: Float[Array, "Nx p*Nx"]) -> Gaussian:
    """The next window: `x` comes in and the oldest state leaves. `cross` is `Cov(x, window)`."""
    kept = len(window.mean) - len(x.mean)
    if kept == 0:
        return x
    cross = cross[:, :kept]
    cov = jnp.block([[x.cov, cross], [cross.T, window.cov[:kept, :kept]]])
    return Gaussian(jnp.concatenate([x.mean, window.mean[:kept]]), cov)


def slide_slopes(
    slopes: Float[Array, "p*Nx M"], A: Float[Array, "Nx p*Nx"]
) -> Float[Array, "p*Nx M"]:
    """Those of the next window on anything, from this one's, if the new state is `A @ window`."""
    return jnp.vstack([A @ slopes, slopes[: -len(A)]])
