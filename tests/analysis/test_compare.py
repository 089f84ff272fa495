"""Groups and windows on the same terms, and the tests of their differences."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import ttest_ind_from_stats
from statsmodels.stats.multitest import multipletests

import dglasso_jax as dg
from dglasso_jax.analysis.differences import Estimates, adjusted, welch_p_values
from tests.support import NAMES, TRUE_A, N, series

WITHOUT = TRUE_A * (np.arange(N) != 1)[:, None] + np.diag([0, 0.5, 0, 0])


def table(seed, A=TRUE_A, rows=400):
    return pd.DataFrame(series(seed, rows, A, R=0), columns=NAMES)


@pytest.fixture(scope="module")
def comparison():
    return dg.compare({"linked": table(0), "cut": table(1, WITHOUT)})


def test_the_edge_that_one_group_lacks_ranks_first(comparison):
    top, (linked, cut) = comparison.edges().iloc[0], comparison.graphs.values()
    assert (top.source, top.target, top.lag) == ("rain", "river", 1) and comparison.p_value < 1e-6
    assert_allclose([top.linked, top.cut], [0.5, 0], atol=0.1)
    assert linked.lags == cut.lags and ((linked.A != 0) == (cut.A != 0)).all()
    assert comparison.differences()[1, 1, 0] < 0 and comparison.plot().shape == (2, 3)


def test_a_column_of_groups_and_windows_are_the_same_as_a_dict(comparison):
    parts = [graphs.table for graphs in comparison.graphs.values()]
    joined = pd.concat(parts, ignore_index=True)
    by_column = dg.compare(joined.assign(arm=np.repeat(["linked", "cut"], 400)), groups="arm")
    assert list(by_column.graphs) == ["linked", "cut"]
    for other in (by_column, dg.compare(joined, window=400)):
        assert_allclose(other.edges().p_value, comparison.edges().p_value, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")
def test_unlike_subjects_do_not_make_groups_differ():
    rng = np.random.default_rng(0)

    def group():
        own = TRUE_A + 0.12 * rng.normal(size=(8, N, N)) * np.tri(N, k=-1)
        return [series(rng.integers(2**31), 60, A, R=0) for A in own]

    found = [dg.compare({"one": group(), "other": group()}).edges().p_value for _ in range(25)]
    assert 0.02 <= (np.concatenate(found) < 0.05).mean() <= 0.1


def test_two_groups_get_welchs_t_test():
    means, variances, units = [1.0, 1.7], [0.04, 0.09], [9, 14]
    groups = [
        Estimates(*map(np.atleast_1d, one)) for one in zip(means, variances, units, strict=True)
    ]
    stats = [(m, (v * n) ** 0.5, n) for m, v, n in zip(means, variances, units, strict=True)]
    peer = ttest_ind_from_stats(*stats[0], *stats[1], equal_var=False)
    assert_allclose(welch_p_values(groups), peer.pvalue)


def test_the_false_discovery_rate():
    p = np.random.default_rng(0).uniform(size=20) ** 3
    assert_allclose(adjusted(p), multipletests(p, method="fdr_bh")[1])


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (table(0), {}, "groups"),
        ({"one": table(0)}, {}, "two"),
        ({"one": table(0), "other": table(1).drop(columns="fish")}, {}, "'fish'"),
        (table(0), {"groups": "arm"}, "'arm'"),
        (table(0), {"window": 300}, "window"),
    ],
    ids=range(5),
)
def test_a_wrong_call_is_explained(data, keywords, message):
    with pytest.raises(ValueError, match=message):
        dg.compare(data, **keywords)
