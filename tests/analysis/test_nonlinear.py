"""Links through functions of the past, and what a linear search misses or invents."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import dglasso_jax as dg
from tests.support import NAMES, N, series, with_gaps

pytestmark = pytest.mark.filterwarnings("error::dglasso_jax.DataWarning")

ROWS = 500
BETWEEN = ~np.eye(N, dtype=bool)


def through(function, seed=0, lag=1):
    """Rain drives the fish through `function`. The river only moves with the rain."""
    y = np.random.default_rng(seed).normal(size=(ROWS, N))
    y[:, 1] = 0.7 * (y[:, 0] + y[:, 1])
    y[lag:, 2] += function(y[:-lag, 0])
    return pd.DataFrame(y, columns=NAMES)


def arrows(graphs):
    edges = graphs.edges().query("kind == 'directed' and source != target")
    return set(zip(edges.source, edges.target, edges.lag, edges.form, strict=True))


@pytest.fixture(scope="module")
def squared():
    return dg.discover(through(lambda x: 0.6 * x**2))


def test_a_square_is_an_edge_and_its_bystander_is_none(squared):
    assert arrows(squared) == {("rain", "fish", 1, "nonlinear")}
    assert squared.links[2, 0] and squared.A[2, 0] == 0
    assert squared.p_values_A[2, 0] < 1e-12 and squared.p_values_A[2, 1] > 1e-3
    edge = squared.edges().query("form == 'nonlinear'").iloc[0]
    assert_allclose(edge.weight, (0.6 * squared.table["rain"] ** 2).std(), rtol=0.2)
    assert "nonlinear (wavy)" in [text.get_text() for text in squared.plot()[0].get_legend().texts]


@pytest.mark.parametrize("function", [np.abs, np.cos], ids=["abs", "cos"])
def test_other_functions_are_found_at_their_lag_and_with_gaps(function):
    table = through(lambda x: 1.5 * function(x), seed=1, lag=3)
    for data in (table, pd.DataFrame(with_gaps(table.to_numpy(), 0.1), columns=NAMES)):
        assert {edge[:3] for edge in arrows(dg.discover(data))} == {("rain", "fish", 3)}


def test_a_product_links_both_its_sources():
    y = np.random.default_rng(0).normal(size=(ROWS, N))
    y[1:, 2] += 0.7 * y[:-1, 0] * y[:-1, 3]
    assert_array_equal(np.argwhere(dg.discover(y).links & BETWEEN), [[2, 0], [2, 3]])


def test_linear_series_seldom_get_a_nonlinear_edge():
    found = [dg.discover(series(seed, ROWS)).edges() for seed in range(20)]
    assert sum((edges.form == "nonlinear").any() for edges in found) <= 2


def test_a_forbidden_pair_has_no_term_of_any_form(squared):
    graphs = dg.discover(squared.table, forbidden=[("rain", "fish")])
    assert not graphs.links[2, 0] and graphs.scores_A[2, 0] == 0


def test_predictions_use_the_terms_and_a_forecast_stays_finite(squared, tmp_path):
    later = through(lambda x: 0.6 * x**2, seed=5)
    assert_allclose(squared.residuals(later)["fish"].std(), 1, atol=0.12)
    later.loc[ROWS - 1, "rain"] = 2.0
    assert_allclose(squared.forecast(1, data=later).mean["fish"], 0.6 * 4, atol=0.4)
    later.loc[ROWS - 1, "rain"] = 1e6
    assert np.abs(squared.forecast(50, data=later).mean["fish"]).max() < 10
    squared.save(tmp_path / "saved.npz")
    loaded = dg.load(tmp_path / "saved.npz")
    assert_frame_equal(loaded.edges(), squared.edges())
    assert_frame_equal(loaded.forecast(3).mean, squared.forecast(3).mean)


def test_a_lag_beyond_a_run_of_empty_ones():
    y = np.random.default_rng(3).normal(size=(ROWS, N))
    y[11:, 3] += 0.4 * y[:-11, 1]
    assert arrows(dg.discover(y)) == {("x1", "x3", 11, "linear")}


@pytest.mark.slow
def test_a_noisy_total_is_named():
    for seed in range(3):
        x = series(seed, 2000, 0.9 * np.eye(3), np.eye(3), R=0)
        noise = 0.7 * np.random.default_rng(seed + 10).normal(size=(2000, N))
        with warnings.catch_warnings(action="ignore"):
            graphs = dg.discover(np.column_stack([x, x[:, 0] + x[:, 1]]) + noise)
        assert "'x0', 'x1', 'x3' are linearly dependent" in " ".join(graphs.warnings)
