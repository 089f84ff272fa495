"""A result as a `Model`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from tests.support import LAGGED_A, N, frame, series, with_gaps


def test_the_model_smooths_as_the_result_does_in_the_datas_units():
    y = with_gaps(series(A=LAGGED_A, rows=400) * [1, 100, 0.01, 5] + [0, 1000, 3, -20])
    graphs = dg.discover(y)
    model, means = graphs.model, np.nanmean(y, 0)
    assert model.lags == graphs.lags == 3 and model.B is None
    assert_allclose(model.A, np.hstack(graphs.A_lags))
    assert_allclose(
        dg.rts_smoother(model, y - means).means + means, graphs.smooth().mean, rtol=1e-6
    )


def test_inputs_are_in_b_and_a_saved_result_has_the_same_model(tmp_path):
    graphs = dg.discover(frame(), inputs="rain")
    assert graphs.model.B.shape == (N - 1, graphs.lags + 1)
    assert_allclose(graphs.model.B[0, 1], 50, rtol=0.25)
    graphs.save(tmp_path / "graphs.npz")
    assert_array_equal(dg.load(tmp_path / "graphs.npz").model.B, graphs.model.B)


def test_a_constant_column_is_white_noise():
    with pytest.warns(dg.DataWarning):
        model = dg.discover(frame().assign(flat=1.0)).model
    assert not model.A[N].any() and model.P[N, N] == model.Sigma0[N, N] == 1
