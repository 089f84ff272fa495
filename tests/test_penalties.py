import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from dglasso_jax.penalties import L1, ElasticNet, GroupLasso
from tests.support import LAGGED_A, K, N, assert_sound, member, series

TIGHT = dg.Options(tol=1e-9)
Y = series(A=LAGGED_A, R=0.1)
ROWS = np.repeat(np.arange(N)[:, None] * 7, 2 * N, axis=1)


class Positive(eqx.Module):
    """A user's own: the lasso, on entries that cannot be negative."""

    def value(self, X, weights):
        return (weights * X).sum()

    def prox(self, X, weights):
        return jnp.maximum(X - weights, 0)


def by_pair(X):
    return cp.sum(
        cp.norm(cp.vstack([cp.vec(X[:, :N], order="C"), cp.vec(X[:, N:], order="C")]), axis=0)
    )


def elastic(X):
    return 0.3 * cp.sum(cp.abs(X)) + 0.35 * cp.sum_squares(X)


CASES = {
    "lasso": (L1(), lambda X: cp.sum(cp.abs(X))),
    "elastic net": (ElasticNet(0.3), elastic),
    "groups of lags": (GroupLasso(), by_pair),
    "groups of rows": (GroupLasso(ROWS), lambda X: cp.sum(cp.norm(X, axis=1))),
    "own": (Positive(), lambda X: cp.sum(X) + cp.transforms.indicator([X >= 0])),
}


def minimiser(X, cost, constraints=()):
    cp.Problem(cp.Minimize(cost), list(constraints)).solve(cp.SCS, eps=1e-10, max_iters=200_000)
    return X.value


@pytest.mark.parametrize("name", CASES)
def test_the_prox_and_the_value_match_cvxpy(name):
    (penalty, in_cvxpy), X = CASES[name], cp.Variable((N, 2 * N))
    W, weights = jnp.asarray(np.random.default_rng(0).normal(size=X.shape)), jnp.full(X.shape, 0.9)
    found = penalty.prox(W, weights)
    assert_allclose(found, minimiser(X, 0.9 * in_cvxpy(X) + cp.sum_squares(X - W) / 2), atol=1e-6)
    X.value = np.asarray(found)
    assert_allclose(penalty.value(found, weights), 0.9 * in_cvxpy(X).value)


@pytest.mark.parametrize("name", ["elastic net", "groups of lags", "own"])
def test_a_fit_minimises_its_own_majorant(name):
    """That is the optimality condition of the loss, which has the majorant's gradient."""
    (penalty, in_cvxpy), lambda_A = CASES[name], np.full((N, 2 * N), 40.0)
    lambda_A[1, 0] = np.inf
    fit = dg.fit(
        Y, lambda_A, 10, R=0.1, lags=2, penalty_A=penalty, penalty_P=ElasticNet(0.3), options=TIGHT
    )
    assert_sound(fit)
    assert fit.converged and 0 < (fit.A == 0).sum() < fit.A.size
    Psi, Delta, Phi, nll = map(np.asarray, dg.sufficient_statistics(fit.model, Y))
    A, P, root = cp.Variable((N, 2 * N)), cp.Variable((N, N), symmetric=True), np.linalg.cholesky
    smooth = cp.sum_squares(root(fit.P).T @ A @ root(Phi)) / 2 - cp.sum(
        cp.multiply(np.asarray(fit.P) @ Delta, A)
    )
    assert_allclose(fit.A, minimiser(A, smooth + 40 / K * in_cvxpy(A), [A[1, 0] == 0]), atol=1e-6)
    Pi = np.asarray(Psi - Delta @ fit.A.T - fit.A @ Delta.T + fit.A @ Phi @ fit.A.T)
    assert_allclose(
        fit.P, minimiser(P, (cp.trace(Pi @ P) - cp.log_det(P)) / 2 + 10 / K * elastic(P)), atol=1e-6
    )
    A.value, P.value = np.asarray(fit.A), np.asarray(fit.P)
    assert_allclose(fit.loss, nll + 40 * in_cvxpy(A).value + 10 * elastic(P).value)


def test_a_batch_keeps_or_drops_a_pairs_lags_together():
    settings = {"R": 0.1, "lags": 3, "penalty_A": GroupLasso()}
    fits = dg.fit_batch(np.stack([Y, series(1, A=LAGGED_A)]), 60.0, 10.0, **settings)
    kept = np.asarray(fits.A != 0).reshape(2, N, 3, N)
    assert fits.converged.all() and not kept.all()
    assert_array_equal(kept.any(2), kept.all(2))
    alone = jax.jit(lambda y: dg.fit(y, 60.0, 10.0, **settings))(Y)
    assert_allclose(member(fits, 0).A, alone.A, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "l1", "penalty_A must be an equinox module"),
        (lambda: GroupLasso, "penalty_A must be an equinox module"),
        (lambda: ElasticNet(2), "between 0 and 1"),
        (lambda: GroupLasso(np.ones((N, N))), "whole numbers"),
        (lambda: GroupLasso(ROWS), r"groups must be of shape \(4, 4\)"),
    ],
)
def test_a_wrong_penalty_is_explained(make, message):
    with pytest.raises(ValueError, match=message):
        dg.fit(Y, 1, 1, R=0.1, penalty_A=make())
