import dataclasses
import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import export
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from dglasso_jax._support import batching
from tests.support import (
    TRUE_A,
    K,
    N,
    assert_descends,
    assert_sound,
    assert_trees_close,
    member,
    penalised_loss,
    series,
    violation,
    with_gaps,
)

TIGHT = dg.Options(tol=1e-10)
SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_tight_fit_meets_the_optimality_conditions(accelerate, gaps):
    y = with_gaps(series(R=0.3)) if gaps else series(R=0.3)
    fit = dg.fit(y, 15, 8, R=0.3, options=dataclasses.replace(TIGHT, accelerate=accelerate))
    assert fit.converged and fit.residual <= 1e-10
    assert violation(fit.model, y, 15, 8) < 1e-6
    assert (fit.A == 0).any() and (fit.P == 0).any()
    assert_allclose(fit.loss, penalised_loss(fit.model, y, 15, 8), rtol=1e-12)
    assert_allclose(fit.Q @ fit.P, np.eye(N), atol=1e-12)
    assert fit.loss_history.shape == (501,)
    assert_array_equal(fit.loss_history[fit.n_iter :], fit.loss)


def test_a_time_varying_model_with_more_observations_than_states():
    rng = np.random.default_rng(0)
    H = rng.normal(size=(K, 6, N))
    R = np.eye(6) * rng.uniform(0.1, 0.3, (K, 1, 1)) + 0.05
    y = with_gaps(
        np.asarray(dg.simulate(jax.random.key(0), dg.Model(TRUE_A, np.eye(N), R, H), K)[1])
    )
    fit = dg.fit(y, 15, 8, R=R, H=H, mu0=np.ones(N), Sigma0=2.0, options=TIGHT)
    assert fit.converged and violation(fit.model, y, 15, 8) < 1e-6
    assert np.abs(fit.A - TRUE_A).max() < 0.2


@given(SEEDS, st.floats(0, 60), st.floats(0, 60), st.sampled_from([0.01, 1.0]))
def test_the_true_loss_never_rises(seed, lambda_A, lambda_P, R):
    """Each step is checked by the filter, not by the history that the driver keeps."""
    y, known = series(seed, R=R), {"R": R, "init": (0.1 * np.eye(N), np.eye(N))}
    fit = dg.fit(y, lambda_A, lambda_P, **known)
    assert_descends(fit, y, lambda_A, lambda_P, 1e-11, **known)
    assert fit.loss < fit.loss_history[0]


@given(SEEDS, st.permutations(range(N)))
def test_permuting_the_variables_permutes_the_graphs(seed, order):
    y, block = series(seed), np.ix_(order, order)
    fit, shuffled = dg.fit(y, 15, 8, R=0.01), dg.fit(y[:, order], 15, 8, R=0.01)
    assert_trees_close((shuffled.A, shuffled.P), (fit.A[block], fit.P[block]), 1e-6)


def test_free_and_forbidden_edges():
    y, lambda_A, lambda_P = series(), np.full((N, N), 30.0), np.full((N, N), 30.0)
    lambda_A[1, 0], lambda_A[0, 2] = np.inf, 0
    lambda_P[0, 3] = lambda_P[3, 0] = np.inf
    for init in (None, (np.full((N, N), 0.2), np.eye(N) + 0.3)):
        fit = dg.fit(y, lambda_A, lambda_P, R=0.01, init=init)
        assert fit.converged and fit.A[1, 0] == 0 and fit.P[0, 3] == 0 and fit.A[0, 2] != 0
        assert violation(fit.model, y, lambda_A, lambda_P) < 1e-2


@pytest.mark.parametrize("rule", ["cpu", "accelerator"])
def test_vmap_over_series_and_penalties_equals_a_loop(rule, monkeypatch):
    monkeypatch.setattr(batching, "on_cpu", lambda: rule == "cpu")
    jax.clear_caches()
    ys, weights = np.stack([series(0), series(1, R=1.0)]), np.array([3.0, 40.0])
    one = jax.vmap(lambda y, weight: dg.fit(y, weight, 8.0, R=0.3), (None, 0))
    batch = jax.jit(jax.vmap(one, (0, None)))(ys, weights)
    monkeypatch.undo()
    jax.clear_caches()
    for i, j in np.ndindex(2, 2):
        assert_trees_close(member(batch, (i, j)), dg.fit(ys[i], weights[j], 8.0, R=0.3), 1e-8)
    assert batch.message.shape == (2, 2)


