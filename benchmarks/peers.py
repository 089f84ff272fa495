"""Other libraries set to the same model. They start at `x_1`, so they get its prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from jaxtyping import Array
from pykalman import KalmanFilter
from statsmodels.tsa.statespace import kalman_smoother as sm

import dglasso_jax as dg


def dynamax_model(model: dg.Model) -> tuple[LinearGaussianSSM, Any, Any]:
    n = len(model.A)
    H = jnp.eye(n) if model.H is None else model.H
    ssm = LinearGaussianSSM(n, len(H), has_dynamics_bias=False, has_emissions_bias=False)
    params, props = ssm.initialize(
        jax.random.key(0),
        initial_mean=model.A @ model.mu0,
        initial_covariance=model.A @ model.Sigma0 @ model.A.T + model.Q,
        dynamics_weights=model.A,
        dynamics_covariance=model.Q,
        emission_weights=H,
        emission_covariance=jnp.diag(model.R),
    )
    return ssm, params, props


def statsmodels_smoother(model: dg.Model, y: Array) -> Callable[[], Any]:
    """A smoother that computes no more than an E-step needs."""
    A, Q, n = np.asarray(model.A), np.asarray(model.Q), len(model.A)
    wanted = sm.SMOOTHER_STATE | sm.SMOOTHER_STATE_COV | sm.SMOOTHER_STATE_AUTOCOV
    smoother = sm.KalmanSmoother(n, n, smoother_output=wanted)
    smoother.bind(np.array(y, order="C"))
    smoother["design"], smoother["obs_cov"] = np.eye(n), np.diag(model.R)
    smoother["transition"], smoother["selection"], smoother["state_cov"] = A, np.eye(n), Q
    smoother.initialize_known(A @ np.asarray(model.mu0), A @ np.asarray(model.Sigma0) @ A.T + Q)
    return smoother.smooth


def pykalman_em(start: dg.Model, y: Array) -> Callable[[int], tuple]:
    """EM on `A` and `Q` alone. An unseen row in front stands for `x_0`."""
    padded = np.ma.masked_invalid(np.vstack([np.full(y.shape[1], np.nan), y]))

    def run(iterations: int) -> tuple:
        given = start.A, np.eye(len(start.A)), start.Q, np.diag(start.R)
        peer = KalmanFilter(
            *map(np.array, given),
            initial_state_mean=np.array(start.mu0),
            initial_state_covariance=np.array(start.Sigma0),
        )
        peer.em(padded, n_iter=iterations, em_vars=["transition_matrices", "transition_covariance"])
        return peer.transition_matrices, peer.transition_covariance

    return run


def dynamax_em(start: dg.Model, y: Array) -> Callable[[int], tuple]:
    """dynamax's own E- and M-steps in one jitted loop, keeping only the new dynamics."""
    ssm, params, props = dynamax_model(start)
    padded = jnp.vstack([jnp.zeros(y.shape[1]), y])
    H = jnp.tile(params.emissions.weights, (len(padded), 1, 1)).at[0].set(0)
    params = params._replace(
        initial=params.initial._replace(mean=start.mu0, cov=start.Sigma0),
        emissions=params.emissions._replace(weights=H),
    )

    def step(_: int, now: Any) -> Any:
        statistics, _ = jax.vmap(lambda series: ssm.e_step(now, series))(padded[None])
        new = ssm.m_step(now, props, statistics, None)[0].dynamics
        return now._replace(dynamics=now.dynamics._replace(weights=new.weights, cov=new.cov))

    @jax.jit
    def run(iterations: int) -> tuple:
        dynamics = jax.lax.fori_loop(0, iterations, step, params).dynamics
        return dynamics.weights, dynamics.cov

    return run


def dynamax_diagonal_em(
    ssm: LinearGaussianSSM, props: Any, y: Array, goal: float, limit: int
) -> Callable[[Any], Array]:
    """Count the steps of `fit_em`, with `R` kept diagonal, until the nll meets `goal`."""

    def step(now: tuple) -> tuple:
        statistics, likelihood = jax.vmap(lambda series: ssm.e_step(now[0], series))(y[None])
        new = ssm.m_step(now[0], props, statistics, None)[0]
        noise = jnp.diag(jnp.diag(new.emissions.cov))
        return new._replace(emissions=new.emissions._replace(cov=noise)), -likelihood[0], now[2] + 1

    def unfinished(now: tuple) -> Array:
        return (now[1] > goal) & (now[2] < limit)

    return jax.jit(lambda params: jax.lax.while_loop(unfinished, step, (params, jnp.inf, 0))[2])
