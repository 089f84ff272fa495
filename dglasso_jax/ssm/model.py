"""The model, and the checks that a series fits it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax import _checks as checks
from dglasso_jax._compile import full_precision
from dglasso_jax._linalg import Square, inverse

Series = Float[Array, "K Ny"]


class Model(eqx.Module):
    """A linear-Gaussian state-space model. For `k = 1..K`:

        x_k = A x_{k-1} + q_k,    q_k ~ N(0, inv(P)),    x_0 ~ N(mu0, Sigma0)
        y_k = H_k x_k + r_k,      r_k ~ N(0, R_k)

    Args:
        A: Transition matrix; `A[i, j]` is the effect of variable j on variable i.
        P: Precision of the state noise.
        R: Variance of the observation noise: scalar, `(Ny,)`, `(Ny, Ny)` or `(K, Ny, Ny)`.
            A scalar is stored as `(Ny,)`.
        H: `None` for the identity, `(Ny, Nx)` or `(K, Ny, Nx)`.
        mu0: Mean of `x_0`, zero by default.
        Sigma0: Covariance of `x_0`: scalar, `(Nx,)` or `(Nx, Nx)`; the identity by default.
    """

    A: Square
    P: Square
    R: Float[Array, "..."]
    H: Float[Array, "*K Ny Nx"] | None
    mu0: Float[Array, " Nx"]
    Sigma0: Square

    def __init__(
        self,
        A: ArrayLike,
        P: ArrayLike,
        R: ArrayLike = 0.01,
        H: ArrayLike | None = None,
        mu0: ArrayLike | None = None,
        Sigma0: ArrayLike | None = None,
    ) -> None:
        given = {
            "A": A,
            "P": P,
            "R": R,
            "mu0": 0.0 if mu0 is None else mu0,
            "Sigma0": 1.0 if Sigma0 is None else Sigma0,
        } | ({} if H is None else {"H": H})
        real = {name: checks.as_real(name, value) for name, value in given.items()}
        dtype = checks.float_dtype(real)
        fields = {name: checks.cast(value, dtype) for name, value in real.items()}
        nx, ny = _check_shapes(fields)
        for name, value in fields.items():
            is_covariance = name in ("P", "R", "Sigma0")
            (checks.check_positive_definite if is_covariance else checks.check_finite)(name, value)

        if fields["R"].ndim == 0:
            fields["R"] = checks.cast(fields["R"], dtype, (ny,))
        if fields["Sigma0"].ndim < 2:
            fields["Sigma0"] = fields["Sigma0"] * np.eye(nx, dtype=dtype)
        fields["mu0"] = checks.cast(fields["mu0"], dtype, (nx,))
        self.H = None
        for name, value in fields.items():
            setattr(self, name, jax.device_put(value) if checks.is_concrete(value) else value)

    @property
    @full_precision
    def Q(self) -> Square:
        """The covariance of the state noise, `inv(P)`."""
        return inverse(self.P)


def _check_shapes(fields: dict[str, Any]) -> tuple[int, int]:
    """Check that the fields agree with each other, and return `(Nx, Ny)`."""
    A, H, R = fields["A"], fields.get("H"), fields["R"]
    if A.ndim != 2 or A.shape[0] != A.shape[1] or A.size == 0:
        raise ValueError(f"A must be a square matrix, not of shape {A.shape}")
    nx = ny = A.shape[0]
    if H is not None:
        if H.ndim not in (2, 3) or H.shape[-1] != nx or H.size == 0:
            raise ValueError(f"H must be of shape (Ny, {nx}) or (K, Ny, {nx}), not {H.shape}")
        ny = H.shape[-2]
    checks.check_shape("P", fields["P"], (nx, nx))
    checks.check_shape("mu0", fields["mu0"], (), (nx,))
    checks.check_shape("Sigma0", fields["Sigma0"], (), (nx,), (nx, nx))
    if R.shape not in ((), (ny,), (ny, ny), (*R.shape[:1], ny, ny)):
        raise ValueError(
            f"R must be a scalar or of shape ({ny},), ({ny}, {ny}) or (K, {ny}, {ny}), "
            f"not {R.shape}: there are {ny} observed variables, the columns of y"
        )
    return nx, ny


def replace(model: Model, **fields: Array) -> Model:
    """`model` with some fields swapped, unchecked."""
    return eqx.tree_at(lambda m: [getattr(m, name) for name in fields], model, [*fields.values()])


def observed_size(model: Model) -> int:
    return model.A.shape[-1] if model.H is None else model.H.shape[-2]


def time_varying(model: Model) -> dict[str, Array]:
    """Those of `H` and `R` that have a time axis, by name."""
    fields = {"H": model.H, "R": model.R}
    return {name: M for name, M in fields.items() if M is not None and M.ndim == 3}


def dense_observation(model: Model) -> tuple[Float[Array, "*K Ny Nx"], Float[Array, "*K Ny Ny"]]:
    """`H` and `R` as explicit matrices, with a time axis only where the model has one."""
    H = jnp.eye(model.A.shape[0], dtype=model.A.dtype) if model.H is None else model.H
    return H, jnp.diag(model.R) if model.R.ndim == 1 else model.R


def check_length(model: Model, K: int, need: str) -> None:
    for name, M in time_varying(model).items():
        if M.shape[0] != K:
            raise ValueError(f"{name} covers {M.shape[0]} time steps, but {need}")


def as_series(y: ArrayLike, name: str = "y") -> Any:
    """`y` as a real `(K, Ny)` array within the limits, not yet copied or cast."""
    series = checks.as_real(name, y)
    if np.ndim(series) != 2 or 0 in series.shape:
        hint = f"; for one variable pass {name}[:, None]" if np.ndim(series) == 1 else ""
        raise ValueError(f"{name} must be of shape (K, Ny), not {np.shape(series)}{hint}")
    checks.check_size(name, *series.shape)
    return series


def bind(
    model: Model, y: ArrayLike, missing: bool | None, scans: bool = False
) -> tuple[Model, Series, bool]:
    """Check `y` against `model`, give both one dtype, and settle whether there are gaps.

    `scans` says that the caller stores a matrix per time step even without gaps.
    """
    if not isinstance(model, Model) or model.A.ndim != 2:
        raise ValueError("model must be one Model; map over a batch of models with jax.vmap")
    if not (missing is None or isinstance(missing, bool | np.bool_)):
        raise ValueError(f"missing must be a static True, False or None, not {missing!r}")
    series = as_series(y)
    (K, columns), ny = series.shape, observed_size(model)
    if columns != ny:
        hint = "; time runs down the rows, so pass y.T" if ny == K else ""
        raise ValueError(f"y has {columns} columns, but the model observes {ny} variables{hint}")
    check_length(model, K, f"y has {K} rows")
    size = max(ny, len(model.A))
    if scans or missing or time_varying(model):
        checks.check_scan_size(K, size)

    dtype = checks.float_dtype(model.A, series)
    if model.A.dtype != dtype:
        model = jax.tree.map(lambda leaf: checks.cast(leaf, dtype), model)
    if series.dtype != dtype:
        series = checks.cast(series, dtype)
    if checks.is_concrete(series) and not np.isfinite(values := np.asarray(series)).all():
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise ValueError(f"y[{row}, {column}] is infinite in {dtype}; mark a gap with NaN")
        if missing is not None and not missing:
            raise ValueError("y holds NaN, but missing=False; pass missing=True")
        checks.check_scan_size(K, size)
        missing = True
    return model, series, bool(missing)
