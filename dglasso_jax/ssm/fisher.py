"""The gradient of the nll from the posterior of the states, by Fisher's identity.

That gradient is the posterior mean of the gradient of `-log p(x, y)`, by Fisher's identity.
For `y`, `R`, `mu0` and `Sigma0` it is a small residual over a small variance. So these come from
the dynamics' side of the posterior's normal equations, which holds at `R = 0` too. With `L` the
precision that the dynamics alone give the states, and `m` and `V` the posterior moments,

    inv(R) (y - m) = L m,    inv(R) - inv(R) V inv(R) = (L V) inv(R).

The prior is such an observation, of the states before each recording.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dglasso_jax._support.linalg import Scalar, diagonal, epsilon, inverse, symmetrize
from dglasso_jax.ssm.data import gather, without_zeros
from dglasso_jax.ssm.filtering import mask_covariance
from dglasso_jax.ssm.model import Model, coefficients, dense_observation, is_direct
from dglasso_jax.ssm.moments import Moments, e_step, e_step_by_row
from dglasso_jax.ssm.posterior import Marginals
from dglasso_jax.ssm.series import Layout, Series, positions

DYNAMICS, OBSERVATION, PRIOR = {"A", "B", "P"}, {"y", "R", "H"}, {"mu0", "Sigma0"}
FIELDS = tuple(sorted({*DYNAMICS, *OBSERVATION, *PRIOR, "u", "scales"}))

Gradient = dict[str, Array]


class Shocks(NamedTuple):
    """The posterior of each `q_k`. All but the means are multiplied by its precision."""

    means: Float[Array, "K Nx"]
    weighted: Float[Array, "K Nx"]
    with_state: Float[Array, "K Nx Nx"]  # Cov(q_k, x_k)
    with_window: Float[Array, "K Nx p*Nx"]  # Cov(q_k, z_k)
    positions: Int[Array, " K"]  # of each row in its recording


def fisher_gradient(
    model: Model, series: Series, layout: Layout, wanted: tuple[str, ...]
) -> tuple[tuple[Scalar, Gradient], Scalar]:
    """The nll with its gradient in the `wanted` fields, and their relative rounding error."""
    data, R = gather(model, series, layout)
    P = symmetrize(model.P)
    if set(wanted) <= DYNAMICS:
        moments, gradient = e_step(data, coefficients(model), P, R, layout), {}
    else:
        moments, marginals = e_step_by_row(data, coefficients(model), P, R, layout, windows=True)
        gradient = _in_the_rest(model, series, marginals, set(wanted))
    gradient |= _in_the_dynamics(model, moments, len(series.y))
    error = moments.error
    if not is_direct(model) and OBSERVATION & set(wanted):
        error += epsilon(P) * _signal_to_noise(model)
    return (moments.nll, {name: gradient[name] for name in wanted}), error


def _in_the_dynamics(model: Model, moments: Moments, rows: int) -> Gradient:
    A, B = jnp.split(-rows * symmetrize(model.P) @ moments.Gamma, [model.A.shape[1]], axis=1)
    return {"A": A, "B": B, "P": 0.5 * rows * (moments.Pi - inverse(symmetrize(model.P)))}


def _in_the_rest(model: Model, series: Series, marginals: Marginals, wanted: set[str]) -> Gradient:
    shocks, gradient = _shocks(model, series, marginals), {}
    if model.B is not None:
        gradient["u"] = -shocks.weighted @ model.B
    if series.scales is not None:
        spread = diagonal(shocks.with_state).sum(1) - (shocks.with_window * model.A).sum((1, 2))
        squares = (shocks.means * shocks.weighted).sum(1) + spread
        gradient["scales"] = (len(model.P) - squares) / series.scales
    if wanted & PRIOR:
        gradient |= _in_the_prior(model, shocks, one_recording=series.starts is None)
    if wanted & OBSERVATION and is_direct(model):
        gradient |= _in_direct_observations(model, series.y, shocks)
    elif wanted & OBSERVATION:
        gradient |= _in_mixtures(model, series.y, marginals)
    return gradient


def _shocks(model: Model, series: Series, marginals: Marginals) -> Shocks:
    x, covs, cross, z, window_covs = marginals
    means = x - z @ model.A.T - (0 if model.B is None or series.u is None else series.u @ model.B.T)
    P, weights = symmetrize(model.P), jnp.ones_like(x[:, 0])
    if series.scales is not None:
        weights /= jnp.square(series.scales)

    def weighted(with_x: Array, with_z: Array) -> Array:
        """`P Cov(q_k, v) / s_k^2`, from the covariances of v with `x_k` and with `z_k`."""
        return weights[:, None, None] * (with_x @ P - with_z @ (P @ model.A).T).mT

    return Shocks(
        means=means,
        weighted=weights[:, None] * means @ P,
        with_state=weighted(covs, cross),
        with_window=weighted(cross.mT, window_covs),
        positions=positions(series.starts, len(x)),
    )


def _from_later(values: Float[Array, "K N"], steps: int) -> Float[Array, "K N"]:
    return jnp.pad(values, ((0, steps), (0, 0)))[steps:]


def _in_direct_observations(model: Model, y: Float[Array, "K Nx"], shocks: Shocks) -> Gradient:
    """Each state's entry of `L m` and of the diagonal of `L V`, summed over the rows it is in."""
    own = jnp.hstack([shocks.weighted, diagonal(shocks.with_state)])
    as_past = shocks.weighted @ model.A, (shocks.with_window * model.A).sum(1)
    by_lag = jnp.concatenate([M.reshape(len(y), model.lags, -1) for M in as_past], axis=2)
    for lag in range(1, model.lags + 1):
        own -= _from_later(jnp.where(shocks.positions[:, None] >= lag, by_lag[:, lag - 1], 0), lag)
    residuals, spreads = (jnp.where(jnp.isnan(y), 0, M) for M in jnp.split(own, 2, axis=1))
    R = without_zeros(model.R, model.P, None)
    return {"y": residuals, "R": 0.5 * (spreads / R - jnp.square(residuals)).sum(0)}


