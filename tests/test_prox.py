import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from tests.support import positive_definite


def test_soft_threshold():
    W, gamma = np.array([3, -3, 0.5, -0.5, 9, 0.1]), np.array([1, 1, 1, 1, np.inf, 0])
    assert_array_equal(dg.prox.l1(W, gamma), [2, -2, 0, 0, 0, 0.1])


def test_quadratic_prox_solves_its_linear_system():
    rng = np.random.default_rng(0)
    (P, Phi), (W, Delta) = positive_definite(rng, 4, 2), rng.normal(size=(2, 4, 4))
    expected = np.linalg.solve(np.eye(16) + 1.4 * np.kron(P, Phi), (W + 1.4 * P @ Delta).ravel())
    assert_allclose(dg.prox.quadratic(W, 0.7, P, Phi, Delta).ravel(), expected, atol=1e-12)


def test_log_det_prox_is_stationary_and_positive_definite():
    rng = np.random.default_rng(0)
    Pi, W = positive_definite(rng, 4), positive_definite(rng, 4) - 3 * np.eye(4)
    Z = dg.prox.log_det(W, 0.7, Pi)
    assert_allclose(Z - W + 0.7 * (Pi - np.linalg.inv(Z)), 0, atol=1e-12)
    assert np.linalg.eigvalsh(Z).min() > 0


def test_log_det_prox_keeps_a_tiny_eigenvalue():
    assert_allclose(dg.prox.log_det(np.array([[-1e12]]), 1.0, np.zeros((1, 1))), 1e-12, rtol=1e-12)
