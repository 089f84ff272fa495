"""From a caller's arguments to a checked problem.

A bad concrete value raises `ValueError`. A traced one cannot, so it becomes a status.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from dglasso_jax import _checks as checks
from dglasso_jax._compile import compiled
from dglasso_jax._linalg import Square, cholesky, diagonal
from dglasso_jax.estimation.driver import first_that_holds
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Outcome, Status
from dglasso_jax.ssm.model import Model, Series, as_series, bind


class Task(NamedTuple):
    model: Model  # its A and P count only for a block that is fixed
    y: Series
    lambda_A: Square
    lambda_P: Square
    init: tuple[Square, Square] | None
    status: Outcome  # max_iter if nothing is wrong


def prepare(
    y: ArrayLike,
    lambda_A: ArrayLike,
    lambda_P: ArrayLike,
    *,
    R: ArrayLike,
    options: Options,
    H: ArrayLike | None = None,
    mu0: ArrayLike | None = None,
    Sigma0: ArrayLike | None = None,
    init: Any = None,
    missing: bool | None = None,
    names: tuple[str, str] = ("lambda_A", "lambda_P"),
) -> tuple[Task, bool]:
    """The task in one dtype, and whether it has gaps. `names` is what to call the penalties."""
    if not isinstance(options, Options):
        raise ValueError(f"options must be an Options, not {type(options).__name__}")
    if R is None:
        raise ValueError(
            "R must be a variance; to estimate it, give a start and Options(learn_R=True)"
        )
    if init is not None and not (isinstance(init, tuple | list) and len(init) == 2):
        raise ValueError("init must be a pair (A, P)")
    series = as_series(y)
    given = {"R": R, "H": H, "mu0": mu0, "Sigma0": Sigma0, names[0]: lambda_A, names[1]: lambda_P}
    given |= {} if init is None else {"init's A": init[0], "init's P": init[1]}
    real = {name: checks.as_real(name, value) for name, value in given.items() if value is not None}
    dtype = checks.float_dtype(series, real)
    n = _state_size(series.shape, real)

    eye = np.eye(n, dtype=dtype)
    model = Model(eye, eye, real["R"], real.get("H"), real.get("mu0"), real.get("Sigma0"))
    model, series, gaps = bind(model, series, missing)
    if checks.is_concrete(series) and gaps and np.isnan(np.asarray(series)).all():
        raise ValueError("y has no data: every entry is missing")
    weights_A, weights_P = (_as_penalty(name, real.get(name), n, dtype) for name in names)
    _check_precision_penalty(names[1], weights_P)
    if init is not None:
        init = tuple(checks.cast(real[name], dtype) for name in ("init's A", "init's P"))
        checks.check_shape("init's A", init[0], (n, n))
        checks.check_shape("init's P", init[1], (n, n))
        checks.check_finite("init's A", init[0])
        checks.check_positive_definite("init's P", init[1])

    task = Task(model, series, weights_A, weights_P, init, Status.max_iter)
    if not all(map(checks.is_concrete, jax.tree.leaves(task))):
        task = _screen(task, gaps)
    return task, gaps


def _state_size(shape: tuple[int, int], real: dict[str, Any]) -> int:
    (K, ny), H = shape, real.get("H")
    if H is not None:
        if np.ndim(H) not in (2, 3):
            raise ValueError(f"H must be of shape (Ny, Nx) or (K, Ny, Nx), not {np.shape(H)}")
        if H.shape[-2] != ny:
            hint = "; time runs down the rows, so pass y.T" if H.shape[-2] == K else ""
            raise ValueError(f"H has {H.shape[-2]} rows, but y has {ny} columns{hint}")
        checks.check_size("H", 1, H.shape[-1])
        return H.shape[-1]
    sizes = {np.shape(value)[-1] for value in real.values() if np.ndim(value)}
    if ny not in sizes and ny > K and (K in sizes or ny > max(50, 10 * K)):
        raise ValueError(
            f"y has {K} time steps of {ny} variables, so it looks transposed: pass y.T, "
            f"or confirm the shape by giving R as a vector of {ny} variances"
        )
    return ny


def _as_penalty(name: str, value: Any, n: int, dtype: np.dtype) -> Square:
    if value is None:
        raise ValueError(f"{name} must be a number or a matrix; select chooses penalties for you")
    checks.check_shape(name, value, (), (n, n))
    weights = checks.cast(value, dtype, (n, n))
    if checks.is_concrete(weights) and not (weights >= 0).all():
        raise ValueError(f"{name} must be non-negative, but it holds {weights.min():g}")
    return weights


def _check_precision_penalty(name: str, weights: Square) -> None:
    if not checks.is_concrete(weights):
        return
    if not np.allclose(weights, weights.T, rtol=1e-4, atol=0):
        raise ValueError(f"{name} must be symmetric, as P is")
    if np.isinf(np.diagonal(weights)).any():
        raise ValueError(f"{name} must be finite on its diagonal, where P cannot be zero")


def _positive_definite(M: Array) -> Bool[Array, ""]:
    if M.ndim == 1:
        return jnp.all(jnp.isfinite(M) & (M > 0))
    scale = jnp.sqrt(diagonal(M))
    symmetric = jnp.abs(M - M.mT) <= 1e-4 * scale[..., :, None] * scale[..., None, :]
    return jnp.all(symmetric & jnp.isfinite(cholesky(M)))


@compiled("missing")
def _screen(task: Task, missing: bool) -> Task:
    """Name what is wrong with traced values, and keep the start finite whatever they are."""
    model, y, lambda_A, lambda_P, init, _ = task
    penalties = (lambda_A >= 0) & (lambda_P >= 0) & jnp.isclose(lambda_P, lambda_P.T, 1e-4, 0)
    finite = [jnp.isfinite(M).all() for M in jax.tree.leaves((model.H, model.mu0, init))]
    usable = jnp.stack(finite).all() & _positive_definite(model.Sigma0)
    if init is not None:
        usable &= _positive_definite(init[1])
        init = jnp.where(usable, init[0], 0), jnp.where(usable, init[1], model.P)
    status = first_that_holds(
        Status.max_iter,
        (jnp.isinf(y).any(), Status.infinite_data),
        (jnp.isnan(y).all(), Status.no_data)
        if missing
        else (jnp.isnan(y).any(), Status.unexpected_nan),
        (~(penalties.all() & jnp.isfinite(diagonal(lambda_P)).all()), Status.bad_penalty),
        (~_positive_definite(model.R), Status.bad_noise),
        (~usable, Status.bad_model),
    )
    return task._replace(init=init, status=status)
