import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dglasso_jax.solvers.active_set import active_set
from dglasso_jax.solvers.admm import admm
from dglasso_jax.solvers.dykstra import dykstra
from dglasso_jax.solvers.problems import Precision, Transition
from dglasso_jax.solvers.regulariser import Regulariser
from tests.support import positive_definite

N, STEP = 4, 3.0
SOLVERS = pytest.mark.parametrize(
    ("solver", "tol"), [(admm, 1e-10), (dykstra, 1e-15)], ids=["admm", "dykstra"]
)
SCALED = pytest.mark.parametrize("scaled", [False, True])


def check(solver, tol, problem, X, smooth, weights, start):
    forbidden = np.isinf(weights)
    cost = smooth + cp.sum(cp.multiply(np.where(forbidden, 0, weights), cp.abs(X)))
    cost += cp.sum_squares(cp.multiply(np.asarray(problem.scale), X - start)) / (2 * STEP)
    cp.Problem(cp.Minimize(cost), [X[forbidden] == 0]).solve(cp.SCS, eps=1e-10, max_iters=100_000)
    found = solver(problem, jnp.asarray(True), tol=tol, max_iter=20_000) / problem.scale
    assert_allclose(found, X.value, atol=1e-6)
    assert_array_equal(found == 0, np.abs(X.value) < 1e-7)
    assert (found == 0).sum() > forbidden.sum()


def random_weights(rng):
    weights = rng.uniform(0, 0.15, (N, N))
    weights[0, 1], weights[2, 3], weights[3, 2] = np.inf, 0, 0
    return weights + weights.T


@pytest.mark.parametrize(("solver", "tol"), [(admm, 1e-10), (dykstra, 1e-15), (active_set, 1e-6)])
@SCALED
def test_transition_step_matches_cvxpy(solver, tol, scaled):
    rng = np.random.default_rng(0)
    (P, Phi), Delta = positive_definite(rng, N, 2), 0.3 * rng.normal(size=(N, N))
    start, weights, A = 0.5 * np.eye(N), random_weights(rng), cp.Variable((N, N))
    problem = Transition.at(
        *map(jnp.asarray, (start, P, Phi, Delta - start @ Phi)), Regulariser(weights), STEP, scaled
    )
    smooth = cp.sum_squares(np.linalg.cholesky(P).T @ A @ np.linalg.cholesky(Phi)) / 2
    check(solver, tol, problem, A, smooth - cp.sum(cp.multiply(P @ Delta, A)), weights, start)


@SOLVERS
@SCALED
def test_precision_step_matches_cvxpy(solver, tol, scaled):
    rng = np.random.default_rng(0)
    Pi, weights = positive_definite(rng, N), random_weights(rng)
    start, P = np.eye(N), cp.Variable((N, N), symmetric=True)
    problem = Precision.at(
        *map(jnp.asarray, (start, start, Pi)), Regulariser(weights), STEP, scaled
    )
    check(solver, tol, problem, P, (cp.trace(Pi @ P) - cp.log_det(P)) / 2, weights, start)


@SOLVERS
def test_a_solver_cut_short_never_raises_the_cost(solver, tol):
    rng = np.random.default_rng(1)
    Pi = jnp.asarray(positive_definite(rng, N) + 50)
    start = jnp.linalg.inv(Pi + 0.3 * np.eye(N))
    problem = Precision.at(
        start, jnp.linalg.inv(start), Pi, Regulariser(jnp.full((N, N), 0.05)), STEP, False
    )
    found = solver(problem, jnp.asarray(True), tol=tol, max_iter=2)
    assert (
        problem.smooth(found) + 0.05 * jnp.abs(found).sum()
        <= problem.smooth(start) + 0.05 * jnp.abs(start).sum()
    )
