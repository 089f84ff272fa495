"""The penalties that are fitted as a reweighted lasso."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import dglasso_jax as dg
from benchmarks.descent import iterates
from dglasso_jax.penalties import MCP, SCAD, LogSum, Penalty
from tests.support import TRUE_A, assert_sound, series, violation

Y, KNOWN = series(), {"R": 0.01}


class Saturating(Penalty):
    """A user's own."""

    def value(self, X, weights):
        return (weights * 0.2 * (1 - jnp.exp(-jnp.abs(X) / 0.2))).sum()

    def slope(self, X, weights):
        return weights * jnp.exp(-jnp.abs(X) / 0.2)


# Each with its slope at a size, from its definition.
CASES = {
    "MCP": (MCP(0.25), lambda x: np.maximum(1 - x / 0.25, 0)),
    "SCAD": (SCAD(0.37, 3.7), lambda x: np.where(x <= 0.1, 1, np.maximum(0.37 - x, 0) / 0.27)),
    "log-sum": (LogSum(0.1), lambda x: 0.1 / (0.1 + x)),
    "own": (Saturating(), lambda x: np.exp(-5 * x)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_the_integral_of_the_slope(name):
    (penalty, slope), X = CASES[name], jnp.array([[0.0, -0.05, 0.2, -0.3, 2.0]])
    area = sum(quad(slope, 0, abs(x), points=[0.1, 0.25, 0.37])[0] for x in np.asarray(X[0]))
    assert_allclose(penalty.value(X, jnp.full_like(X, 3)), 3 * area)
    assert_allclose(penalty.slope(X, jnp.full_like(X, 3)), 3 * slope(np.abs(X)))


@pytest.mark.parametrize(("name", "native"), [*((name, True) for name in CASES), ("MCP", False)])
def test_a_fit_descends_to_a_stationary_point(name, native):
    (penalty, slope), options = CASES[name], dg.Options(tol=1e-9, native=native)
    settings = KNOWN | {"penalty_A": penalty, "penalty_P": penalty, "options": options}
    fit = dg.fit(Y, 60.0, 15.0, **settings)
    assert_sound(fit)
    assert fit.converged and ((fit.A != 0) == (TRUE_A != 0)).all()
    assert violation(fit.model, Y, 60 * slope(np.abs(fit.A)), 15 * slope(np.abs(fit.P))) < 1e-5
    losses = [
        dg.kalman_filter(m, Y).nll + penalty.value(m.A, 60.0) + penalty.value(m.P, 15.0)
        for m in iterates([*range(8), fit.n_iter], Y, 60.0, 15.0, **settings)
    ]
    assert (np.diff(losses) < 1e-8).all()
    assert_allclose(losses[-1], fit.loss)


def test_a_batch_of_shapes_under_jit_in_float32():
    def fit(y, gamma):
        return dg.fit(y, 60.0, 15.0, R=0.01, penalty_A=MCP(gamma))

    fits = jax.jit(jax.vmap(fit, (None, 0)))(np.float32(Y), np.float32([0.25, 1e6]))
    assert fits.converged.all() and fits.A.dtype == np.float32
    assert_allclose(fits.A[0], fit(Y, 0.25).A, atol=2e-3)
    assert_allclose(fits.A[1], dg.fit(Y, 60.0, 15.0, R=0.01).A, atol=2e-3)


def test_the_solution_has_its_derivative_in_the_weight():
    def size(weight):
        fit = dg.fit(Y, weight, 15.0, R=0.01, penalty_A=LogSum(), options=dg.Options(tol=1e-10))
        return jnp.abs(fit.A).sum()

    assert_allclose(jax.grad(size)(60.0), (size(60.1) - size(59.9)) / 0.2, rtol=1e-4)


@pytest.mark.parametrize("make", [lambda: MCP(0), lambda: SCAD(a=1), lambda: LogSum(np.nan)])
def test_a_wrong_shape_is_explained(make):
    with pytest.raises(ValueError, match="must be a finite number above"):
        make()


def test_a_wrong_shape_under_a_trace_fails_the_fit():
    fit = jax.jit(lambda gamma: dg.fit(Y, 60.0, 15.0, R=0.01, penalty_A=MCP(gamma)))(-0.25)
    assert not fit.converged
