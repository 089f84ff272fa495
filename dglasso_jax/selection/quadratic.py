"""What a fit says of the models near it, as a least-squares problem for each target.

With exact observations the likelihood of `[A B]` is that of a regression, and one Gram matrix
holds it. With noise or gaps, a regression on the smoothed means has the likelihood's gradient and
nearly its curvature, as the working response does in Fisher scoring.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._support.linalg import Scalar, Wide, diagonal, epsilon, inverse, outer
from dglasso_jax.estimation.objective import Point
from dglasso_jax.ssm.moments import Moments

Vector = Float[Array, " Nx"]


class Regression(NamedTuple):
    """Second moments of the regressors and of the targets, as means over `rows`."""

    gram: Float[Array, "D D"]
    cross: Wide
    squares: Vector
    rows: Scalar


class Evidence(NamedTuple):
    regression: Regression  # whose coefficients are those of [A B] times gain
    gain: Wide
    inflation: Wide  # of the squared score of an unlinked source
    left: Vector  # the mean square of each target's residual in the fit itself
    visible: Vector  # the share of the information on each state's noise that the data hold


def information_gain(one: Array, other: Array) -> Array:
    """How much more the data say of a coefficient than a regression on smoothed means admits.

    Smoothing spreads a shock over its neighbours in time, and a persistent regressor collects it
    again. This is Bartlett's formula for that, from the lag-one autocorrelations of the two.
    """
    return jnp.sqrt((1 + one * other) / (1 - one * other))


def inflation(one: Array, other: Array, rows: Scalar) -> Array:
    """The variance of the t statistic between two unlinked series of these persistences.

    It is 1 in the limit, and 2 for random walks of any length. The constants are fitted to
    simulations of 100 and 300 rows, in which they bring the 5% test from up to 17% back to 5%.
    """
    return 1 + 9 / jnp.maximum(rows * (1 - one * other), 5)


def coincidence(y: Float[Array, "K N"], rows: Scalar, lags: int) -> Float[Array, "N lags+1 N"]:
    """How much more often i is seen a lag after j is than if their gaps were independent.

    When a logger fails, all columns are lost at once, and a pair loses those rows only once.
    """
    seen = (~jnp.isnan(y)).astype(y.dtype)
    counts, K = jnp.maximum(seen.sum(0), 1), len(y)
    together = jnp.stack([seen[lag:].T @ seen[: K - lag] for lag in range(lags + 1)], axis=1)
    return together * rows / outer(counts, counts)[:, None]


def evidence(point: Point, moments: Moments, rows: Scalar, coincide: Array) -> Evidence:
    """`coincide` is the `coincidence` of the gaps."""
    lags, coincide = coincide.shape[1] - 1, jnp.maximum(coincide[:, 1:], 1)
    AB, Q, tiny, n = point.AB, inverse(point.P), epsilon(point.P) ** 0.5, len(point.P)
    gram = moments.Phi - moments.Phi_spread
    # The subtraction leaves only rounding of a regressor that the data say nothing about.
    gram += jnp.diag(tiny * diagonal(moments.Phi_spread))
    # Smoothing shrinks the state noise towards zero; this matrix undoes that.
    stretch = Q @ inverse((1 + tiny) * Q - moments.Pi_spread)
    visible = jnp.clip(diagonal(Q) / (stretch * Q).sum(1), tiny, 1)
    lag_one = diagonal(AB @ moments.Phi[:, :n] + moments.Gamma[:, :n]) / diagonal(moments.Phi)[:n]
    of_states = jnp.clip(jnp.nan_to_num(lag_one), -1, 1)
    nearby = jnp.minimum(visible * diagonal(coincide[:, 0]), 1)  # long gaps spread no shock
    of_shocks = of_states * (1 - nearby) / (1 + jnp.square(of_states) * nearby)
    of_inputs = jnp.ones(AB.shape[1] - lags * n, AB.dtype)  # which errs towards fewer edges
    of_regressors = jnp.append(jnp.tile(of_states, lags), of_inputs)
    gain = information_gain(of_shocks[:, None], of_regressors)
    gain = gain.at[:, : lags * n].multiply(jnp.sqrt(coincide.reshape(n, -1)))
    own = jnp.clip(diagonal(AB[:, : lags * n].reshape(n, lags, n).sum(1)), -1, 1)

    slopes, fitted = stretch @ moments.Gamma / gain, AB * gain @ gram
    left = (stretch @ (moments.Pi - moments.Pi_spread) * stretch).sum(1)
    squares = ((fitted + 2 * slopes) * AB * gain).sum(1) + left
    visible *= information_gain(of_shocks, of_shocks)
    regression = Regression(gram, fitted + slopes, squares, rows)
    return Evidence(regression, gain, inflation(own[:, None], of_regressors, rows), left, visible)
