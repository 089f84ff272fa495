"""A fit applied to a table that it has not seen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import multivariate_normal

import dglasso_jax as dg
from tests.support import NAMES, series

ROWS = np.arange(560)[:, None]
BASELINE = 3 * np.sin(ROWS * np.pi / 6 + np.arange(4)) + 0.02 * ROWS + 50
WHOLE = pd.DataFrame(
    series(rows=560, R=0) + BASELINE, pd.date_range("1970", periods=560, freq="MS"), NAMES
)
EARLY, LATE = WHOLE[:485], WHOLE[485:]


@pytest.fixture(scope="module")
def graphs():
    return dg.discover(EARLY)


def test_the_season_and_the_trend_carry_on(graphs):
    left = graphs.residuals(LATE)[1:]
    assert (left.mean().abs() < 0.5).all() and (left.std() < 1.5).all()
    assert_frame_equal(left[1:], graphs.residuals(WHOLE)[487:], check_freq=False, atol=1e-6)
    assert_frame_equal(graphs.forecast(3, data=EARLY).mean, graphs.forecast(3).mean)
    ahead = graphs.forecast(1, data=LATE[:-1]).mean
    assert_frame_equal(ahead, graphs.predict(LATE)[-1:], check_freq=False, atol=1e-6)


def test_a_prediction_uses_neither_its_own_row_nor_a_later_one(graphs):
    changed = LATE.copy()
    changed.iloc[40:] = 100 * changed.iloc[40:] + 7
    before, after = graphs.predict(LATE), graphs.predict(changed)
    assert_frame_equal(before[:41], after[:41])
    assert not np.allclose(before.iloc[41], after.iloc[41])


def test_the_score_is_the_mean_log_density_of_the_residuals(graphs):
    law = multivariate_normal(cov=np.linalg.inv(graphs.P))
    added = len(LATE) * graphs.score(LATE) - 5 * graphs.score(LATE[:5])
    assert_allclose(added, law.logpdf(graphs.residuals(LATE)[5:]).sum(), rtol=1e-6)


def test_columns_are_matched_by_name(graphs):
    shuffled = LATE[NAMES[::-1]].assign(spare=np.sin(np.arange(len(LATE))))
    assert_frame_equal(graphs.predict(shuffled), graphs.predict(LATE))
    with pytest.raises(ValueError, match="no column 'fish'"):
        graphs.predict(LATE.drop(columns="fish"))
    with pytest.raises(ValueError, match="times of the same kind"):
        graphs.predict(LATE.reset_index(drop=True))
