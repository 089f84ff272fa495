import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg

KEYS = jax.random.split(jax.random.key(0), 200)
BLOCKS = np.kron(np.eye(3), np.ones((3, 3))) > 0


def draws(generator, *arguments, **options):
    return jax.jit(jax.vmap(lambda key: generator(key, *arguments, **options)))(KEYS)


def is_full(A):
    """A block whose singular values are all capped is a permutation, so it has zeros."""
    blocks = np.stack([A[:, i : i + 3, i : i + 3] for i in (0, 3, 6)], axis=1)
    return (np.linalg.norm(blocks, -2, axis=(2, 3)) < 0.99 - 1e-12).all(1)


@pytest.mark.parametrize(("name", "decades"), [("A", 0.1), ("D", 1)])
def test_controlled_datasets(name, decades):
    models = draws(dg.datasets.controlled, name)
    full = is_full(models.A)
    assert full.mean() > 0.9 and not models.A[:, ~BLOCKS].any()
    assert ((models.A[full] != 0) == BLOCKS).all() and ((models.P != 0) == BLOCKS).all()
    assert_allclose(np.linalg.norm(models.A, 2, axis=(1, 2)), 0.99)
    assert_allclose(np.linalg.cond(models.P), 10**decades)
    assert_allclose([models.R[0, 0], models.mu0[0, 0], models.Sigma0[0, 0, 0]], [0.01, 1, 1e-8])


def test_sparsity_variants():
    A = np.asarray(draws(dg.datasets.controlled, edges=10).A)
    full = is_full(draws(dg.datasets.controlled).A)
    assert_array_equal(np.count_nonzero(A[full], axis=(1, 2)), 10)
    assert not A[:, ~BLOCKS].any()
    assert_allclose(np.linalg.norm(A, 2, axis=(1, 2)), 0.99)


@pytest.mark.parametrize(
    ("name", "density", "condition"), [("WeathN5a", 0.41, 10**0.1), ("WeathN10b", 0.22, 10)]
)
def test_weather_stand_ins(name, density, condition):
    models = draws(dg.datasets.weather, name)
    assert abs((models.A != 0).mean() - density) < 0.005
    assert np.abs(np.linalg.eigvals(models.A)).max() < 0.951
    assert_allclose(np.linalg.cond(models.P), condition)


def test_weather_takes_a_stack_of_true_matrices():
    stack = np.arange(1, 4)[:, None, None] * np.eye(5) / 4
    models = dg.datasets.weather(KEYS[0], A=stack)
    assert_array_equal(models.A, stack)
    assert models.P.shape == (3, 5, 5)
    with pytest.raises(ValueError, match="A must be"):
        dg.datasets.weather(KEYS[0], "WeathN10a", A=stack)
