"""A quadratic approximation of the log-likelihood around a pilot: a regression for each target.

With exact observations the likelihood of `[A B]` is that of a regression. With noise or gaps, a
regression on the smoothed means has the likelihood's gradient and nearly its curvature, as the
working response does in Fisher scoring. A lagged value that the pilot did not infer is read off
`y`: the smoothed shocks are independent of the observed past, so its score is unbiased too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from dglasso_jax._support.linalg import Scalar, Wide, diagonal, epsilon, inverse, widen
from dglasso_jax.selection.pilot import Pilot
from dglasso_jax.selection.problem import Problem
from dglasso_jax.selection.stepwise import Regression
from dglasso_jax.selection.terms import Terms

Vector = Float[Array, " Nx"]


class Quadratic(NamedTuple):
    regression: Regression  # whose coefficients are those of [A B] times gain
    gain: Wide
    columns: Float[Array, "K D"]
    responses: Float[Array, "K Nx"]
    inflation: Wide  # of the squared score of an unlinked source, through its persistence
    residual_variance: Vector  # of the pilot itself
    visible: Vector  # the share of the information on each state's noise that the data hold


def information_gain(one: Array, other: Array) -> Array:
    """How much more the data say of a coefficient than a regression on smoothed means admits.

    Smoothing spreads a shock over its neighbours in time, and a persistent regressor collects it
    again. This is Bartlett's formula for that, from the lag-one autocorrelations of the two.
    """
    return jnp.sqrt((1 + one * other) / (1 - one * other))


def inflation(one: Array, other: Array, rows: Scalar) -> Array:
    """The variance of the t statistic between two unlinked series of these persistences.

    It is 1 if either has no memory, and 2 for random walks of any length. The constants are
    fitted to simulations, in which they bring the 5% test from up to 17% back to 5%.
    """
    return 1 + 9 * jnp.abs(one * other) / jnp.maximum(rows * (1 - one * other), 5)


def leverage(columns: Float[Array, "K D"]) -> Float[Array, "K D"]:
    """Each row's share of each column's sum of squares."""
    return jnp.square(columns) / jnp.square(columns).sum(0)


def heteroscedasticity(
    leverages: Float[Array, "K D"], residuals: Float[Array, "K N"], rows: Scalar
) -> Wide:
    """The variance of each t statistic by White's (1980) estimate, less one to allow for its noise.

    It exceeds one where large values of a term and of a residual fall in the same few rows.
    """
    return jnp.fmax(rows * leverage(residuals).T @ leverages - 1, 1)


def approximate(
    problem: Problem, pilot: Pilot, scales: Float[Array, " K"] | None, terms: Terms
) -> Quadratic:
    (AB, P, _), rows, shocks = pilot.point, problem.rows, pilot.shocks
    (n, D), width, tiny = AB.shape, len(pilot.is_state), epsilon(P) ** 0.5
    X = problem.columns if scales is None else problem.columns / scales[:, None]
    X = X.at[:, :width].set(jnp.where(pilot.is_state, pilot.states, X[:, :width]))
    X = jnp.where(problem.later_rows[:, None], X, 0)
    # A state that the data say nothing about would otherwise be all rounding error.
    gram = X.T @ X / rows + jnp.diag(tiny * widen(pilot.state_variances, D))
    Gamma = shocks.T @ X / rows + widen(pilot.Gamma_spread, D)

    # Smoothing shrinks the state noise towards zero; this matrix undoes that.
    Q = inverse(P)
    stretch = Q @ inverse((1 + tiny) * Q - pilot.Pi_spread)
    visible = jnp.clip(diagonal(Q) / (stretch * Q).sum(1), tiny, 1)
    coincidence = jnp.maximum(problem.coincidence[:, 1:], 1)
    nearby = jnp.minimum(visible * diagonal(coincidence[:, 0]), 1)  # long gaps spread no shock
    of_states, others = pilot.persistence, X[:, width:]
    of_shocks = of_states * (1 - nearby) / (1 + jnp.square(of_states) * nearby)
    of_others = jnp.nan_to_num((others[1:] * others[:-1]).sum(0) / jnp.square(others).sum(0))
    of_terms = jnp.append(jnp.tile(of_states, width // n), of_others)
    gain = information_gain(of_shocks[:, None], of_terms)
    _, source, _, lag = terms
    gain *= jnp.sqrt(jnp.where(source >= 0, coincidence[:, lag - 1, source], 1))

    slopes, fitted = stretch @ Gamma / gain, AB * gain @ gram
    variance = (stretch @ (pilot.Pi - pilot.Pi_spread) * stretch).sum(1)
    squares = ((fitted + 2 * slopes) * AB * gain).sum(1) + variance
    own = jnp.clip(diagonal(AB[:, :width].reshape(n, -1, n).sum(1)), -1, 1)
    return Quadratic(
        regression=Regression(gram, fitted + slopes, squares, problem.sample_size),
        gain=gain,
        columns=X,
        responses=shocks @ stretch.T + X @ (AB * gain).T,
        inflation=inflation(own[:, None], of_terms, rows),
        residual_variance=variance,
        visible=visible * information_gain(of_shocks, of_shocks),
    )