def test_a_new_penalty_does_not_recompile(caplog):
    dg.fit(series(), 1.0, 1.0, R=0.01)
    with jax.log_compiles():
        dg.fit(series(1), 7, np.full((N, N), 2.5), R=0.2)
        assert "Compiling" not in caplog.text
        dg.fit(series(1), 7, 2.5, R=0.2, options=dg.Options(max_iter=77))
        assert "Compiling" in caplog.text


def test_concrete_data_inside_a_jitted_function():
    y = with_gaps(series())
    assert_allclose(
        jax.jit(lambda: dg.fit(y, 15, 8, R=0.01).A)(), dg.fit(y, 15, 8, R=0.01).A, atol=1e-9
    )


def test_the_papers_options_land_near_the_minimiser():
    y = series()
    paper, exact = dg.fit(y, 10, 8, R=0.01, options=dg.Options.paper()), dg.fit(y, 10, 8, R=0.01)
    U, s, Vt = np.linalg.svd(0.1 ** np.abs(np.arange(N) - np.arange(N)[:, None]))
    start = dg.Model((U * np.minimum(s, 0.99)) @ Vt, 0.1 * np.eye(N))
    assert_allclose(paper.loss_history[0], penalised_loss(start, y, 10, 8), rtol=1e-12)
    assert_sound(paper)
    assert 0 <= paper.loss - exact.loss < 1


def test_small_steps_are_not_convergence():
    """On tiny data the paper's proximal term lets `P` creep, so its stopping rule fires early."""
    y, start = 1e-3 * series(), (TRUE_A, 1e4 * np.eye(N))
    fit = dg.fit(y, 0, 0, R=1e-8, Sigma0=1e-6, init=start, options=dg.Options.paper())
    assert fit.status == dg.Status.small_steps and not fit.converged


def test_acceleration_needs_a_third_of_the_e_steps_and_keeps_the_zeros():
    y = series(R=1.0)
    fast, plain = (
        dg.fit(y, 10, 8, R=1.0, options=dataclasses.replace(TIGHT, accelerate=on))
        for on in (True, False)
    )
    assert fast.converged and plain.converged
    assert fast.n_iter + 1 <= (2 * plain.n_iter + 1) / 3
    assert_array_equal(fast.A == 0, plain.A == 0)
    assert_allclose(fast.A, plain.A, atol=1e-7)


@pytest.mark.parametrize("gaps", [False, True])
def test_learning_the_noise(gaps):
    R, A = np.array([0.5, 1, 0.5, 2]), 0.9 * np.eye(N)
    y = series(0, 4000, A, np.eye(N), R)
    y = with_gaps(y) if gaps else y
    fit = dg.fit(y, 30, 1, R=0.1, options=dg.Options(learn_R=True))
    assert fit.converged
    assert_sound(fit)
    assert_allclose(fit.model.R, R, atol=0.25)
    assert_allclose(fit.loss, penalised_loss(fit.model, y, 30, 1), rtol=1e-11)
    assert np.abs(jax.grad(dg.neg_log_likelihood)(fit.model, y).R).max() < 0.02


def test_unidentified_noise_neither_collapses_nor_swallows_the_signal():
    y = np.random.default_rng(0).normal(size=(4000, N))
    for start in (1e-12, 0.3, 1e6):
        fit = dg.fit(y, 100, 1, R=start, options=dg.Options(learn_R=True))
        assert_sound(fit)
        assert (fit.model.R > 5e-4).all() and (0.96 * y.var(0) > fit.model.R).all()


@pytest.mark.parametrize("missing", [False, True])
def test_fit_lowers_for_cuda_without_a_host_callback(missing):
    function = jax.jit(lambda y: dg.fit(y, 1.0, 1.0, R=0.1, missing=missing).A)
    text = export.export(function, platforms=["cuda"])(
        jax.ShapeDtypeStruct((K, N), "float32")
    ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert products and all("HIGHEST" in line for line in products)


def test_plankton_with_gaps(public_data):
    y = dg.read_table(public_data / "lake_washington.csv", drop=["Temp", "TP", "pH"]).to_numpy()
    fit = dg.fit(y, 10, 5, R=0.1)
    assert fit.converged and violation(fit.model, y, 10, 5) < 1e-2
