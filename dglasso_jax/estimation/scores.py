"""The evidence for every possible edge, from a fit that is barely penalised."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Bool, Float

from dglasso_jax._linalg import Scalar, Square, diagonal, epsilon, identity_like, inverse, outer
from dglasso_jax.estimation.updates import Point
from dglasso_jax.ssm.statistics import Moments

# Scores below this are the bulk, from which the spread of the non-edges is read.
BULK = 3.0
# About six standard errors of its mean square, times the root of its size.
MARGIN = 8.0


class Estimates(NamedTuple):
    """Estimates of the entries of one matrix with no edge removed, and their standard errors."""

    values: Square
    errors: Square

    @property
    def scores(self) -> Square:
        """Each entry in units of its standard error; zero if the data say nothing of it."""
        scores = jnp.abs(self.values) / self.errors
        return jnp.where(jnp.isfinite(scores), scores, 0)


def estimates(
    point: Point,
    moments: Moments,
    K: int,
    ridge: Float[Array, " Nx"],
    seen: Float[Array, " Nx"] | float,
) -> tuple[Estimates, Estimates]:
    """Wald statistics for `A` and `P`.

    The information is that of a regression on the smoothed means, which leaves out what noise and
    gaps hide, and is exact as they vanish. One Newton step undoes the penalty on `A`; the `ridge`
    keeps that step defined when there are no more rows than variables. `seen` is the share of
    the time for which each state is observed.
    """
    Q = inverse(point.P)
    regressors = moments.Phi - moments.Phi_spread
    ridge = ridge + 8 * epsilon(Q) * len(Q) * diagonal(moments.Phi)
    projection = inverse(regressors + jnp.diag(ridge))
    V = inverse((1 + epsilon(Q) ** 0.5) * Q - moments.Pi_spread)
    rows = jnp.maximum(K - (point.A != 0).sum(dtype=Q.dtype) / len(Q), K / 2)

    columns = diagonal(projection) - (jnp.square(projection) * ridge).sum(1)
    # A source that is filled in borrows from its targets, which flatters its information.
    columns /= seen
    errors_A = jnp.sqrt(outer(diagonal(Q @ V @ Q), columns) / rows)
    errors_P = jnp.sqrt((outer(diagonal(V), diagonal(V)) + V * V) / rows)
    return Estimates(point.A + moments.Gamma @ projection, errors_A), Estimates(point.P, errors_P)


def standout_score(scores: Square, candidates: Bool[Array, "Nx Nx"]) -> Scalar:
    """The score that an edge needs to stand out from the other entries; normally zero.

    Where the model is only roughly right, as with hidden common causes, nearly every entry is a
    little off zero, and the likelihood of a long series wants them all. The null distribution is
    then read from the bulk of the scores (Efron, 2004). That is done only if the bulk is far too
    wide for chance and many entries lie beyond it, since a dense graph of weak edges has a wide
    bulk too.
    """
    between = candidates & (identity_like(scores) == 0)
    bulk = between & (scores < BULK)
    count = jnp.maximum(bulk.sum(dtype=scores.dtype), 1)
    mean_square = jnp.where(bulk, jnp.square(scores), 0).sum() / count
    # The mean square of a truncated normal rises with its deviation: invert that by table.
    deviations = np.linspace(1, 3, 21, dtype=scores.dtype)
    edge = BULK / deviations
    tail = edge * np.exp(-0.5 * edge**2) * (2 / np.pi) ** 0.5 / erf(edge / 2**0.5)
    deviation = jnp.interp(mean_square, deviations**2 * (1 - tail), deviations)
    cutoff = deviation * (2 * math.log(scores.size)) ** 0.5
    too_wide = mean_square > 1 + MARGIN / jnp.sqrt(count)
    return jnp.where(too_wide & (2 * (between & (scores > cutoff)).sum() >= len(scores)), cutoff, 0)
