"""The non-smooth term of a subproblem: a penalty with its weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dglasso_jax import prox
from dglasso_jax._support.linalg import Scalar, Wide, epsilon
from dglasso_jax._support.norm_ball import prox_in_ball, shrunk_into, sum_of_norms
from dglasso_jax.penalties import L1, Stable, is_concave

# A gradient mapping with this step, where the curvature is near one, is the least subgradient.
SHORT_STEP = 1e-2


def least_l1_subgradient(gradient: Wide, weights: Wide, X: Wide) -> Wide:
    """The smallest subgradient of `smooth + |weights * X|_1`; zero where `X` is optimal."""
    at_zero = jnp.clip(-gradient, -weights, weights)
    return gradient + jnp.where(X == 0, at_zero, jnp.where(X > 0, weights, -weights))


class Regulariser(NamedTuple):
    """`penalty` on the first `width` columns, and the lasso on the rest, which are those of `B`.

    An infinite weight forbids its entry. `penalty` is `None` if it is the lasso too.
    """

    weights: Wide
    penalty: Any = None
    width: int = 0

    @property
    def unbounded(self) -> Any:
        """`penalty` without the bound of a `Stable`."""
        return self.penalty.penalty if isinstance(self.penalty, Stable) else self.penalty

    def value(self, X: Wide) -> Scalar:
        weights, w = jnp.where(jnp.isinf(self.weights), 0, self.weights), self.width
        if self.penalty is None:
            return (weights * jnp.abs(X)).sum()
        rest = (weights[:, w:] * jnp.abs(X[:, w:])).sum()
        return (self.penalty.value(X[:, :w], weights[:, :w]) + rest).astype(X.dtype)

    def prox(self, X: Wide, steps: Wide | Scalar | float) -> Wide:
        """`steps` may differ between entries only where the lasso applies."""
        weights, w = self.weights * steps, self.width
        if self.penalty is None:
            return prox.l1(X, weights)
        forbidden = jnp.isinf(weights[:, :w])
        is_bounded = isinstance(self.penalty, Stable)

        def own(Z: Wide) -> Wide:
            Z = self.unbounded.prox(*(jnp.where(forbidden, 0, M) for M in (Z, weights[:, :w])))
            return jnp.where(forbidden, 0, Z).astype(X.dtype)

        first = prox_in_ball(own, X[:, :w], self.penalty.bound) if is_bounded else own(X[:, :w])
        return jnp.hstack([first, prox.l1(X[:, w:], weights[:, w:])])

    def feasible(self, X: Wide) -> Wide:
        """`X` brought within any constraint that the penalty holds. A bound keeps its zeros."""
        if isinstance(self.penalty, Stable):
            return X.at[:, : self.width].set(shrunk_into(X[:, : self.width], self.penalty.bound))
        if self.penalty is None or is_concave(self.penalty):
            return X
        only_forbidden = jnp.where(jnp.isinf(self.weights), self.weights, 0)
        return self._replace(weights=only_forbidden).prox(X, 1.0)

    def majorant(self, X: Wide) -> "Regulariser":
        """A convex regulariser that touches this one at `X`, and lies above it but for a constant.

        For a concave penalty it is the lasso whose weights are the slopes at `X` (Chouzenoux and
        Elvira, 2023). Any other is its own.
        """
        if not is_concave(self.penalty):
            return self
        bounded, w = isinstance(self.penalty, Stable), self.width
        forbidden = jnp.isinf(self.weights)
        slopes = self.unbounded.slope(X[:, :w], jnp.where(forbidden, 0, self.weights)[:, :w])
        weights = jnp.where(forbidden, jnp.inf, jnp.hstack([slopes, self.weights[:, w:]]))
        return Regulariser(
            weights.astype(X.dtype), Stable(self.penalty.bound) if bounded else None, w
        )

    def least_subgradient(self, gradient: Wide, X: Wide, scale: Wide) -> Wide:
        """Of a smooth term plus this one. `scale` is about the root of that term's curvature."""
        if self.penalty is None:
            return least_l1_subgradient(gradient, self.weights, X)
        steps = max(SHORT_STEP, 1e6 * epsilon(X)) / jnp.square(scale)
        mapping = (X - self.prox(X - steps * gradient, steps)) / steps
        if not isinstance(self.penalty, Stable):
            return mapping
        # In very unlike units even a short step can reach a bound that is far away.
        inner = None if isinstance(self.unbounded, L1) else self.unbounded
        free = self._replace(penalty=inner).least_subgradient(gradient, X, scale)
        is_inside = sum_of_norms(X[:, : self.width]) < self.penalty.bound * (1 - epsilon(X) ** 0.5)
        return jnp.where(is_inside, free, mapping)

    def slope(self, X: Wide) -> Wide:
        """The gradient in the entries that are not zero."""
        return jnp.where(X == 0, 0, jnp.nan_to_num(jax.grad(self.value)(X)))
