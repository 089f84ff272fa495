"""The general path: the exact posterior by one sweep back in time and one forward.

Given `y`, the states are again a Markov chain, `x_k = M_k x_{k-1} + c_k + N(0, S_k)`. A backward
information filter finds its coefficients with one Cholesky factor per step, and the forward sweep
only multiplies. No covariance is ever subtracted, so long gaps lose no accuracy.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from dglasso_jax._linalg import (
    Square,
    cholesky,
    diagonal,
    identity_like,
    symmetrize,
)
from dglasso_jax.ssm.posterior import Posterior, observed_variances


class Information(NamedTuple):
    """The Gaussian potential `exp(vector' x - x' matrix x / 2)`."""

    matrix: Square
    vector: Float[Array, " Nx"]


class Transition(NamedTuple):
    M: Square
    c: Float[Array, " Nx"]
    S: Square


class Sums(NamedTuple):
    mean: Float[Array, " Nx"]
    cov: Square
    earlier: Square
    later: Square
    cross: Square


def _invert(T: Square) -> tuple[Square, Float[Array, " Nx"]]:
    """`inv(T)` and the diagonal of its Cholesky factor."""
    L = cholesky(T)
    # Solving from the right gives the layout in which batched products are fastest.
    W = lax.linalg.triangular_solve(L, identity_like(T), lower=True, transpose_a=True)
    return W @ W.T, diagonal(L)


def sweep_chain(
    A: Square,
    P: Square,
    prior: Information,
    H: Float[Array, "*K Ny Nx"] | None,
    weights: Float[Array, "K Ny"],
    b: Float[Array, "K Nx"],
) -> tuple[Posterior, Float[Array, "K parts Ny"]]:
    """The posterior when step k adds the information `(H_k' diag(weights_k) H_k, b_k)`.

    Also returns `observed_variances` at every step.
    """
    eye, PA, At = identity_like(A), P @ A, A.T
    H_by_time = H if H is not None and H.ndim == 3 else None

    def backward(future: Information, inputs: tuple) -> tuple[Information, tuple]:
        weight, b_k, H_k = inputs
        H_k = H if H_k is None else H_k
        own = eye * weight if H_k is None else (H_k.T * weight) @ H_k
        matrix = symmetrize(future.matrix) + own
        vector = future.vector + b_k
        S, pivots = _invert(P + matrix)
        M = S @ PA
        # A' matrix M equals A'PA - A'PM, but is exactly zero where the future says nothing.
        earlier = Information(At @ matrix @ M, (M * vector[:, None]).sum(0))
        return earlier, (Transition(M, (S * vector).sum(1), S), pivots)

    def forward(sums: Sums, inputs: tuple) -> tuple[Sums, tuple]:
        (M, c, S), H_k = inputs
        H_k = H if H_k is None else H_k
        mean, cross = (M * sums.mean).sum(1) + c, M @ sums.cov
        cov = cross @ M.T + S
        variances = observed_variances(H_k, cov)
        return Sums(mean, cov, sums.earlier + sums.cov, sums.later + cov, sums.cross + cross), (
            mean,
            variances,
        )

    zero = jnp.zeros_like(A)
    future, (transitions, pivots) = lax.scan(
        backward, Information(zero, zero[0]), (weights, b, H_by_time), reverse=True
    )
    cov, first_pivots = _invert(prior.matrix + future.matrix)
    first = Sums(cov @ (prior.vector + future.vector), cov, zero, zero, zero)
    sums, (means, variances) = lax.scan(forward, first, (transitions, H_by_time))
    posterior = Posterior(
        means=jnp.vstack([first.mean, means]).T,
        earlier=sums.earlier,
        later=sums.later,
        cross=sums.cross,
        log_det=2 * (jnp.log(first_pivots).sum() + jnp.log(pivots).sum()),
    )
    return posterior, variances
