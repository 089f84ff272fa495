"""From the estimates of single terms to scores and p-values for pairs of variables."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf, erfc
from jaxtyping import Array, Bool, Float

from dglasso_jax._support.linalg import Scalar, Wide

# Scores below this are the bulk, from which the spread of the non-edges is read.
BULK = 3.0
# About six standard errors of its mean square, times the root of its size.
MARGIN = 8.0


class Estimates(NamedTuple):
    """Every entry of `[A B]` as if it were added to the chosen ones, and its standard error."""

    values: Wide
    errors: Wide

    @property
    def scores(self) -> Wide:
        """Each entry in units of its standard error; zero if the data say nothing of it."""
        scores = jnp.abs(self.values) / self.errors
        return jnp.where(jnp.isfinite(scores), scores, 0)


def normal_scores(t: Array, freedom: Array) -> Array:
    """The normal deviate with the tail of Student's `t` (Wallace, 1959)."""
    return jnp.sqrt((freedom - 0.5) * jnp.log1p(t * t / freedom))


def p_values(t: Array, freedom: Array) -> Array:
    return erfc(normal_scores(t, freedom) * 0.5**0.5)


def pooled_scores(t: Float[Array, "... T"], weights: Float[Array, "... T"]) -> Float[Array, "..."]:
    """The score whose likelihood ratio is the terms' weighted mean. For one term it is `t`."""
    squares = jnp.where(weights > 0, jnp.square(t), 0)
    top = squares.max(-1)
    mean = (weights * jnp.exp(0.5 * (squares - top[..., None]))).sum(-1)
    return jnp.sqrt(jnp.maximum(top + 2 * jnp.log(mean), 0))


def pooled_p_values(
    p: Float[Array, "... T"], weights: Float[Array, "... T"]
) -> Float[Array, "..."]:
    """The weighted Simes test that no term has an effect (Benjamini and Hochberg, 1997).

    It holds when the terms are correlated, as neighbouring lags are. The weights sum to one.
    """
    p, weights = lax.sort((p, weights), num_keys=1)
    return jnp.minimum(jnp.where(weights > 0, p / weights.cumsum(-1), 1).min(-1), 1)


def standout_score(scores: Wide, candidates: Bool[Array, "Nx D"], chance: Scalar) -> Scalar:
    """The score that an edge needs to stand out from the other entries; normally zero.

    Where the model is only roughly right, as with hidden common causes, nearly every entry is a
    little off zero, and the likelihood of a long series wants them all. The null distribution is
    then read from the bulk of the scores (Efron, 2004). That is done only if the bulk is far too
    wide for chance and many entries lie beyond it, since a dense graph of weak edges has a wide
    bulk too. `chance` is the largest square that standard normal scores would reach.
    """
    bulk = candidates & (scores < BULK)
    count = jnp.maximum(bulk.sum(dtype=scores.dtype), 1)
    mean_square = jnp.where(bulk, jnp.square(scores), 0).sum() / count
    # The mean square of a truncated normal rises with its deviation: invert that by table.
    deviations = np.linspace(1, 3, 21, dtype=scores.dtype)
    edge = BULK / deviations
    tail = edge * np.exp(-0.5 * edge**2) * (2 / np.pi) ** 0.5 / erf(edge / 2**0.5)
    cutoff = jnp.interp(mean_square, deviations**2 * (1 - tail), deviations) * chance**0.5
    too_wide = mean_square > 1 + MARGIN / jnp.sqrt(count)
    many = 2 * (candidates & (scores > cutoff)).sum() >= len(scores)
    return jnp.where(too_wide & many, cutoff, 0)
