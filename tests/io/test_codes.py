"""Numbers that stand for a gap."""

import re

import numpy as np
import pandas as pd
import pytest

import dglasso_jax as dg

RNG = np.random.default_rng(0)
NORMAL, SKIPPED = RNG.normal(size=300), RNG.random(300) < 0.08
RATINGS = np.clip(np.rint(NORMAL + 3), 1, 5)


@pytest.mark.parametrize("code", [-99, 99, -200, -99.99, -999999, 1234.5])
@pytest.mark.parametrize("column", [NORMAL, RATINGS], ids=["normal", "ratings"])
def test_a_code_is_named_with_the_option_that_removes_it(column, code, recwarn):
    frame = pd.DataFrame({"a": np.where(SKIPPED, code, column)})
    with pytest.warns(dg.DataWarning, match=f"'a' holds .*missing={re.escape(str(code))}"):
        dg.read_table(frame)
    assert (dg.read_table(frame, missing=code)["a"].isna() == SKIPPED).all() and not recwarn


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "column",
    [
        RATINGS,
        np.where(SKIPPED, np.exp(NORMAL), 0),
        np.where(SKIPPED, 0, 50 + NORMAL),
        np.rint(np.exp(2 * NORMAL)),
        RNG.standard_t(2, 300),
        np.minimum(np.rint(90 + 8 * NORMAL), 99),
        np.sign(np.rint(NORMAL)),
        1.0 * SKIPPED,
    ],
    ids=["ratings", "rain", "outages", "counts", "heavy tails", "percent", "signs", "switch"],
)
def test_real_values_are_left_in_peace(column):
    assert (dg.read_table(pd.DataFrame({"a": column}))["a"] == column).all()
