"""The E-step: second moments of the states given `y`, and the likelihood."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from dglasso_jax._batching import in_groups
from dglasso_jax._compile import compiled
from dglasso_jax._linalg import (
    Scalar,
    Square,
    cholesky,
    diagonal,
    epsilon,
    identity_like,
    log_det,
    solve_lower,
    symmetrize,
    whitener,
)
from dglasso_jax.ssm.filtering import mask_covariance
from dglasso_jax.ssm.model import Model, Series, bind, dense_observation, time_varying
from dglasso_jax.ssm.posterior import Posterior, observed_variances
from dglasso_jax.ssm.reduction import reduce_chain
from dglasso_jax.ssm.sweep import Information, sweep_chain

Variances = Float[Array, " Ny"]
GROUP = 40


class Statistics(NamedTuple):
    """Means over `k = 1..K` of posterior moments, and the negative log-likelihood.

    `Psi` is that of `E[x_k x_k']`, `Delta` of `E[x_k x_{k-1}']`, `Phi` of `E[x_{k-1} x_{k-1}']`.
    """

    Psi: Square
    Delta: Square
    Phi: Square
    nll: Scalar


class Evidence(NamedTuple):
    """All that stays fixed while `A`, `P` and a diagonal `R` move. Correlated noise is whitened."""

    y: Float[Array, "Ny K"]  # zero in the gaps
    seen: Float[Array, "Ny K"] | None  # None selects the fast path
    counts: Float[Array, " Ny"]
    H: Float[Array, "*K Ny Nx"] | None
    mu0: Float[Array, " Nx"]
    prior_precision: Square
    constant: Scalar  # the part of twice the nll that no parameter changes


class Moments(NamedTuple):
    """The statistics in terms of the state noise `q_k = x_k - A x_{k-1}`.

    Forming `q_k` before squaring it avoids the cancellation in `Psi - Delta A' - ..`, which would
    cost a trending or offset series all its digits. A `_spread` is the part of a moment that comes
    from posterior covariance: the information that noise and gaps hide.
    """

    Phi: Square
    Gamma: Square  # mean of E[q_k x_{k-1}'] = Delta - A Phi
    Pi: Square  # mean of E[q_k q_k']
    noise: Variances  # mean of E[r_k^2] over the seen entries
    Phi_spread: Square
    Pi_spread: Square
    noise_spread: Variances
    nll: Scalar
    magnitude: Scalar  # the size of the terms in nll, which sets its rounding error
    error: Scalar  # the relative rounding error of the moments


def gather(model: Model, y: Series, missing: bool) -> tuple[Evidence, Variances]:
    """The fixed part of the problem, and the diagonal `R` that goes with it."""
    seen = ~jnp.isnan(y) if missing else jnp.ones(y.shape, bool)
    y = jnp.where(seen, y, 0)
    counts = seen.sum(0, dtype=y.dtype) if missing else jnp.full(y.shape[1], len(y), y.dtype)
    L0 = cholesky(model.Sigma0)
    W0 = solve_lower(L0, identity_like(L0))
    constant = counts.sum() * math.log(2 * math.pi) + log_det(L0)
    H, R = model.H, model.R
    if R.ndim > 1:
        H, R = dense_observation(model)
        if missing:
            R = jnp.vectorize(mask_covariance, signature="(n,n),(n)->(n,n)")(R, seen)
        W = whitener(R)
        constant -= jnp.broadcast_to(log_det(W), len(y)).sum()
        y, H, R = jnp.matvec(W, y), W @ H, jnp.ones_like(counts)
    general = missing or bool(time_varying(model))
    mask = seen.T.astype(y.dtype) if general else None
    return Evidence(y.T, mask, counts, H, model.mu0, W0.T @ W0, constant), R


def _apply(H: Float[Array, "*K M N"] | None, x: Float[Array, "N K"]) -> Float[Array, "M K"]:
    if H is None:
        return x
    return H @ x if H.ndim == 2 else jnp.matvec(H, x.T).T


def _posterior(
    data: Evidence, A: Square, P: Square, R: Variances
) -> tuple[Posterior, Float[Array, "parts Ny"]]:
    """The posterior, and its `observed_variances` summed over the seen entries."""
    H, weights = data.H, 1 / R
    b = _apply(None if H is None else H.mT, data.y * weights[:, None])
    prior = Information(data.prior_precision, (data.prior_precision * data.mu0).sum(1))
    if data.seen is not None:
        posterior, variances = sweep_chain(A, P, prior, H, data.seen.T * weights, b.T)
        return posterior, (variances * data.seen.T[:, None]).sum(0)
    E = -P @ A
    onward = -A.T @ E
    Z = P + (identity_like(P) * weights if H is None else (H.T * weights) @ H)
    b = jnp.hstack([prior.vector[:, None], b])
    posterior = reduce_chain(prior.matrix + onward, Z + onward, Z, E, b)
    return posterior, observed_variances(H, posterior.later)


def e_step(data: Evidence, A: Square, P: Square, R: Variances) -> Moments:
    """The exact moments under `(A, P, R)`. The nll is NaN if `P` is not positive definite."""
    n, K = len(A), data.y.shape[1]
    posterior, (spread, *terms_spread) = _posterior(data, A, P, R)
    lost = sum(((variances / R).sum() / K for variances in terms_spread), jnp.zeros((), A.dtype))
    before, after = posterior.means[:, :-1], posterior.means[:, 1:]
    stacked = jnp.vstack([before, after - A @ before])
    gram = stacked @ stacked.T
    misfit = jnp.square(data.y - _apply(data.H, after))
    misfit = (misfit if data.seen is None else misfit * data.seen).sum(1)

    Gamma_spread = posterior.cross - A @ posterior.earlier
    Pi_spread = symmetrize(posterior.later - (posterior.cross + Gamma_spread) @ A.T)
    # Where the data say little about a state, those differences cancel its far larger variance.
    cancelled = diagonal(posterior.later) + (jnp.square(A) * diagonal(posterior.earlier)).sum(1)
    lost += (diagonal(P) * cancelled).max() / K
    start = posterior.means[:, 0] - data.mu0
    # The squares are those at the posterior mode, so an error in the means enters at second order.
    terms = [
        (P * gram[n:, n:]).ravel(),
        (data.prior_precision * start * start[:, None]).ravel(),
        misfit / R,
        data.counts * jnp.log(R),
        -2 * K * jnp.log(diagonal(cholesky(P))),
        posterior.log_det[None],
        data.constant[None],
    ]
    halves = 0.5 * jnp.concatenate(terms)
    nll, magnitude = lax.reduce_sum(jnp.stack([halves, jnp.abs(halves)]), (1,))
    counts = jnp.maximum(data.counts, 1)
    return Moments(
        Phi=symmetrize(gram[:n, :n] + posterior.earlier) / K,
        Gamma=(gram[n:, :n] + Gamma_spread) / K,
        Pi=(symmetrize(gram[n:, n:]) + Pi_spread) / K,
        noise=(misfit + spread) / counts,
        Phi_spread=posterior.earlier / K,
        Pi_spread=Pi_spread / K,
        noise_spread=spread / counts,
        nll=nll,
        magnitude=magnitude,
        error=epsilon(A) * lost,
    )


def _statistics(model: Model, y: Series, missing: bool) -> Statistics:
    data, R = gather(model, y, missing)
    moments = e_step(data, model.A, model.P, R)
    Delta = moments.Gamma + model.A @ moments.Phi
    Psi = symmetrize(moments.Pi + (moments.Gamma + Delta) @ model.A.T)
    return Statistics(Psi, Delta, moments.Phi, moments.nll)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _differentiable(model: Model, y: Series, missing: bool) -> Statistics:
    # The scan's tiny steps need company to fill a vector unit; the fast path's long rows do not.
    size = GROUP if missing or time_varying(model) else 1
    return in_groups(size, _statistics, model, y, missing=missing)


@_differentiable.defjvp
def _by_the_scan(missing: bool, primals: tuple, tangents: tuple) -> tuple[Statistics, Statistics]:
    # The reduction's loops have no fixed length, so reverse mode cannot run through them.
    return jax.jvp(functools.partial(_statistics, missing=True), primals, tangents)


@compiled("missing")
def _compiled(model: Model, y: Series, missing: bool) -> Statistics:
    return _differentiable(model, y, missing)


def sufficient_statistics(model: Model, y: ArrayLike, *, missing: bool | None = None) -> Statistics:
    """The exact E-step. See `kalman_filter` for `missing`.

    With constant `H` and `R` and no gaps it scans no time steps; `missing=True` forces the scan.
    """
    return _compiled(*bind(model, y, missing))
