"""Probabilities, q-values, a rate of false discoveries, and wildcards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dglasso_jax as dg
from tests.support import NAMES, frame, series

BETWEEN = ~np.eye(8, dtype=bool)


def weak_graph(seed):
    rng = np.random.default_rng(seed)
    A = 0.4 * np.eye(8) + BETWEEN * (rng.random((8, 8)) < 0.2) * rng.normal(0, 0.2, (8, 8))
    return series(seed, 300, A, np.eye(8), R=0), A[BETWEEN] != 0


def test_probable_arrows_are_true_and_improbable_ones_false():
    draws = [weak_graph(seed) for seed in range(40)]
    found = np.concatenate([dg.discover(y, lags=1).probabilities[BETWEEN] for y, _ in draws])
    true = np.concatenate([truth for _, truth in draws])
    assert true[found > 0.9].mean() > 0.95 and true[found < 0.1].mean() < 0.12
    middle = (found > 0.2) & (found < 0.8)
    assert abs(true[middle].mean() - found[middle].mean()) < 0.15


def test_a_rate_of_false_discoveries_is_kept_and_used():
    counts = {0.01: np.zeros(2), 0.2: np.zeros(2)}
    for y, true in map(weak_graph, range(30)):
        for rate, count in counts.items():
            graphs = dg.discover(y, lags=1, fdr=rate)
            assert (graphs.edges().q_value <= rate).all()
            count += graphs.links[BETWEEN].sum(), (graphs.links[BETWEEN] & ~true).sum()
    (few, false_of_few), (many, false_of_many) = counts.values()
    assert many > 1.3 * few and false_of_few / few < 0.03 and 0.05 < false_of_many / many < 0.25


def test_edges_hold_their_pairs_probability_and_a_saved_result_keeps_it(tmp_path):
    graphs = dg.discover(frame(), inputs="wind")
    edges = graphs.edges(zeros=True).query("kind == 'directed' and source != 'wind'")
    at = [[NAMES.index(name) for name in edges[end]] for end in ("target", "source")]
    assert_array_equal(edges.probability, graphs.probabilities[*at])
    assert graphs.edges().query("source == 'wind' and target == 'rain'").probability.min() > 0.99
    graphs.save(tmp_path / "saved.npz")
    assert_allclose(dg.load(tmp_path / "saved.npz").probabilities, graphs.probabilities)


@pytest.mark.parametrize("fdr", [0, 1, -0.1, "0.1", [0.1]])
def test_a_wrong_rate_is_explained(fdr):
    with pytest.raises(ValueError, match="fdr must"):
        dg.discover(frame(), fdr=fdr)


def parents(graphs, name):
    edges = graphs.edges().query("kind == 'directed' and source != target")
    return set(edges.source[edges.target == name])


def test_a_wildcard_is_every_other_column():
    graphs = dg.discover(frame(), forbidden=[("*", "river"), ("*", "*", "undirected")])
    assert not parents(graphs, "river") and graphs.A[1, 1] > 0.3 and parents(graphs, "fish")
    assert np.count_nonzero(graphs.P) == 4 and not graphs.probabilities[1, [0, 2, 3]].any()
    known = dg.discover(frame(), known=[("wind", "*")])
    assert known.links[:, 3].all() and (known.probabilities[:3, 3] == 1).all()


def test_a_named_edge_is_an_exception_to_a_wildcard():
    graphs = dg.discover(frame(), forbidden=[("*", "fish")], known=[("wind", "fish")])
    assert parents(graphs, "fish") == {"wind"}
    graphs = dg.discover(frame(), known=[("*", "fish")], forbidden=[("wind", "fish")])
    assert parents(graphs, "fish") == {"rain", "river"}
    with pytest.raises(ValueError, match="both known and forbidden"):
        dg.discover(frame(), known=[("*", "fish")], forbidden=[("wind", "*")])


def test_a_column_called_star_is_no_wildcard():
    table = pd.DataFrame(series(), columns=["rain", "river", "fish", "*"])
    assert parents(dg.discover(table, forbidden=[("*", "river")]), "river") == {"rain"}
