"""Long logs, with a row for each reading of each variable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dglasso_jax as dg

RNG = np.random.default_rng(0)
MINUTES = pd.date_range("2024-03-14", periods=60, freq="min", name="Timestamp")
WIDE = pd.DataFrame(RNG.normal(size=(60, 3)).round(3), MINUTES, ["flow", "heat", "level"])
LOG = WIDE.reset_index().melt("Timestamp", var_name="Tag", value_name="Level")


@pytest.mark.parametrize(
    "further",
    [
        {"Quality": RNG.choice([0, 64, 192], 180)},
        {"Quality": RNG.choice(["Good", "Bad"], 180)},
        {"table": 36100434},
        {"depth": np.repeat([0.5, 2.5, 10], 60)},
        {"entry": range(501, 681)},
    ],
    ids=lambda further: next(iter(further)),
)
def test_a_further_column_leaves_a_log_long(read, further):
    with pytest.warns(dg.DataWarning) as said:
        table = read(LOG.assign(**further).to_csv(index=False))
    assert list(table) == list(WIDE) and "pivot=('Tag', 'Level')" in str(said[0].message)
    assert_array_equal(table, WIDE)


@pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")
def test_two_measurements_make_a_panel_unless_one_is_called_the_value():
    both = LOG.assign(spread=RNG.random(180))
    assert dg.read_table(both).attrs["by"] == ["Tag"]
    assert_array_equal(dg.read_table(both.rename(columns={"Level": "OBS_VALUE"})), WIDE)


@pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")
@pytest.mark.parametrize("options", [{}, {"pivot": ("Tag", "Level")}], ids=["found", "given"])
@pytest.mark.parametrize(
    "late", [RNG.integers(0, 400, 180), np.repeat([0, 1000, 2000], 60)], ids=["jitter", "in turn"]
)
def test_readings_that_are_stamped_apart_share_a_row(read, late, options):
    log = LOG.assign(Timestamp=LOG.Timestamp + pd.to_timedelta(late, "ms")).drop([5, 70])
    expected = WIDE.to_numpy(copy=True)
    expected[[5, 10], [0, 1]] = np.nan
    for rows in log, log.sort_values("Timestamp"):
        assert_array_equal(read(rows.to_csv(index=False), **options)[list(WIDE)], expected)


def test_variables_that_take_turns_keep_their_own_times():
    late = pd.to_timedelta(np.repeat([0, 20, 40], 60), "s")
    table = dg.read_table(LOG.assign(Timestamp=LOG.Timestamp + late), pivot=("Tag", "Level"))
    assert len(table) == 180 and (table.notna().sum(axis=1) == 1).all()


@pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")
def test_a_label_beside_several_measurements_makes_no_log():
    table = dg.read_table(WIDE.assign(signal=RNG.choice(["buy", "sell"], 60)))
    assert_array_equal(table, WIDE)
