import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pykalman import KalmanFilter
from sklearn.covariance import graphical_lasso
from statsmodels.tsa.stattools import grangercausalitytests

import dglasso_jax as dg
from tests.support import TRUE_A, K, N, assert_sound, assert_trees_close, member, series, violation

Y = series(R=0.3)
TIGHT = dg.Options(tol=1e-10)


def test_mlem_takes_the_steps_of_pykalman():
    start = 0.3 * np.eye(N), np.eye(N)
    fit = dg.baselines.mlem(Y, R=0.3, init=start, options=dg.Options(accelerate=False, max_iter=4))
    peer = KalmanFilter(start[0], np.eye(N), np.eye(N), 0.3 * np.eye(N))
    # pykalman observes its first state, so an unseen row stands for x_0.
    padded = np.ma.masked_invalid(np.vstack([np.full(N, np.nan), Y]))
    peer.em(padded, n_iter=4, em_vars=["transition_matrices", "transition_covariance"])
    assert_trees_close((fit.A, fit.Q), (peer.transition_matrices, peer.transition_covariance), 1e-9)


def test_glasso_matches_scikit_learn():
    _, expected = graphical_lasso(Y.T @ Y / K, alpha=0.2, tol=1e-12, enet_tol=1e-14, max_iter=1000)
    fit = dg.baselines.glasso(Y, 0.2 * K / 2 * (1 - np.eye(N)), options=TIGHT)
    assert fit.converged and (expected == 0).any()
    assert_allclose(fit.P, expected, atol=1e-8)
    assert_array_equal(fit.P == 0, expected == 0)


def test_graphem_is_optimal_in_A_and_keeps_Q():
    fit = dg.baselines.graphem(Y, 15, Q=0.8, R=0.3, options=TIGHT)
    assert_allclose(fit.Q, 0.8 * np.eye(N), atol=1e-14)
    gradient = jax.grad(dg.neg_log_likelihood)(fit.model, Y).A
    assert_allclose(dg.prox.l1(fit.A - gradient, 15), fit.A, atol=1e-6)


def test_unpenalised_rglasso_subtracts_the_noise():
    fit = dg.baselines.rglasso(Y, 0, R=0.3, options=TIGHT)
    assert (fit.A == 0).all()
    assert_allclose(fit.Q, Y.T @ Y / K - 0.3 * np.eye(N), atol=1e-8)


@pytest.mark.parametrize("name", ["quasi_newton", "gradient_descent"])
def test_autodiff_methods_reach_the_loss_of_dglasso(name):
    lambda_A, ys = np.full((N, N), 15.0), np.stack([Y, series(1, R=0.3)])
    lambda_A[1, 0] = np.inf
    fits = jax.jit(jax.vmap(lambda y: getattr(dg.baselines, name)(y, lambda_A, 8, R=0.3)))(ys)
    for i, y in enumerate(ys):
        fit, exact = member(fits, i), dg.fit(y, lambda_A, 8, R=0.3)
        assert_sound(fit)
        assert fit.converged and -1e-8 < fit.loss - exact.loss < 0.01
        assert fit.A[1, 0] == 0 and (fit.P == 0).any() and violation(fit.model, y, lambda_A, 8) < 1


def test_quasi_newton_in_float32():
    fit = dg.baselines.quasi_newton(Y.astype("float32"), 15, 8, R=0.3)
    assert fit.A.dtype == "float32" and abs(fit.loss - dg.fit(Y, 15, 8, R=0.3).loss) < 0.1


@pytest.mark.parametrize(
    "method",
    [
        lambda y: dg.baselines.mlem(y, R=0.3).A,
        lambda y: dg.baselines.graphem(y, 15, Q=0.8, R=0.3).A,
        lambda y: dg.baselines.glasso(y, 8).P,
        lambda y: dg.baselines.conditional_granger(y).p_values,
        lambda y: dg.baselines.pairwise_granger(y).p_values,
    ],
    ids=["mlem", "graphem", "glasso", "conditional", "pairwise"],
)
def test_baselines_work_under_jit_and_vmap(method):
    assert_allclose(jax.jit(jax.vmap(method))(np.stack([series(1), Y]))[1], method(Y), atol=1e-8)


@pytest.mark.parametrize("order", [1, 3])
def test_pairwise_granger_matches_statsmodels(order):
    ours = dg.baselines.pairwise_granger(Y + 50, order=order, alpha=0.01)
    for target, source in np.argwhere(1 - np.eye(N)):
        F, p, *_ = grangercausalitytests(Y[:, [target, source]], [order])[order][0]["ssr_ftest"]
        assert_allclose(
            [ours.scores[target, source], ours.p_values[target, source]], [F, p], rtol=1e-7
        )
        assert ours.A[target, source] == (p < 0.01)


@pytest.mark.parametrize("order", [1, 3])
def test_conditional_granger_matches_statsmodels_with_gaps(order):
    y = Y.copy()
    y[[20, 90], [0, 2]] = np.nan
    ours = dg.baselines.conditional_granger(y, order=order)
    past = sm.add_constant(np.hstack([y[order - lag : -lag] for lag in range(1, order + 1)]))
    complete = ~np.isnan(np.hstack([past, y[order:]])).any(1)
    for target, source in np.ndindex(N, N):
        regression = sm.OLS(y[order:, target][complete], past[complete]).fit()
        test = regression.f_test(np.eye(past.shape[1])[1 + source :: N])
        assert_allclose(ours.p_values[target, source], test.pvalue, rtol=1e-7)
    assert dg.metrics.recall(TRUE_A, ours.A) == 1


def test_granger_refuses_too_few_rows():
    with pytest.raises(ValueError, match="order 5 needs"):
        dg.baselines.conditional_granger(Y[:20], order=5)
