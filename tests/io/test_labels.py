"""The labels of subjects and groups are kept exactly, even if they look like numbers."""

import numpy as np
import pandas as pd
import pytest

import dglasso_jax as dg
from dglasso_jax.io.table import read_groups

ALIKE = [
    [202405010000000001, 202405010000000002],
    [1234567890123456, 1234567890123457],
    ["1.1", "1.10"],
    ["01", "1"],
    ["1e3", "1000"],
]


def panel(labels, rows):
    values = np.random.default_rng(0).normal(size=(2 * rows, 2)).round(4)
    return pd.DataFrame(values, columns=["x", "y"]).assign(subject=np.repeat(labels, rows))


def subjects(table):
    return table.index.get_level_values(0).unique().tolist()


@pytest.mark.parametrize("rows", [20, 12_000], ids=["short", "long"])
@pytest.mark.parametrize("labels", ALIKE, ids=str)
def test_labels_that_are_equal_as_floats_stay_apart(read, labels, rows):
    frame = panel(labels, rows)
    assert subjects(dg.read_table(frame, by="subject")) == labels
    assert subjects(dg.read_table(frame.astype({"subject": object}), by="subject")) == labels
    assert subjects(read(frame.to_csv(index=False), by="subject")) == labels
    assert list(read_groups(frame, "subject")) == labels


def test_numbers_that_differ_stay_numbers(read):
    assert subjects(read(panel(["01", "02"], 20).to_csv(index=False), by="subject")) == [1, 2]


def test_a_variable_of_long_whole_numbers_is_still_a_variable():
    sizes = pd.array([10**17, None, 3 * 10**17, 2 * 10**17], "Int64")
    table = dg.read_table(pd.DataFrame({"x": [0.5, 0.1, 0.9, 0.3], "bytes": sizes}))
    np.testing.assert_array_equal(table["bytes"], [1e17, np.nan, 3e17, 2e17])
