"""The paper's two steps by themselves."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dglasso_jax as dg
from tests.support import TRUE_P, K, N, series

Y, A0, P0 = series(R=0.1), 0.3 * np.eye(N), TRUE_P + np.eye(N)
STATISTICS = dg.sufficient_statistics(dg.Model(A0, P0, R=0.1), Y)
PSI, DELTA, PHI, _ = map(np.asarray, STATISTICS)
PENALTIES = {
    "lasso": (dg.penalties.L1(), lambda X: 1),
    "log-sum": (dg.penalties.LogSum(0.1), lambda X: 0.1 / (0.1 + np.abs(X))),
}


def minimiser(X, cost, constraints=()):
    cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.SCS, eps=1e-10, max_iters=200_000)
    return X.value


@pytest.mark.parametrize("theta", [0.01, 1e12])
@pytest.mark.parametrize("name", PENALTIES)
def test_each_step_matches_cvxpy(name, theta):
    (penalty, slope), root = PENALTIES[name], np.linalg.cholesky
    A, P = cp.Variable((N, N)), cp.Variable((N, N), symmetric=True)
    weights = np.full((N, N), 20.0)
    weights[0, 3] = weights[3, 0] = np.inf

    def rest(X, X0):
        return (
            20 * cp.sum(cp.multiply(slope(X0), cp.abs(X))) + cp.sum_squares(X - X0) / (2 * theta)
        ) / K

    smooth = cp.sum_squares(root(P0).T @ A @ root(PHI)) / 2 - cp.sum(cp.multiply(P0 @ DELTA, A))
    found = dg.update_A(STATISTICS, A0, P0, weights, K, theta=theta, penalty=penalty)
    assert_allclose(
        found, minimiser(A, smooth + rest(A, A0), [A[0, 3] == 0, A[3, 0] == 0]), atol=1e-6
    )

    Pi = PSI - DELTA @ A0.T - A0 @ DELTA.T + A0 @ PHI @ A0.T
    smooth = (cp.trace(Pi @ P) - cp.log_det(P)) / 2
    found = dg.update_P(STATISTICS, A0, P0, weights, K, theta=theta, penalty=penalty)
    assert_allclose(found, minimiser(P, smooth + rest(P, P0), [P[0, 3] == 0]), atol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 2e-3)])
def test_a_loop_of_them_under_jit_and_vmap_ends_where_fit_does(dtype, tolerance):
    def dglasso(y):
        def step(_, now):
            statistics = dg.sufficient_statistics(dg.Model(*now, R=0.1), y)
            A = dg.update_A(statistics, *now, 20.0, K)
            return A, dg.update_P(statistics, A, now[1], 10.0, K)

        return jax.lax.fori_loop(0, 40, step, (dtype(A0), dtype(P0)))

    A, P = jax.jit(jax.vmap(dglasso))(dtype([series(1), Y]))
    fit = dg.fit(Y, 20.0, 10.0, R=0.1)
    assert A.dtype == P.dtype == dtype
    assert_allclose(A[1], fit.A, atol=tolerance)
    assert_allclose(P[1], fit.P, atol=tolerance)


@pytest.mark.parametrize("update", [dg.update_A, dg.update_P])
def test_bad_input_is_an_error_or_nan(update):
    for arguments, message in [
        ((PHI, A0, P0, 1.0, K), "sufficient_statistics"),
        ((STATISTICS, A0[1:], P0, 1.0, K), "A must"),
        ((STATISTICS, A0, -P0, 1.0, K), "P must be positive"),
        ((STATISTICS, A0, P0, -1.0, K), "lambda"),
        ((STATISTICS, A0, P0, 1.0, 0), "K must"),
    ]:
        with pytest.raises(ValueError, match=message):
            update(*arguments)
    assert np.isnan(jax.jit(lambda weight: update(STATISTICS, A0, P0, weight, K))(-1.0)).all()
