"""A problem as the C++ kernels take it, and the shapes of what they return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.linalg import Square, Wide
from dglasso_jax.ssm.model import Model, time_varying
from dglasso_jax.ssm.series import Series, row_weights


class Buffers(NamedTuple):
    """What stays fixed during a fit. An empty array stands for `None`."""

    y: Float[Array, "K Ny"]
    u: Float[Array, "K Nu"]
    starts: Bool[Array, " K"]
    weights: Float[Array, " K"]
    rows: Int[Array, ""]  # that count; any others are padding
    H: Float[Array, "Ny Nx"]
    mu0: Float[Array, " Nx"]
    Sigma0: Square

    @classmethod
    def of(cls, model: Model, series: Series, rows: Int[Array, ""] | None = None) -> "Buffers":
        y, u, starts, scales = series
        dtype = series.y.dtype
        return cls(
            y=y,
            u=jnp.zeros((len(y), 0), dtype) if u is None else u,
            starts=jnp.zeros(0, bool) if starts is None else starts,
            weights=jnp.zeros(0, dtype) if scales is None else row_weights(scales),
            rows=jnp.int32(len(y)) if rows is None else rows,
            H=jnp.zeros((0, len(model.P)), dtype) if model.H is None else model.H,
            mu0=model.mu0,
            Sigma0=model.Sigma0,
        )

    def problem(self, AB: Wide, P: Square, R: Float[Array, " Ny"]) -> tuple[Array, ...]:
        """The arrays in the order of `problem` in kernels.cpp."""
        y, u, starts, weights, rows, H, mu0, Sigma0 = self
        return y, u, starts, weights, rows, AB, P, H, R, mu0, Sigma0


def has_kernels(model: Model) -> bool:
    """The kernels need constant matrices and a diagonal `R`."""
    return model.R.ndim == 1 and not time_varying(model)


def shaped(like: Array, *shapes: tuple[int, ...]) -> list[Any]:
    return [jax.ShapeDtypeStruct(shape, like.dtype) for shape in shapes]
