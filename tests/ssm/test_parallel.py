"""Inference in parallel over time: against dense algebra and the loop, and lowered for CUDA."""

import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dglasso_jax as dg
from dglasso_jax.ssm import spans
from dglasso_jax.ssm.model import replace
from tests.support import (
    assert_trees_close,
    condition_windows,
    lagged_model,
    series,
    starts_at,
    varying_model,
    with_gaps,
)

STEPS = 70
LOOP = {"native": False, "parallel": False}


@pytest.fixture(autouse=True, scope="module")
def _short_blocks():
    """So that 70 rows make three levels, each with a block that is not full."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spans, "BLOCK", 6)
        yield


def rows_for(model, seed=0):
    rng = np.random.default_rng(seed)
    y = with_gaps(rng.normal(size=(STEPS, len(model.R) if model.R.ndim < 3 else model.R.shape[1])))
    y[20:45] = np.nan
    rows = {"starts": starts_at(STEPS, 12, 13, 54), "scales": rng.uniform(0.5, 2, STEPS)}
    return y, rows | {"u": rng.normal(size=(STEPS, model.B.shape[-1]))}


def with_radius(model, radius):
    n, width = model.A.shape
    now = np.abs(np.linalg.eigvals(np.vstack([model.A, np.eye(width - n, width)]))).max()
    return replace(model, A=model.A * (radius / now) ** np.arange(1, model.lags + 1).repeat(n))


MODELS = {
    "noisy": lambda: lagged_model(0),
    "exact": lambda: lagged_model(1, R=0),
    "unit root": lambda: with_radius(lagged_model(2), 1.0),
    "explosive and exact": lambda: with_radius(lagged_model(3, R=0), 1.1),
    "an exact mixture": lambda: lagged_model(4, nx=3, ny=2, R=0),
    "varying": lambda: varying_model(5, STEPS),
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_smoother_and_the_filter_are_those_of_dense_algebra(kind):
    model = MODELS[kind]()
    (y, rows), n = rows_for(model), model.A.shape[-2]
    means, covs, nll = condition_windows(model, y, **rows)
    smoothed, filtered = (
        f(model, y, **rows, parallel=True) for f in (dg.rts_smoother, dg.kalman_filter)
    )
    assert_trees_close(smoothed[:3], (means[:, :n], covs[:, :n, :n], covs[:, :n, n:]), 1e-8)
    assert_allclose(filtered.nll, nll, rtol=1e-10)
    assert_trees_close(filtered, dg.kalman_filter(model, y, **rows), 1e-8)


def test_float32_loses_no_more_than_ten_times_what_the_loop_does():
    for radius in (0.5, 1.0, 1.05):
        model = with_radius(lagged_model(6, R=1e-4), radius)
        y, rows = rows_for(model)
        exact = dg.rts_smoother(model, y, **rows)
        model, y, rows = jax.tree.map(
            lambda M: M if M.dtype == bool else M.astype("f"), (model, y, rows)
        )
        ours, loop = (
            dg.rts_smoother(model, y, **rows, **how) for how in ({"parallel": True}, LOOP)
        )
        for one, other, right in zip(ours[:2], loop[:2], exact[:2], strict=True):
            assert np.abs(one - right).max() <= 10 * np.abs(other - right).max()


def test_gradients_draws_and_forecasts_are_those_of_the_loop():
    model = lagged_model(0)
    y, rows = rows_for(model)
    ahead = rows | {"u": np.vstack([rows["u"], rows["u"][:3]])}
    for function in (
        lambda **how: jax.grad(dg.neg_log_likelihood)(model, y, **rows, **how),
        lambda **how: dg.sample_states(jax.random.key(0), model, y, 2, **rows, **how),
        lambda **how: dg.forecast(model, y, 3, **ahead, **how),
    ):
        assert_trees_close(function(parallel=True), function(), 1e-8)


def test_the_filter_of_varying_dynamics_can_be_differentiated():
    model = varying_model(5, STEPS)
    slopes = functools.partial(
        jax.grad(dg.neg_log_likelihood), model, rows_for(model)[0], **rows_for(model)[1]
    )
    assert_trees_close(slopes(parallel=True), slopes(), 1e-8)


def test_a_batch_of_fits_is_that_of_the_kernels():
    ys = np.stack([with_gaps(series(seed, STEPS)) for seed in range(2)])
    fits = jax.vmap(
        lambda y: dg.fit(y, 5, 5, R=0.1, missing=True, options=dg.Options(parallel=True)).A
    )(ys)
    assert_allclose(fits, [dg.fit(y, 5, 5, R=0.1).A for y in ys], atol=1e-4)
    with pytest.raises(ValueError, match="parallel must be a static"):
        dg.fit(ys[0], 5, 5, R=0.1, options=dg.Options(parallel="yes"))


LONG, MODEL = 16_384, dg.Model(0.5 * np.eye(3), np.eye(3), R=0.1)
ROWS = {"starts": np.arange(LONG) % 1000 == 0, "missing": True}


@pytest.mark.parametrize(
    "function",
    [
        lambda y: dg.kalman_filter(MODEL, y, **ROWS).means,
        lambda y: dg.rts_smoother(MODEL, y, **ROWS).means,
        lambda y: jax.grad(dg.neg_log_likelihood)(MODEL, y, **ROWS).A,
        lambda y: dg.fit(y, 1.0, 1.0, R=0.1, **ROWS).A,
    ],
    ids=["filter", "smoother", "gradient", "fit"],
)
def test_a_cuda_program_has_no_long_loop_and_no_conditional(function, monkeypatch):
    monkeypatch.setattr(spans, "BLOCK", 32)
    traced = jax.jit(function).trace(np.zeros((LONG, 3)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    lengths = [
        int(count)
        for count in re.findall(r"cond \{\s*%\S+ = stablehlo.constant dense<(\d+)>", text)
    ]
    assert 32 in lengths and max(lengths) <= 256 and "stablehlo.case" not in text
