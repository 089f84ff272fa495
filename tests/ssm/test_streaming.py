"""The filter, one row at a time."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dglasso_jax as dg
from tests.support import (
    assert_trees_close,
    awkward_rows,
    condition_windows,
    lagged_model,
    member,
    varying_model,
)

STEPS = 12
Y, ROWS = awkward_rows(0, STEPS)
U, SCALES = ROWS["u"], ROWS["scales"]


@pytest.mark.parametrize("model", [lagged_model(0, ny=3), varying_model(0, STEPS)])
def test_each_step_is_dense_conditioning_on_the_rows_so_far(model):
    state, total, width = dg.filter_init(model), 0, model.A.shape[-1]
    for k in range(STEPS):
        state, filtered = dg.filter_step(model, state, Y[k], u=U[k], scale=SCALES[k])
        so_far = np.where(np.arange(STEPS)[:, None] <= k, Y, np.nan)
        means, covs, nll = condition_windows(model, so_far, U, scales=SCALES)
        total += filtered.nll
        assert_allclose(state.mean, means[k, :width], atol=1e-10)
        assert_allclose(state.cov, covs[k, :width, :width], atol=1e-10)
        assert_allclose(total, nll, rtol=1e-11)


def test_a_scan_of_steps_is_the_filter_under_jit_and_vmap_in_float32():
    model = lagged_model(0, ny=3)
    single = jax.tree.map(np.float32, model)

    def run(y):
        def step(state, row):
            return dg.filter_step(single, state, row[0], u=row[1])

        rows = jax.lax.scan(step, dg.filter_init(single), (y, np.float32(U)))[1]
        return rows._replace(nll=rows.nll.sum())

    found = jax.jit(jax.vmap(run))(np.float32([2 * Y, Y]))
    assert found.means.dtype == np.float32
    assert_trees_close(member(found, 1), dg.kalman_filter(model, Y, u=U), 1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y_k": Y[0, :2]}, "y_k"),
        ({"y_k": [0, np.inf, 0]}, "infinite"),
        ({"u": None}, "B"),
        ({"scale": 0.0}, "positive"),
        ({"state": dg.filter_init(lagged_model(0, lags=1))}, "filter_init"),
    ],
)
def test_bad_input(change, message):
    model = lagged_model(0, ny=3)
    with pytest.raises(ValueError, match=message):
        dg.filter_step(model, **{"state": dg.filter_init(model), "y_k": Y[0], "u": U[0]} | change)


def test_a_row_beyond_the_models_last_is_an_error_or_nan():
    model = varying_model(0, STEPS)
    spent = dg.filter_init(model)._replace(rows=np.int32(STEPS))
    with pytest.raises(ValueError, match="all have been filtered"):
        dg.filter_step(model, spent, Y[0], u=U[0])
    assert np.isnan(jax.jit(dg.filter_step)(model, spent, Y[0], u=U[0])[1].means).all()
