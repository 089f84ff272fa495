import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dglasso_jax as dg
from tests.support import assert_trees_close, condition, explicit, random_model, with_gaps

STEPS = 12
EXACT = {"rtol": 1e-8, "atol": 1e-8}


@pytest.fixture(
    params=[(3, 3, None, False), (3, 2, STEPS, True), (2, 4, None, True)],
    ids=["square", "varying, fewer, gaps", "more, gaps"],
)
def problem(request):
    nx, ny, steps, gaps = request.param
    model = random_model(0, nx, ny, steps)
    y = np.asarray(dg.simulate(jax.random.key(0), model, STEPS)[1])
    return model, with_gaps(y, 0.25) if gaps else y


def test_smoother_and_likelihood_match_dense_conditioning(problem):
    mean, cov, nll = condition(*problem)
    smoothed, k = dg.rts_smoother(*problem), np.arange(1, STEPS + 1)
    assert_trees_close(
        smoothed, (mean[1:], cov[k, :, k], cov[k, :, k - 1], mean[0], cov[0, :, 0]), 1e-8
    )
    assert_allclose(dg.neg_log_likelihood(*problem), nll, **EXACT)
    assert_array_equal(smoothed.covs, smoothed.covs.mT)


def test_filter_matches_dense_conditioning_on_the_past(problem):
    model, y = problem
    filtered = dg.kalman_filter(model, y)
    for k in (1, 7, STEPS):
        mean, cov, _ = condition(model, np.where(np.arange(STEPS)[:, None] < k, y, np.nan))
        assert_trees_close(
            (filtered.means[k - 1], filtered.covs[k - 1]), (mean[k], cov[k, :, k]), 1e-8
        )
    assert_array_equal(filtered.covs, filtered.covs.mT)


def test_filter_and_smoother_match_statsmodels(problem):
    model, y = problem
    A, Q, (H, R) = np.array(model.A), np.array(model.Q), explicit(model, STEPS)
    peer = KalmanSmoother(y.shape[1], len(A), tolerance=0)
    peer.bind(np.array(y))
    peer["design"], peer["obs_cov"] = np.moveaxis(H, 0, -1), np.moveaxis(R, 0, -1)
    peer["transition"], peer["selection"], peer["state_cov"] = A, np.eye(len(A)), Q
    peer.initialize_known(A @ np.array(model.mu0), A @ np.array(model.Sigma0) @ A.T + Q)
    theirs = peer.smooth()
    filtered = (
        theirs.filtered_state.T,
        theirs.filtered_state_cov.T,
        theirs.forecasts.T,
        theirs.forecasts_error_cov.T,
    )
    assert_trees_close(dg.kalman_filter(model, y), (*filtered, -theirs.llf), 1e-8)
    assert_trees_close(
        dg.rts_smoother(model, y)[:2], (theirs.smoothed_state.T, theirs.smoothed_state_cov.T), 1e-8
    )


def test_gradients_with_gaps_are_finite_and_right():
    model = random_model(1)
    y = with_gaps(np.random.default_rng(0).normal(size=(STEPS, 3)), 0.3)
    gradients = jax.grad(lambda m, y: dg.neg_log_likelihood(m, y, missing=True), (0, 1))(model, y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))

    def nll(A, L):
        return dg.neg_log_likelihood(dg.Model(A, L @ L.T, model.R, model.H), y)

    check_grads(nll, (model.A, np.linalg.cholesky(model.P)), order=2, modes=["rev"])


@pytest.mark.parametrize("covered", [None, STEPS, STEPS + 3], ids=["constant", "held", "given"])
def test_forecast_matches_dense_conditioning(covered):
    model, y = random_model(2, 3, 2, covered), np.random.default_rng(0).normal(size=(STEPS, 2))
    H, R = (M[np.minimum(np.arange(STEPS + 3), len(M) - 1)] for M in explicit(model, covered or 1))
    longer = dg.Model(model.A, model.P, R, H, model.mu0, model.Sigma0)
    mean, cov, _ = condition(longer, np.vstack([y, np.full((3, 2), np.nan)]))
    k = np.arange(STEPS + 1, STEPS + 4)
    expected = np.einsum("kij,kj->ki", H[-3:], mean[k]), H[-3:] @ cov[k, :, k] @ H[-3:].mT + R[-3:]
    assert_trees_close(dg.forecast(model, y, 3), expected, 1e-8)


def test_simulation_has_the_moments_of_the_model():
    model, draws = random_model(3, 3, 2), 40_000
    x, y = jax.vmap(lambda key: dg.simulate(key, model, 2))(
        jax.random.split(jax.random.key(0), draws)
    )
    mean, cov, _ = condition(model, np.full((2, 2), np.nan))
    states, expected = x.reshape(draws, 6), cov[1:, :, 1:].reshape(6, 6)
    scale = np.sqrt(np.diag(expected))
    assert (np.abs(states.mean(0) - mean[1:].ravel()) < 5 * scale / draws**0.5).all()
    assert (np.abs(np.cov(states.T) - expected) < 7 * np.outer(scale, scale) / draws**0.5).all()
    assert_allclose(
        np.cov((y - x @ model.H.T)[:, 0].T), model.R, atol=7 * model.R.max() / draws**0.5
    )
