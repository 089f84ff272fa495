"""Relatives of DGLASSO: its driver, with a block held fixed or left unpenalised.

Each returns a `Fit`. Their keyword arguments are those of `fit`.
"""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from dglasso_jax._support import checks
from dglasso_jax._support.linalg import inverse
from dglasso_jax._support.precision import full_precision
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import DEFAULTS, run
from dglasso_jax.estimation.objective import Plan
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit
from dglasso_jax.ssm.model import replace

PLAIN = Options(accelerate=False)


def mlem(y: ArrayLike, *, R: ArrayLike, options: Options = PLAIN, **known: Any) -> Fit:
    """Maximum likelihood by closed-form EM (Shumway and Stoffer, 1982), one E-step at a time.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        R: The variance of the observation noise, as for `Model`. 0 means that there is none.
        options: How to iterate; see `Options`.
        **known: Any of `lags`, `u`, `starts`, `scales`, `H`, `mu0`, `Sigma0`, `init` and `missing`,
            as for `fit`.

    Returns:
        A `Fit`, as from `fit`.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> fit = dg.baselines.mlem(y, R=0.01)
        >>> bool(fit.A.all())
        True
    """
    task, layout = prepare(y, 0.0, 0.0, R=R, options=options, **known)
    return run(task, Plan(layout, options, A="closed_form", P="closed_form"))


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
    """GraphEM: a sparse `A` under a known state noise.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        lambda_A: The penalty on `A`, as for `fit`.
        Q: The variance of the state noise: a scalar, `(Nx,)` or `(Nx, Nx)`.
        R: The variance of the observation noise, as for `Model`. 0 means that there is none.
        options: How to iterate; see `Options`.
        **known: Any of `lags`, `u`, `starts`, `scales`, `H`, `mu0`, `Sigma0`, `init` and `missing`,
            as for `fit`.

    Returns:
        A `Fit`, as from `fit`.

    References:
        Elvira and Chouzenoux (2022).

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> fit = dg.baselines.graphem(y, 60.0, Q=1.0, R=0.01)
        >>> bool(fit.A.any())
        False
    """
    task, layout = prepare(y, lambda_A, 0.0, R=R, options=options, **known)
    n, dtype = len(task.model.A), task.model.A.dtype
    cov = checks.cast(checks.as_real("Q", Q), dtype)
    checks.check_shape("Q", cov, (), (n,), (n, n))
    checks.check_positive_definite("Q", cov)
    P = inverse(cov if cov.ndim == 2 else cov * np.eye(n, dtype=dtype))
    return run(task._replace(model=replace(task.model, P=P)), Plan(layout, options, P="fixed"))


def rglasso(
    y: ArrayLike, lambda_P: ArrayLike, *, R: ArrayLike, options: Options = DEFAULTS, **known: Any
) -> Fit:
    """The robust graphical lasso: a sparse `P` with `A = 0`, seen through the noise `R`.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        lambda_P: The penalty on `P`, as for `fit`.
        R: The variance of the observation noise, as for `Model`. 0 means that there is none.
        options: How to iterate; see `Options`.
        **known: Any of `lags`, `u`, `starts`, `scales`, `H`, `mu0`, `Sigma0`, `init` and `missing`,
            as for `fit`.

    Returns:
        A `Fit`, as from `fit`.

    References:
        Chouzenoux and Elvira (2024), who compare against it.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> fit = dg.baselines.rglasso(y, 30.0, R=0.01)
        >>> bool(fit.A.any())
        False
    """
    task, layout = prepare(y, np.inf, lambda_P, R=R, options=options, **known)
    return run(task, Plan(layout, options, A="fixed" if task.model.B is None else "penalised"))


def glasso(
    y: ArrayLike, lambda_P: ArrayLike, *, missing: bool | None = None, options: Options = DEFAULTS
) -> Fit:
    """The graphical lasso of the uncentred rows: `rglasso` with no noise.

    scikit-learn's `alpha` is `2 lambda_P / K`, with the diagonal left free.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        lambda_P: The penalty on `P`, as for `fit`.
        missing: Whether `y` has gaps, as for `fit`.
        options: How to iterate; see `Options`.

    Returns:
        A `Fit`, as from `fit`.

    References:
        Friedman, Hastie and Tibshirani (2008).

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> fit = dg.baselines.glasso(y, 30.0)
        >>> bool(fit.P[0, 1] == 0)
        True
    """
    return rglasso(y, lambda_P, R=0.0, missing=missing, options=options)
