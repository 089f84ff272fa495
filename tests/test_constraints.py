"""Penalties that hold a constraint."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dglasso_jax as dg
from dglasso_jax.penalties import L1, MCP, ElasticNet, Penalty, Stable
from tests.support import LAGGED_A, K, N, series

Y = series(A=LAGGED_A, R=0.1)


def norms(A):
    return sum(np.linalg.norm(lag, 2) for lag in np.hsplit(np.asarray(A), A.shape[1] // N))


def within(bound, A, cost, constraints=()):
    limit = cp.sigma_max(A[:, :N]) + cp.sigma_max(A[:, N:]) <= bound
    cp.Problem(cp.Minimize(cost), [limit, *constraints]).solve(cp.SCS, eps=1e-10, max_iters=200_000)
    return A.value


@pytest.mark.parametrize("bound", [0.1, 1.5, 50.0])
def test_the_prox_matches_cvxpy(bound):
    X, A = np.random.default_rng(0).normal(size=(N, 2 * N)), cp.Variable((N, 2 * N))
    expected = within(bound, A, 0.4 * cp.sum(cp.abs(A)) + cp.sum_squares(A - X) / 2)
    assert_allclose(Stable(bound).prox(X, jnp.full(X.shape, 0.4)), expected, atol=1e-6)


@pytest.mark.parametrize("concave", [False, True])
def test_a_stable_fit_is_sparse_and_minimises_its_own_majorant(concave):
    lambda_A, A = np.full((N, 2 * N), 30.0), cp.Variable((N, 2 * N))
    lambda_A[1, 0], penalty = np.inf, Stable(0.8, MCP()) if concave else Stable(0.8)
    fit = dg.fit(Y, lambda_A, 10, R=0.1, lags=2, penalty_A=penalty, options=dg.Options(tol=1e-8))
    assert fit.converged and (fit.A == 0).sum() > N * N
    assert_allclose(norms(fit.A), 0.8, rtol=1e-9)
    _, Delta, Phi, _ = map(np.asarray, dg.sufficient_statistics(fit.model, Y))
    P, root = np.asarray(fit.P), np.linalg.cholesky
    weights = 30 / K * (np.maximum(1 - 4 * np.abs(fit.A), 0) if concave else 1)
    cost = cp.sum_squares(root(P).T @ A @ root(Phi)) / 2 - cp.sum(cp.multiply(P @ Delta, A))
    cost += cp.sum(cp.multiply(weights, cp.abs(A)))
    assert_allclose(fit.A, within(0.8, A, cost, [A[1, 0] == 0]), atol=1e-5)


def test_a_batch_of_bounds_under_jit_in_float32():
    def fit(bound):
        return dg.fit(np.float32(Y), 30.0, 10.0, R=0.1, penalty_A=Stable(bound))

    fits = jax.jit(jax.vmap(fit))(np.float32([0.5, 9]))
    assert fits.converged.all() and fits.A.dtype == np.float32
    assert_allclose(norms(fits.A[0]), 0.5, rtol=1e-4)
    assert_allclose(fits.A[1], dg.fit(Y, 30.0, 10.0, R=0.1).A, atol=2e-3)


@pytest.mark.parametrize("penalty", [Stable(1e8), ElasticNet(1.0)])
def test_unlike_units_do_not_hide_a_slope(penalty):
    """Both penalties are the lasso here, but a step in float32 cannot serve all these units."""
    units = np.float32([4e3, 2e-4, 2e3, 1e3])
    y, known = np.float32(Y) * units, {"R": 0.1 * units**2, "Sigma0": units**2}
    weights = 30 * np.outer(1 / units, units), 10 * np.outer(units, units)
    fit, lasso = (dg.fit(y, *weights, **known, penalty_A=one) for one in (penalty, L1()))
    assert lasso.converged and fit.converged == (fit.loss < lasso.loss + 0.1)


class Ball(Penalty):
    def value(self, A, weights):
        return 0.0 * weights.sum()

    def prox(self, A, weights):
        U, S, V = jnp.linalg.svd(A, full_matrices=False)
        return (U * jnp.minimum(S, 0.5)) @ V


class Indicator(Ball):
    def value(self, A, weights):
        return jnp.where(jnp.linalg.norm(A, 2) <= 0.5 + 1e-6, 0.0, jnp.inf)


@pytest.mark.parametrize("penalty", [Ball(), Indicator()])
def test_a_start_that_breaks_a_users_constraint_is_projected(penalty):
    y = np.random.default_rng(0).normal(size=(K, N)).cumsum(0)
    fit = dg.fit(y - y.mean(0), 1.0, 1.0, R=0.01, penalty_A=penalty)
    assert fit.converged
    assert_allclose(norms(fit.A), 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"penalty_A": Stable(0)}, "bound must be"),
        (lambda: {"penalty_A": Stable(0.9, Stable())}, "another Stable"),
        (lambda: {"penalty_A": Stable(0.9, "l1")}, "equinox module"),
        (lambda: {"penalty_P": Stable()}, "cannot be penalty_P"),
    ],
)
def test_a_wrong_bound_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        dg.fit(Y, 1, 1, R=0.1, **make())