def _in_the_prior(model: Model, shocks: Shocks, one_recording: bool) -> Gradient:
    """The state j steps before a recording stands at lag l in the row at position l - j."""
    n, p = len(model.P), model.lags
    if one_recording:
        shocks = Shocks(*(M[:p] for M in shocks))
    by_lag = -(shocks.weighted @ model.A).reshape(-1, p, n)
    residuals = jnp.zeros_like(by_lag)
    for position in range(p):
        own = jnp.where(shocks.positions[:, None, None] == position, by_lag[:, position:], 0)
        residuals += jnp.pad(own, ((0, position), (0, position), (0, 0)))[position:]
    residuals = residuals.reshape(-1, n)

    is_prior = shocks.positions[:, None] <= jnp.arange(p * n) // n
    covariances = jnp.where(is_prior[:, None], shocks.with_window, 0).sum(0)
    spread = -model.A.reshape(-1, n).T @ covariances.reshape(-1, n)
    curvature = spread @ inverse(symmetrize(model.Sigma0))
    return {
        "mu0": residuals.sum(0),
        "Sigma0": 0.5 * symmetrize(curvature - residuals.T @ residuals),
    }


def _in_mixtures(model: Model, y: Float[Array, "K Ny"], marginals: Marginals) -> Gradient:
    H, R = dense_observation(model)
    seen = ~jnp.isnan(y)
    x = marginals.means
    both = seen[:, :, None] & seen[:, None]
    if model.R.ndim == 1:
        precisions = jnp.where(both, jnp.diag(1 / model.R), 0)
    else:
        masked = jnp.vectorize(mask_covariance, signature="(n,n),(n)->(n,n)")(symmetrize(R), seen)
        precisions = jnp.where(both, inverse(masked), 0)
    residuals = jnp.matvec(precisions, jnp.where(seen, y, 0) - jnp.matvec(H, x))
    loadings = precisions @ H
    spread = loadings @ marginals.covs
    in_H = spread - residuals[:, :, None] * x[:, None]
    squares = residuals[:, :, None] * residuals[:, None]
    in_R = 0.5 * symmetrize(precisions - spread @ loadings.mT - squares)
    in_R = in_R if R.ndim == 3 else in_R.sum(0)
    return {
        "y": residuals,
        "H": in_H if H.ndim == 3 else in_H.sum(0),
        "R": diagonal(in_R) if model.R.ndim == 1 else in_R,
    }


def _signal_to_noise(model: Model) -> Scalar:
    """The factor by which `_in_mixtures` magnifies rounding errors."""
    H, R = dense_observation(model)
    return ((H @ model.Q * H).sum(-1) / diagonal(R)).max()
