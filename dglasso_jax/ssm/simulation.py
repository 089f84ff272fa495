"""Draws from the model."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from dglasso_jax._checks import check_count, check_size
from dglasso_jax._compile import compiled
from dglasso_jax._linalg import cholesky, whitener
from dglasso_jax.ssm.model import Model, Series, check_length, dense_observation, observed_size


def simulate(key: PRNGKeyArray, model: Model, K: int) -> tuple[Float[Array, "K Nx"], Series]:
    """Draw the states `x_1..x_K` and their observations `y_1..y_K`."""
    check_count("K", K)
    check_size("the series of length K", K, observed_size(model))
    check_length(model, K, f"K is {K}")
    return _simulate(key, model, K)


@compiled("K")
def _simulate(key: PRNGKeyArray, model: Model, K: int) -> tuple[Float[Array, "K Nx"], Series]:
    H, R = dense_observation(model)
    ny, nx = H.shape[-2:]
    white = jax.random.normal(key, (K + 1, nx + ny), model.A.dtype)

    def step(x: Array, q: Array) -> tuple[Array, Array]:
        x = model.A @ x + q
        return x, x

    x0 = model.mu0 + cholesky(model.Sigma0) @ white[0, :nx]
    _, x = lax.scan(step, x0, white[1:, :nx] @ whitener(model.P))
    return x, jnp.matvec(H, x) + jnp.matvec(cholesky(R), white[1:, nx:])
