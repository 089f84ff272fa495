"""Fits with lags, inputs, recordings and exact observations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR

import dglasso_jax as dg
from tests.support import (
    LAGGED_A,
    TRUE_P,
    K,
    N,
    assert_sound,
    assert_trees_close,
    member,
    series,
    starts_at,
    violation,
    with_gaps,
)

TIGHT = dg.Options(tol=1e-10)
U = np.column_stack([np.ones(K), np.random.default_rng(9).normal(size=K)])
B = np.array([[0.5, 1], [0, 0], [0, 0], [-1, 0]])
STARTS = starts_at(K, 70, 72, 150)
ROWS = {"u": U, "starts": STARTS}


def draw(R, H=None, seed=0):
    model = dg.Model(LAGGED_A, TRUE_P, R, H, B=B)
    return np.asarray(dg.simulate(jax.random.key(seed), model, K, U, starts=STARTS)[1])


@pytest.mark.parametrize("R", [0.0, 0.3])
@pytest.mark.parametrize("H", [None, np.eye(N) + 0.4 * np.eye(N, k=1)], ids=["direct", "mixed"])
def test_a_tight_fit_with_everything_meets_the_optimality_conditions(R, H):
    y = with_gaps(draw(R, H))
    fit = dg.fit(y, 15, 8, R=R, H=H, lags=3, lambda_B=10, **ROWS, options=TIGHT)
    assert_sound(fit)
    assert fit.converged and violation(fit.model, y, 15, 8, 10, **ROWS) < 1e-5
    assert fit.A.shape == (N, 3 * N) and fit.model.lags == 3 and (fit.B == 0).any()


def test_a_learnt_noise_with_everything_is_stationary():
    y, lambda_A = with_gaps(draw(1.0)), np.where(LAGGED_A == 0, np.inf, 0)
    fit = dg.fit(y, lambda_A, 2, R=0.5, lags=3, **ROWS, options=dg.Options(learn_R=True))
    slope = jax.grad(lambda model: dg.neg_log_likelihood(model, y, **ROWS))(fit.model).R
    assert fit.converged and violation(fit.model, y, lambda_A, 2, **ROWS) < 1e-2
    assert np.abs(slope).max() < 1e-2
    assert fit.loss < dg.fit(y, lambda_A, 2, R=1.0, lags=3, **ROWS).loss  # the true R


def test_exact_observations_and_no_penalty_give_a_var_with_exogenous_inputs():
    rows = 20_000
    u = np.column_stack([np.ones(rows), np.random.default_rng(9).normal(size=rows)])
    y, u = series(0, rows, LAGGED_A, R=0, drift=u @ B.T)[100:], u[100:]  # past the transient
    prior = {"mu0": y.mean(0), "Sigma0": np.cov(y.T)}
    fit, peer = dg.fit(y, 0, 0, R=0, lags=3, u=u, **prior), VAR(y, u[:, 1:]).fit(3, trend="c")
    assert fit.converged
    # Three of the rows count here and not there.
    expected = np.hstack(peer.coefs), peer.params[:2].T, peer.sigma_u_mle
    assert_trees_close((fit.A, fit.B, fit.Q), expected, 20 / rows)


def test_the_order_of_the_recordings_does_not_matter():
    y, order = draw(0.3), np.roll(np.arange(K), -70)
    fits = [
        dg.fit(
            with_gaps(y)[rows],
            15,
            8,
            R=0.3,
            lags=3,
            lambda_B=10,
            u=U[rows],
            starts=STARTS[rows],
            options=TIGHT,
        )
        for rows in (np.arange(K), order)
    ]
    assert_trees_close(fits[0].model, fits[1].model, 1e-8)


def test_a_batch_takes_inputs_and_recordings_for_each_series():
    ys, us = np.stack([draw(0.3, seed=seed) for seed in range(3)]), np.stack([U, -U, U])
    us[2, 5, 1] = np.nan
    starts = np.stack([STARTS, np.arange(K) % 3 == 0, STARTS])
    lambda_A = 15 * (1 - np.eye(N))  # one matrix for every lag
    fits = dg.fit_batch(ys, lambda_A, 8.0, R=0.3, lags=3, u=us, starts=starts)
    alone = dg.fit(ys[0], np.tile(lambda_A, 3), 8.0, R=0.3, lags=3, **ROWS)
    assert_trees_close(member(fits, 0).model, alone.model, 1e-8)
    assert [message.split(":")[0] for message in fits.message[1:]] == ["too_short", "bad_input"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lags": K}, "200 rows, which is too short for 200 lags"),
        ({"lags": 3, "starts": np.arange(K) % 3 == 0}, "longest recording has 3 rows"),
        ({"lags": 0}, "lags must be"),
        ({"lags": 2, "lambda_A": np.ones((N, 3 * N))}, r"lambda_A must be.*\(4, 8\)"),
        ({"u": U, "lambda_B": np.ones((N, 3))}, r"lambda_B must be.*\(4, 2\)"),
        ({"lags": 2, "init": (np.eye(N), np.eye(N))}, r"init's A must be of shape \(4, 8\)"),
    ],
)
def test_a_wrong_call_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        dg.fit(**{"y": series(), "lambda_A": 1, "lambda_P": 1, "R": 0.1} | arguments)


def test_the_baselines_take_the_same_model():
    y, known = draw(0.3), {"R": 0.3, "lags": 3, **ROWS}
    likeliest = dg.baselines.mlem(y, **known, options=TIGHT)
    assert violation(likeliest.model, y, 0, 0, **ROWS) < 1e-5
    fixed = dg.baselines.graphem(y, 15, Q=0.8, **known)
    slope = jax.grad(lambda model: dg.neg_log_likelihood(model, y, **ROWS))(fixed.model)
    assert np.abs(slope.B).max() < 1e-2 and np.abs(slope.A).max() < 15.01
    static = dg.baselines.rglasso(y, 8, **known)
    assert not static.A.any() and violation(static.model, y, np.inf, 8, **ROWS) < 1e-2
    exact = dg.fit(y, 15, 8, **known)
    for method in (dg.baselines.quasi_newton, dg.baselines.gradient_descent):
        found = method(y, 15, 8, **known, options=dg.Options(tol=1e-3, max_iter=2000))
        assert_allclose(found.loss, exact.loss, atol=0.01)


def test_exact_observations_in_float32():
    y = with_gaps(draw(0.0))
    single, double = (
        dg.fit(y.astype(t), 15, 8, R=0, lags=3, u=U.astype(t), starts=STARTS)
        for t in ("float32", float)
    )
    assert single.converged and dg.metrics.relative_error(double.A, single.A) < 0.01
