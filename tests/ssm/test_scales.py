"""The scales `s_k`, on both paths, with lags, inputs, recordings and gaps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dglasso_jax as dg
from tests.support import (
    TRUE_A,
    K,
    N,
    assert_trees_close,
    condition_windows,
    lagged_model,
    series,
    starts_at,
    violation,
    with_gaps,
)

STEPS, RNG = 14, np.random.default_rng(0)
ROWS = {
    "u": RNG.normal(size=(STEPS, 2)),
    "starts": starts_at(STEPS, 6, 8),
    "scales": np.exp(RNG.normal(size=STEPS)),
}
Y = with_gaps(RNG.normal(size=(STEPS, 2)), 0.25)
SIZES = np.exp(np.sin(np.arange(K) / 10))
both_paths = pytest.mark.parametrize("native", [True, False])


@both_paths
@pytest.mark.parametrize("settings", [{}, {"R": 0.0}, {"ny": 2, "nx": 3}], ids=str)
def test_inference_matches_dense_conditioning(settings, native):
    model = lagged_model(0, **settings)
    means, covs, nll = condition_windows(model, Y, **ROWS)
    n, weights = len(model.P), ROWS["scales"] ** -2.0
    smoothed = dg.rts_smoother(model, Y, **ROWS, native=native)
    assert_trees_close(smoothed[:3], (means[:, :n], covs[:, :n, :n], covs[:, :n, n:]), 1e-8)

    filtered = dg.kalman_filter(model, Y, **ROWS, native=native)
    assert_trees_close((filtered.covs[-1], filtered.nll), (covs[-1, :n, :n], nll), 1e-8)
    assert_allclose(dg.neg_log_likelihood(model, Y, **ROWS, native=native), nll, rtol=1e-9)

    joint = np.hstack([means, ROWS["u"]])
    second = joint[:, :, None] * joint[:, None] + np.pad(covs, ((0, 0), (0, 2), (0, 2)))
    second = np.tensordot(weights, second, 1) / STEPS
    expected = second[:n, :n], second[:n, n:], second[n:, n:], nll
    assert_trees_close(dg.sufficient_statistics(model, Y, **ROWS, native=native), expected, 1e-8)


@both_paths
@pytest.mark.parametrize("covered", [STEPS - 3, STEPS], ids=["held", "given"])
def test_a_forecast_matches_dense_conditioning(covered, native):
    model, past = lagged_model(1), np.arange(STEPS) < STEPS - 3
    rows = ROWS | {"scales": ROWS["scales"][np.minimum(np.arange(STEPS), covered - 1)]}
    means, covs, _ = condition_windows(model, np.where(past[:, None], Y, np.nan), **rows)
    given = ROWS | {"starts": ROWS["starts"][past], "scales": ROWS["scales"][:covered]}
    expected = means[-3:, :2], covs[-3:, :2, :2] + np.diag(model.R)
    assert_trees_close(dg.forecast(model, Y[past], 3, **given, native=native), expected, 1e-8)


def test_simulated_shocks_have_their_scales():
    model, key = dg.Model(TRUE_A, np.eye(N)), jax.random.key(0)
    plain, scaled = (dg.simulate(key, model, K, scales=sizes)[0] for sizes in (None, SIZES))
    shocks, unit = (x[1:] - x[:-1] @ TRUE_A.T for x in (scaled, plain))
    assert_allclose(shocks, SIZES[1:, None] * unit, atol=1e-12)


@both_paths
def test_a_fit_with_scales_is_stationary(native):
    y = with_gaps(series())
    fit = dg.fit(y, 15, 8, R=0.1, scales=SIZES, options=dg.Options(tol=1e-9, native=native))
    assert fit.converged and violation(fit.model, y, 15, 8, scales=SIZES) < 1e-4


def test_a_batch_has_scales_of_its_own_and_a_bad_one_is_a_status():
    scales = np.stack([SIZES, SIZES[::-1], np.where(np.arange(K) == 5, 0, SIZES), -SIZES])
    fits = dg.fit_batch(np.stack([series()] * 4), 15.0, 8.0, R=0.1, scales=scales)
    assert_allclose(fits.A[1], dg.fit(series(), 15, 8, R=0.1, scales=scales[1]).A, atol=1e-8)
    assert (fits.status == dg.Status.bad_scales).tolist() == [False, False, True, True]
    model = dg.Model(TRUE_A, np.eye(N))
    nll = jax.vmap(lambda sizes: dg.neg_log_likelihood(model, series(), scales=sizes))(scales)
    assert np.isnan(nll).tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        *(
            (np.where(np.arange(K) == 3, bad, 1), r"finite, but scales\[3\]")
            for bad in (0, -1, np.inf, np.nan)
        ),
        (np.ones(K - 1), "scales must be of shape"),
        (np.full(K, 1e-200), "squares that float64 can hold"),
    ],
)
def test_a_wrong_scale_is_named(scales, message):
    with pytest.raises(ValueError, match=message):
        dg.fit(series(), 1, 1, R=0.1, scales=scales)
    with pytest.raises(ValueError, match=message):
        dg.neg_log_likelihood(dg.Model(TRUE_A, np.eye(N)), series(), scales=scales)
