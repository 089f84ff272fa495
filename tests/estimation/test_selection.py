import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR

import dglasso_jax as dg
from tests.support import (
    TRUE_A,
    TRUE_P,
    N,
    assert_sound,
    assert_trees_close,
    member,
    series,
    with_gaps,
)


@pytest.mark.parametrize(
    ("name", "f1_A", "error_A", "f1_P"), [("A", 0.90, 0.062, 0.65), ("D", 0.88, 0.080, 0.90)]
)
def test_accuracy_on_the_papers_data(name, f1_A, error_A, f1_P):
    def draw(key):
        model_key, series_key = jax.random.split(key)
        truth = dg.datasets.controlled(model_key, name)
        return truth, dg.simulate(series_key, truth, 1000)[1]

    truth, ys = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(1), 50))
    fit = select_all(ys)
    assert fit.converged.all()
    assert jax.vmap(dg.metrics.f1)(truth.A, fit.A).mean() >= f1_A
    assert jax.vmap(dg.metrics.relative_error)(truth.A, fit.A).mean() <= error_A
    assert jax.vmap(dg.metrics.f1)(truth.P, fit.P).mean() >= f1_P


@jax.jit
@jax.vmap
def select_all(y):
    return dg.select(y, R=0.01, mu0=1.0, Sigma0=1e-8).fit


def test_white_noise_gives_almost_no_edges():
    fit = select_all(np.random.default_rng(0).normal(size=(50, 1000, 9)))
    assert np.count_nonzero(fit.A) + np.count_nonzero(np.tril(fit.P, -1)) < 0.5 * 50


def test_the_chosen_penalties_reproduce_the_fit():
    chosen = dg.select(series(), R=0.01)
    again = dg.fit(series(), chosen.lambda_A, chosen.lambda_P, R=0.01)
    assert_trees_close((again.A, again.P), (chosen.fit.A, chosen.fit.P), 1e-5)
    for sweep in chosen.path.values():
        assert sweep.chosen == sweep.levels[np.argmin(sweep.criterion)]


def test_without_noise_the_scores_are_t_statistics():
    y = series(R=0)
    scores = dg.select(y, R=1e-8).scores_A
    assert_allclose(scores, np.abs(VAR(y).fit(1, trend="n").tvalues.T), rtol=0.03, atol=0.15)


@pytest.mark.parametrize("gaps", [False, True])
def test_scores_rank_the_true_edges_first(gaps):
    chosen = dg.select(with_gaps(series()) if gaps else series(), R=0.01)
    assert dg.metrics.auc(TRUE_A, chosen.scores_A) == dg.metrics.auc(TRUE_P, chosen.scores_P) == 1
    assert dg.metrics.recall(TRUE_A, chosen.fit.A) == 1 and (chosen.fit.A == 0).sum() >= 8
    assert (chosen.scores_A > 0).all()
    assert_array_equal(chosen.scores_P, chosen.scores_P.T)


def test_free_and_forbidden_edges_are_respected():
    weights_A, weights_P = np.ones((2, N, N))
    weights_A[1, 0], weights_A[0, 2] = np.inf, 0
    weights_P[[0, 3], [3, 0]], weights_P[[1, 2], [2, 1]] = np.inf, 0
    chosen = dg.select(series(), R=0.01, weights_A=weights_A, weights_P=weights_P)
    assert chosen.fit.A[1, 0] == chosen.scores_A[1, 0] == chosen.fit.P[0, 3] == 0
    assert chosen.fit.A[0, 2] != 0 and chosen.fit.P[1, 2] != 0


def test_a_held_penalty_is_not_tuned():
    chosen = dg.select(series(), R=0.01, lambda_A=12.0)
    assert (chosen.lambda_A == 12).all() and "A" not in chosen.path
    with pytest.raises(ValueError, match="not both"):
        dg.select(series(), R=0.01, lambda_A=12.0, weights_A=np.ones((N, N)))


def test_vmap_equals_a_loop_and_isolates_a_bad_series():
    ys = np.stack([series(0), series(1) * np.nan, series(2)])
    batch = jax.jit(jax.vmap(lambda y: dg.select(y, R=0.01)))(ys)
    assert "missing=True" in batch.fit.message[1] and np.isfinite(batch.scores_A).all()
    for i in (0, 2):
        assert_trees_close(member(batch, i), dg.select(ys[i], R=0.01), 1e-6)


def test_as_many_rows_as_variables():
    for seed in range(5):
        chosen = dg.select(np.random.default_rng(seed).normal(size=(12, 12)), R=0.01)
        assert_sound(chosen.fit)
        assert chosen.fit.converged and np.count_nonzero(chosen.fit.A) < 8


def test_unknown_noise_is_learnt_only_where_there_is_some():
    A = 0.85 * np.eye(N) + 0.2 * np.eye(N, k=-1)
    noisy, clean = (dg.select(series(0, 2000, A, R=R), R=None) for R in (1.0, 0.0))
    assert_allclose(noisy.fit.model.R, 1, atol=0.25)
    assert dg.metrics.relative_error(A, noisy.fit.A) < 0.05
    assert (clean.fit.model.R < 0.01).all()


def test_noise_that_swallows_the_signal_is_rejected():
    time = np.arange(2000)[:, None]
    seasons = 2 * np.sin(2 * np.pi * time / 50 + np.arange(N))
    chosen = dg.select(seasons + np.random.default_rng(0).normal(size=(2000, N)), R=None)
    assert chosen.R_rejected and (chosen.fit.model.R < 0.01).all()
