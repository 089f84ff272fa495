"""Implicit derivatives of `fit`, against central differences of a tight fit."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from tests.support import LAGGED_A, K, N, series, starts_at, with_gaps

TIGHT = dg.Options(tol=1e-11)
RNG = np.random.default_rng(0)
U, STARTS = RNG.normal(size=(K, 1)), starts_at(K, 90)
Y = series(0, K, LAGGED_A, R=0.3, drift=U * [1, 0, 0, 0])


def summary(fit):
    """One number that depends on every estimate."""
    estimates = jax.tree.leaves((fit.A, fit.B, fit.P, fit.model.R))
    return sum((np.cos(np.arange(M.size)) * M.ravel()).sum() for M in estimates) + 1e-3 * fit.loss


def assert_matches_differences(fit_at, point):
    def number(point):
        return summary(fit_at(**point))

    gradient, rng = jax.jit(jax.grad(number))(point), np.random.default_rng(1)
    for name, value in point.items():
        step = 1e-4 * rng.normal(size=np.shape(value))
        up, down = (number(point | {name: value + sign * step}) for sign in (1, -1))
        assert_allclose((gradient[name] * step).sum(), (up - down) / 2, rtol=1e-4, err_msg=name)


def test_in_everything_with_lags_inputs_recordings_and_gaps():
    def fit_at(y, **given):
        return dg.fit(y, lags=3, starts=STARTS, missing=True, options=TIGHT, **given)

    point = {"y": with_gaps(Y), "lambda_A": 25.0, "lambda_P": 6.0, "lambda_B": 9.0, "u": U}
    assert_matches_differences(fit_at, point | {"R": np.full(N, 0.3), "H": np.eye(N) + 0.1})


def test_with_a_learnt_noise_that_is_partly_at_its_floor():
    y, options = (
        series(0, 600, 0.9 * np.eye(N), np.eye(N), np.array([1, 1, 0, 0])),
        dataclasses.replace(TIGHT, learn_R=True),
    )
    noise = dg.fit(y, 40.0, 2.0, R=0.5, options=options).model.R
    assert noise.min() < 0.002 < 0.5 < noise.max()
    point = {"y": y, "lambda_A": 40.0, "lambda_P": 2.0}
    assert_matches_differences(lambda **given: dg.fit(R=0.5, options=options, **given), point)


def test_in_other_penalties_and_their_parameters_at_exact_observations():
    def fit_at(ratio, **given):
        penalties = {
            "penalty_A": dg.penalties.GroupLasso(),
            "penalty_P": dg.penalties.ElasticNet(ratio),
        }
        return dg.fit(R=0.0, lags=2, **penalties, options=TIGHT, **given)

    assert_matches_differences(fit_at, {"y": Y, "lambda_A": 40.0, "lambda_P": 6.0, "ratio": 0.7})


def test_under_vmap_forward_mode_agrees_and_a_failed_fit_gives_nan():
    def number(weight, y):
        return summary(dg.fit(y, weight, 6.0, R=0.3, options=TIGHT))

    ys = np.stack([Y, series(1), Y * np.nan])
    reverse = jax.jit(jax.vmap(jax.grad(number), (None, 0)))(25.0, ys)
    assert_allclose(
        reverse[1], jax.jvp(lambda weight: number(weight, ys[1]), [25.0], [1.0])[1], rtol=1e-7
    )
    assert np.isfinite(reverse[:2]).all() and np.isnan(reverse[2])


class Fused(eqx.Module):
    """Pulls two entries together, so that its corner is not at zero."""

    def value(self, X, weights):
        return weights[0, 0] * jnp.abs(X[0, 0] - X[1, 1])

    def prox(self, X, weights):
        pull = jnp.clip((X[0, 0] - X[1, 1]) / 2, -weights[0, 0], weights[0, 0])
        return X.at[0, 0].add(-pull).at[1, 1].add(pull)


@pytest.mark.parametrize(
    "settings",
    [{"options": dg.Options(max_iter=1)}, {"penalty_A": Fused()}],
    ids=["cut short", "corner"],
)
def test_a_gradient_that_would_be_wrong_is_nan(settings):
    assert np.isnan(
        jax.grad(lambda weight: dg.fit(Y, 300.0, weight, R=0.3, **settings).A.sum())(6.0)
    )


def test_an_optax_step_keeps_the_covariances_symmetric():
    model = dg.Model(0.5 * np.eye(N), np.eye(N), np.eye(N) + 0.1)
    for function in (dg.neg_log_likelihood, dg.metrics.held_out_nll):
        stepped = optax.apply_updates(
            model, jax.tree.map(lambda M: -1e-3 * M, jax.grad(function)(model, Y))
        )
        for M in (stepped.P, stepped.R, stepped.Sigma0):
            assert_array_equal(M, M.T)
        assert stepped.P[0, 3] != 0
