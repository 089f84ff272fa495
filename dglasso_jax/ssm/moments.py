"""The E-step: second moments of the states given `y`, and the likelihood."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from dglasso_jax import native
from dglasso_jax._support.decompositions import cholesky
from dglasso_jax._support.linalg import Scalar, Square, Wide, diagonal, epsilon, symmetrize, widen
from dglasso_jax.ssm.banded import banded_posterior
from dglasso_jax.ssm.data import Data, Variances, apply, without_zeros
from dglasso_jax.ssm.posterior import Posterior
from dglasso_jax.ssm.series import Layout
from dglasso_jax.ssm.sweep import swept_posterior


class Moments(NamedTuple):
    """Means over time, in terms of the regressors `z_k` and the noise `q_k = x_k - [A B] z_k`.

    Forming `q_k` before squaring it avoids the cancellation in `Psi - Delta A' - ..`, which would
    cost a trending or offset series all its digits. A `_spread` is the part of a moment that comes
    from posterior covariance: the information that noise and gaps hide.
    """

    Phi: Float[Array, "D D"]  # E[z_k z_k']
    Gamma: Wide  # E[q_k z_k'] = Delta - [A B] Phi
    Pi: Square  # E[q_k q_k']
    noise: Variances  # E[r_k^2], over the seen entries
    Phi_spread: Float[Array, "D D"]
    Pi_spread: Square
    noise_spread: Variances
    nll: Scalar
    magnitude: Scalar  # the size of the terms in nll, which sets its rounding error
    error: Scalar  # the relative rounding error of the moments


def e_step(
    data: Data,
    AB: Wide,
    P: Square,
    R: Variances,
    layout: Layout,
    wanted: Bool[Array, " D"] | None = None,
) -> Moments:
    """The exact moments under `([A B], P, R)`. The nll is NaN if `P` is not positive definite.

    A regressor that is not `wanted` must have no effect, and its moments may be wrong.
    """
    chex.assert_shape(P, (len(AB), len(AB)))
    chex.assert_equal_shape([R, data.counts])
    return native.either(
        native.Use.never if data.raw is None else layout.kernels,
        lambda: kernel_e_step(data, AB, P, R, wanted),
        lambda: pure_e_step(data, AB, P, R, layout),
    )


def kernel_e_step(data: Data, AB: Wide, P: Square, R: Variances, wanted: Array | None) -> Moments:
    assert data.raw is not None
    wanted = jnp.ones(AB.shape[1], bool) if wanted is None else wanted
    (*series, Sigma0), eps = data.raw, jnp.asarray(epsilon(P), P.dtype)
    shapes = jax.eval_shape(zero_moments, AB, R)
    return Moments(*native.call("e_step", shapes, *series, AB, P, R, data.mu0, Sigma0, wanted, eps))


def pure_e_step(data: Data, AB: Wide, P: Square, R: Variances, layout: Layout) -> Moments:
    posterior = solve_posterior(data, AB, P, R, layout)
    D, K = AB.shape[1], data.rows
    regressors = jnp.vstack([posterior.before, data.u])
    stacked = jnp.vstack([regressors, posterior.after - AB @ regressors])
    gram = stacked @ stacked.T
    misfit = jnp.square(data.y - apply(data.H, posterior.after))
    misfit = jnp.where(R == 0, 0, (misfit if data.seen is None else misfit * data.seen).sum(1))

    A = AB[:, : len(posterior.before)]
    Phi_spread = jnp.pad(posterior.earlier, (0, len(data.u)))
    Gamma_spread = posterior.cross - A @ posterior.earlier
    Pi_spread = symmetrize(posterior.later - (posterior.cross + Gamma_spread) @ A.T)
    nll, magnitude = likelihood(data, posterior, P, R, gram[D:, D:], misfit)
    counts, noise_spread = jnp.maximum(data.counts, 1), posterior.observed[0]
    return Moments(
        Phi=symmetrize(gram[:D, :D] + Phi_spread) / K,
        Gamma=(gram[D:, :D] + widen(Gamma_spread, D)) / K,
        Pi=(symmetrize(gram[D:, D:]) + Pi_spread) / K,
        noise=(misfit + noise_spread) / counts,
        Phi_spread=Phi_spread / K,
        Pi_spread=Pi_spread / K,
        noise_spread=noise_spread / counts,
        nll=nll,
        magnitude=magnitude,
        error=epsilon(P) * cancellation(posterior, A, P, R) / K,
    )


def solve_posterior(data: Data, AB: Wide, P: Square, R: Variances, layout: Layout) -> Posterior:
    def usual() -> Posterior:
        solve = banded_posterior if data.seen is None else swept_posterior
        return solve(data, AB, P, without_zeros(R, P, data.H))

    if not layout.exact_mixtures:
        return usual()
    return lax.cond((R == 0).any(), lambda: swept_posterior(data, AB, P, R, True), usual)


def likelihood(
    data: Data, posterior: Posterior, P: Square, R: Variances, shocks: Square, misfit: Variances
) -> tuple[Scalar, Scalar]:
    """The nll and the size of its terms, from the summed squares of the two noises.

    The squares are those at the posterior mode, so an error in the means enters at second order.
    """
    n, K = len(P), data.rows
    windows = posterior.before[:, :1] if data.starts is None else posterior.before
    first = windows.reshape(-1, n, windows.shape[1]) - data.mu0[:, None]
    if data.starts is not None:
        first = jnp.where(data.starts, first, 0)
    positive = without_zeros(R, P, data.H)
    terms = [
        (P * shocks).ravel(),
        (data.prior_precision * jnp.einsum("lik,ljk->ij", first, first)).ravel(),
        misfit / positive,
        data.counts * jnp.log(positive),
        -2 * K * jnp.log(diagonal(cholesky(P))),
        posterior.log_det[None],
        data.constant[None],
    ]
    halves = 0.5 * jnp.concatenate(terms)
    nll, magnitude = lax.reduce_sum(jnp.stack([halves, jnp.abs(halves)]), (1,))
    return nll, magnitude


def cancellation(posterior: Posterior, A: Array, P: Square, R: Variances) -> Scalar:
    """How much larger than the summed `Pi` are the terms that cancel in it.

    Where the data say little about a state, `Pi` is a difference of its far larger variances.
    """
    variances = diagonal(posterior.later) + (jnp.square(A) * diagonal(posterior.earlier)).sum(1)
    mixtures = jnp.where(R == 0, 0, posterior.observed[1:] / jnp.where(R == 0, 1, R))
    return (diagonal(P) * variances).max() + mixtures.sum()


def zero_moments(AB: Wide, R: Variances) -> Moments:
    """Moments of the right shapes, for a loop to start from. Their likelihood is NaN."""
    (n, D), nan = AB.shape, jnp.full((), jnp.nan, AB.dtype)
    Phi, Gamma, Pi, noise = (jnp.zeros(s, AB.dtype) for s in ((D, D), (n, D), (n, n), R.shape))
    return Moments(Phi, Gamma, Pi, noise, Phi, Pi, noise, nan, nan, nan)
