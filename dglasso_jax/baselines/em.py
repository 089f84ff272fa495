"""Relatives of DGLASSO: its driver, with a block held fixed or left unpenalised.

Each returns a `Fit`. Their keyword arguments are those of `fit`.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from dglasso_jax import _checks as checks
from dglasso_jax._compile import full_precision
from dglasso_jax._linalg import inverse
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import DEFAULTS, run
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit
from dglasso_jax.estimation.updates import Blocks
from dglasso_jax.ssm.model import as_series, replace

PLAIN = Options(accelerate=False)


def mlem(y: ArrayLike, *, R: ArrayLike, options: Options = PLAIN, **known: Any) -> Fit:
    """Maximum likelihood by closed-form EM (Shumway and Stoffer, 1982), one E-step at a time."""
    task, gaps = prepare(y, 0.0, 0.0, R=R, options=options, **known)
    return run(task, gaps, options, Blocks(A="closed_form", P="closed_form"))


@full_precision
def graphem(
    y: ArrayLike,
    lambda_A: ArrayLike,
    *,
    Q: ArrayLike,
    R: ArrayLike,
    options: Options = DEFAULTS,
    **known: Any,
) -> Fit:
    """A sparse `A` under a fixed state noise `Q`: a scalar, `(Nx,)` or `(Nx, Nx)` variance."""
    task, gaps = prepare(y, lambda_A, 0.0, R=R, options=options, **known)
    n, dtype = len(task.model.A), task.y.dtype
    cov = checks.cast(checks.as_real("Q", Q), dtype)
    checks.check_shape("Q", cov, (), (n,), (n, n))
    checks.check_positive_definite("Q", cov)
    P = inverse(cov if cov.ndim == 2 else cov * np.eye(n, dtype=dtype))
    return run(task._replace(model=replace(task.model, P=P)), gaps, options, Blocks(P="fixed"))


def rglasso(
    y: ArrayLike, lambda_P: ArrayLike, *, R: ArrayLike, options: Options = DEFAULTS, **known: Any
) -> Fit:
    """The robust graphical lasso: a sparse `P` with `A = 0`, seen through the noise `R`."""
    task, gaps = prepare(y, 0.0, lambda_P, R=R, options=options, **known)
    static = replace(task.model, A=jnp.zeros_like(task.model.A))
    return run(task._replace(model=static), gaps, options, Blocks(A="fixed"))


def glasso(
    y: ArrayLike, lambda_P: ArrayLike, *, missing: bool | None = None, options: Options = DEFAULTS
) -> Fit:
    """The graphical lasso of the uncentred rows: `rglasso` with noise at rounding level.

    scikit-learn's `alpha` is `2 lambda_P / K`, with the diagonal left free.
    """
    series = as_series(y)
    dtype = checks.float_dtype(series)
    size = jnp.nanmean(jnp.square(jnp.asarray(series, dtype)), axis=0)
    R = jnp.finfo(dtype).eps * jnp.where(jnp.isfinite(size) & (size > 0), size, 1)
    return rglasso(series, lambda_P, R=R, missing=missing, options=options)
