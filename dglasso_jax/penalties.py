"""Penalties as values, for `penalty_A` and `penalty_P`.

A penalty is an equinox module with two methods. Both get `weights`, the `lambda` of the fit in
the shape of `X`, and a value must be proportional to them. The driver itself keeps a forbidden
entry at zero, and hands it a weight of zero.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from dglasso_jax._support import checks
from dglasso_jax._support.linalg import Scalar
from dglasso_jax.prox import l1

__all__ = ["L1", "ElasticNet", "GroupLasso", "Penalty"]

Matrix = Float[Array, "N M"]


class Penalty(eqx.Module):
    """A convex function of a matrix, with its proximity operator.

    Subclass it to give `fit` a penalty of your own. Both methods get `weights`, which is `lambda_A`
    or `lambda_P` in the shape of the matrix, and the value must be proportional to them.

    Examples:
        >>> class Ridge(dg.penalties.Penalty):
        ...     def value(self, X, weights):
        ...         return (weights * X * X).sum() / 2
        ...
        ...     def prox(self, X, weights):
        ...         return X / (1 + weights)
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> bool(dg.fit(y, 60.0, 30.0, R=0.01, penalty_A=Ridge()).converged)
        True
    """

    @abc.abstractmethod
    def value(self, X: Matrix, weights: Matrix) -> Scalar:
        """The penalty on `X`."""

    @abc.abstractmethod
    def prox(self, X: Matrix, weights: Matrix) -> Matrix:
        """The `Z` that minimises `value(Z, weights) + |Z - X|^2 / 2`."""


class L1(Penalty):
    """The lasso, `sum(weights * abs(X))`. It is the default, and the one that has kernels.

    References:
        Tibshirani (1996).

    Examples:
        >>> X, weights = np.array([[3.0, -4.0]]), np.ones((1, 2))
        >>> dg.penalties.L1().prox(X, weights).tolist()
        [[2.0, -3.0]]
    """

    def value(self, X: Matrix, weights: Matrix) -> Scalar:
        return (weights * jnp.abs(X)).sum()

    def prox(self, X: Matrix, weights: Matrix) -> Matrix:
        return l1(X, weights)


class ElasticNet(Penalty):
    """`sum(weights * (l1_ratio * abs(X) + (1 - l1_ratio) * X^2 / 2))` (Zou and Hastie, 2005).

    Attributes:
        l1_ratio: The lasso's share, from 0 to 1.

    Examples:
        >>> X, weights = np.array([[3.0, -4.0]]), np.ones((1, 2))
        >>> float(dg.penalties.ElasticNet(0.5).value(X, weights))
        9.75
    """

    l1_ratio: ArrayLike = 0.5

    def __check_init__(self) -> None:
        ratio = checks.as_real("l1_ratio", self.l1_ratio)
        checks.check_shape("l1_ratio", ratio, ())
        if checks.is_concrete(ratio) and not 0 <= ratio <= 1:
            raise ValueError(f"l1_ratio must be between 0 and 1, not {ratio}")

    def value(self, X: Matrix, weights: Matrix) -> Scalar:
        ratio = jnp.asarray(self.l1_ratio, X.dtype)
        return (weights * (ratio * jnp.abs(X) + (1 - ratio) * X * X / 2)).sum()

    def prox(self, X: Matrix, weights: Matrix) -> Matrix:
        ratio = jnp.asarray(self.l1_ratio, X.dtype)
        return l1(X, ratio * weights) / (1 + (1 - ratio) * weights)


class GroupLasso(Penalty):
    """The sum over groups of their Euclidean norms, each times its largest weight.

    Args:
        groups: Whole numbers in the shape of the matrix; equal ones make a group. By default a
            pair's lags are one group. For `P` they must be symmetric.

    References:
        Yuan and Lin (2006).

    Examples:
        >>> X, weights = np.array([[3.0, -4.0]]), np.ones((1, 2))
        >>> float(dg.penalties.GroupLasso().value(X, weights))  # two lags of one pair
        5.0
    """

    groups: Int[Array, "N M"] | None

    def __init__(self, groups: ArrayLike | None = None) -> None:
        if groups is not None and checks.is_concrete(groups):
            labels = np.asarray(groups)
            if labels.ndim != 2 or labels.dtype.kind not in "iub":
                raise ValueError("groups must be a matrix of whole numbers")
            groups = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
        self.groups = None if groups is None else jnp.asarray(groups, jnp.int32)

    def _norms(self, X: Matrix, weights: Matrix) -> tuple[Array, Array, Array]:
        """Each entry's group, and each group's norm and weight."""
        (n, width), groups = X.shape, self.groups
        if groups is None:
            groups = jnp.tile(jnp.arange(n * n).reshape(n, n), width // n)
        checks.check_shape("groups", groups, X.shape)
        squares = jax.ops.segment_sum(jnp.square(X).ravel(), groups.ravel(), X.size)
        # The root of an empty group stays out of the gradient.
        norms = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
        return groups, norms, jnp.zeros_like(norms).at[groups].max(weights)

    def value(self, X: Matrix, weights: Matrix) -> Scalar:
        _, norms, group_weights = self._norms(X, weights)
        return group_weights @ norms

    def prox(self, X: Matrix, weights: Matrix) -> Matrix:
        groups, norms, group_weights = self._norms(X, weights)
        return X * (l1(norms, group_weights) / jnp.where(norms > 0, norms, 1))[groups]
