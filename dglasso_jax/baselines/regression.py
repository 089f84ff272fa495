"""Granger causality by F-tests on least-squares autoregressions with an intercept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._support import checks
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.decompositions import cholesky, solve_lower
from dglasso_jax._support.linalg import Scalar, Square, inverse
from dglasso_jax.ssm.series import Observations, as_observations


class Granger(NamedTuple):
    """Tests of "j helps to predict i" at `[i, j]`, the layout of `A`.

    `A` is 1 where the test rejects and 0 elsewhere, and `scores` holds the F statistics. All
    three are NaN where collinear columns or too few complete rows leave no test.
    """

    A: Square
    p_values: Square
    scores: Square


def pairwise_granger(y: ArrayLike, *, order: int = 1, alpha: ArrayLike = 0.05) -> Granger:
    """Test each source given only the target's own past. The diagonal tests that past itself.

    Args:
        y: The series, `(K, N)`. A time whose window has a gap is left out.
        order: The number of lags.
        alpha: The level of each F test.

    Returns:
        `A`, which is 1 where a test rejects, the `p_values`, and the F statistics as `scores`. All
        are NaN where collinear columns or too few rows leave no test.

    References:
        Granger (1969).

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> y[1:, 1] += y[:-1, 0]
        >>> int(dg.baselines.pairwise_granger(y).A[1, 0])
        1
    """
    return _granger(_checked(y, order, alpha, False), alpha, order, False)


def conditional_granger(y: ArrayLike, *, order: int = 1, alpha: ArrayLike = 0.05) -> Granger:
    """Test each source given the past of all the other variables.

    Args:
        y: The series, `(K, N)`. A time whose window has a gap is left out.
        order: The number of lags.
        alpha: The level of each F test.

    Returns:
        `A`, which is 1 where a test rejects, the `p_values`, and the F statistics as `scores`. All
        are NaN where collinear columns or too few rows leave no test.

    References:
        Granger (1969).

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> y[1:, 1] += y[:-1, 0]
        >>> int(dg.baselines.conditional_granger(y).A[1, 0])
        1
    """
    return _granger(_checked(y, order, alpha, True), alpha, order, True)


def _checked(y: ArrayLike, order: int, alpha: ArrayLike, conditional: bool) -> Observations:
    series = as_observations(y)
    checks.check_count("order", order)
    checks.check_shape("alpha", alpha, ())
    if checks.is_concrete(alpha) and not 0 < np.asarray(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha}")
    K, n = series.shape
    needed = order * (1 + (n if conditional else 2)) + 2
    if needed > K:
        raise ValueError(f"y has {K} rows, but a test of order {order} needs {needed}")
    return checks.cast(series, checks.float_dtype(series))


@compiled("order", "conditional")
def _granger(y: Observations, alpha: ArrayLike, order: int, conditional: bool) -> Granger:
    K, n = y.shape
    dtype = y.dtype
    windows = jnp.stack([y[order - lag : K - lag] for lag in range(order + 1)], axis=-1)
    complete = ~jnp.isnan(windows).any((1, 2), keepdims=True)
    rows = complete.sum(dtype=dtype)
    windows = jnp.where(complete, windows, 0)
    windows = jnp.where(complete, windows - windows.sum(0) / rows, 0)  # the intercept
    windows /= jnp.linalg.norm(windows, axis=0)
    gram = jnp.einsum("kia,kjb->iajb", windows, windows)
    past, onto = gram[:, 1:, :, 1:], gram[:, 1:, :, 0]

    if conditional:
        explained, residual_variance = _conditional(past, onto)
        regressors = np.full((n, n), n * order, dtype)
    else:
        nodes = jnp.arange(n)
        explained, residual_variance = jax.vmap(
            lambda i: jax.vmap(lambda j: _pair(past, onto, i, j))(nodes)
        )(nodes)
        regressors = order * (2 - np.eye(n, dtype=dtype))
    freedom = rows - 1 - regressors
    p_values = betainc(
        freedom / 2,
        jnp.asarray(order / 2, dtype),
        residual_variance / (residual_variance + explained),
    )
    found = jnp.where(jnp.isnan(p_values), jnp.nan, (p_values < alpha).astype(dtype))
    return Granger(found, p_values, (explained / order) / (residual_variance / freedom))


def _conditional(
    past: Float[Array, "N p N p"], onto: Float[Array, "N p N"]
) -> tuple[Square, Square]:
    """The variance that each source adds to each full regression, and the residual variance."""
    n, order = past.shape[:2]
    cov = inverse(past.reshape(n * order, -1))
    slopes = (cov @ onto.reshape(-1, n)).reshape(onto.shape)
    blocks = jnp.einsum("jajb->jab", cov.reshape(past.shape))
    explained = jnp.square(solve_lower(cholesky(blocks), slopes)).sum(1).T
    return explained, jnp.broadcast_to(1 - (slopes * onto).sum((0, 1))[:, None], (n, n))


def _pair(
    past: Float[Array, "N p N p"], onto: Float[Array, "N p N"], i: Array, j: Array
) -> tuple[Scalar, Scalar]:
    """The variance of i that j explains beyond the past of i, and the residual variance."""
    order, other = past.shape[1], i != j
    cross = jnp.where(other, past[i, :, j], 0)
    joint = jnp.block([[past[i, :, i], cross], [cross.T, past[j, :, j]]])
    target = jnp.concatenate([jnp.where(other, onto[i, :, i], 0), onto[j, :, i]])
    shares = jnp.square(solve_lower(cholesky(joint), target[:, None]))
    return shares[order:].sum(), 1 - shares.sum()
