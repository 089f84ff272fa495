"""The non-smooth term of a subproblem: a penalty with its weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dglasso_jax import prox
from dglasso_jax._support.linalg import Scalar, Wide, epsilon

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

    def value(self, X: Wide) -> Scalar:
        weights, w = jnp.where(jnp.isinf(self.weights), 0, self.weights), self.width
        if self.penalty is None:
            return (weights * jnp.abs(X)).sum()
        rest = (weights[:, w:] * jnp.abs(X[:, w:])).sum()
        return (self.penalty.value(X[:, :w], weights[:, :w]) + rest).astype(X.dtype)

    def prox(self, X: Wide, steps: Wide | Scalar) -> Wide:
        """`steps` may differ between entries only where the lasso applies."""
        weights, w = self.weights * steps, self.width
        if self.penalty is None:
            return prox.l1(X, weights)
        forbidden = jnp.isinf(weights[:, :w])
        own = self.penalty.prox(*(jnp.where(forbidden, 0, M[:, :w]) for M in (X, weights)))
        own = jnp.where(forbidden, 0, own).astype(X.dtype)
        return jnp.hstack([own, prox.l1(X[:, w:], weights[:, w:])])

    def least_subgradient(self, gradient: Wide, X: Wide, scale: Wide) -> Wide:
        """Of a smooth term plus this one. `scale` is about the root of that term's curvature."""
        if self.penalty is None:
            return least_l1_subgradient(gradient, self.weights, X)
        steps = max(SHORT_STEP, 1e6 * epsilon(X)) / jnp.square(scale)
        return (X - self.prox(X - steps * gradient, steps)) / steps

    def slope(self, X: Wide) -> Wide:
        """The gradient in the entries that are not zero."""
        return jnp.where(X == 0, 0, jnp.nan_to_num(jax.grad(self.value)(X)))
