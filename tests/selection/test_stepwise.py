import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from dglasso_jax.native import Use
from dglasso_jax.selection.p_values import pooled_p_values
from dglasso_jax.selection.stepwise import Regression, subsets

ROWS, PRICE = 120, 6.0


def search(Z, Y, prices, start=False):
    moments = Z.T @ Z / ROWS, Y.T @ Z / ROWS, np.square(Y).mean(0)
    return subsets(
        Regression.of(*moments, np.float64(ROWS)), prices, np.full(prices.shape, start), Use.never
    )


def problem():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(ROWS, 6))
    Z[:, 2] = Z[:, 0] + Z[:, 1] + 0.5 * Z[:, 2]  # the best single term, which must then be dropped
    Y = np.column_stack([Z[:, 0] + Z[:, 1], Z[:, 4]]) + 0.3 * rng.normal(size=(ROWS, 2))
    return Z * [1, 10, 0.1, 1, 1e3, 1], Y


@pytest.mark.parametrize("start", [False, True], ids=["from none", "from all"])
def test_the_search_finds_the_best_subset_and_its_least_squares_estimates(start):
    Z, Y = problem()
    found = search(Z, Y, np.full((2, 6), PRICE), start)
    for target, y in enumerate(Y.T):
        candidates = [np.array(mask) for mask in itertools.product([False, True], repeat=6)][1:]
        best = min(candidates, key=lambda on: PRICE * on.sum() - 2 * sm.OLS(y, Z[:, on]).fit().llf)
        assert (found.support[target] == best).all()
        for term in range(6):
            on = best | (np.arange(6) == term)
            peer, at = sm.OLS(y, Z[:, on]).fit(), on[:term].sum()
            assert_allclose(found.values[target, term], peer.params[at], rtol=1e-6)
            assert_allclose(found.errors[target, term], peer.bse[at], rtol=1e-6)


def test_forced_forbidden_and_twin_terms():
    (Z, Y), prices = problem(), np.full((2, 6), PRICE)
    Z[:, 5] = Z[:, 4]
    prices[0, 0], prices[0, 3] = np.inf, -1
    support = search(Z, Y, prices).support
    assert not support[0, 0] and support[0, 3] and support[1, 4:].sum() == 1


def test_pooling_over_lags_is_simes_test():
    p = np.random.default_rng(0).uniform(size=(3, 5, 3))
    expected = np.apply_along_axis(lambda p: multipletests(p, method="fdr_bh")[1].min(), -1, p)
    assert_allclose(pooled_p_values(p, np.full(p.shape, 1 / 3)), expected)
