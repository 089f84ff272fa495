"""Irregular times, each put in the nearest row."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dglasso_jax as dg

pytestmark = pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")

RNG = np.random.default_rng(0)
WAITS = RNG.integers(600, 12_000, 80).cumsum()
TIMES = pd.Timestamp("2024-03-27") + pd.to_timedelta(WAITS, "s")
DIARY = pd.DataFrame(RNG.normal(size=(80, 2)), TIMES.rename("time"), ["calm", "sad"])
DIARY.iloc[::7, 0] = np.nan


def assert_same(table, expected):
    assert list(table.index) == list(expected.index)
    assert_allclose(table[list(expected)], expected)


@pytest.mark.parametrize("step", ["90min", "h", pd.Timedelta(hours=2), "1D"], ids=str)
def test_it_is_what_pandas_makes_by_rounding(read, step):
    rows = DIARY.index.round(step)
    expected = DIARY.groupby(rows).mean().asfreq(step)
    for table in dg.read_table(DIARY[::-1], step=step), read(DIARY.to_csv(), step=step):
        assert_same(table, expected)
        assert table.attrs["averaged"] == rows.duplicated(keep=False).sum()


def test_each_recording_and_each_variable_is_averaged_apart():
    parts = {"ann": DIARY[:50], "bo": 2 * DIARY[30:]}
    expected = pd.concat({key: dg.read_table(part, step="2h") for key, part in parts.items()})
    panel = pd.concat(parts, names=["subject"]).reset_index()
    assert_same(dg.read_table(panel, step="2h"), expected)
    assert_same(dg.read_table(panel.melt(["subject", "time"]), step="2h"), expected)


def test_a_table_that_was_read_can_get_a_longer_step():
    hourly = dg.read_table(DIARY, step="1h")
    table = dg.read_table(hourly, step="3h")
    assert_same(table, hourly.groupby(hourly.index.round("3h")).mean())
    assert table.attrs["step"] == "3h"


def test_readings_near_the_half_hour_get_a_row_each():
    due = pd.date_range("2024-01-01 00:30", periods=80, freq="h")
    late = DIARY.set_axis(due + pd.to_timedelta(RNG.integers(-12, 13, 80), "min"))
    assert_same(dg.read_table(late, step="1h"), DIARY.set_axis(due))


def test_a_change_of_clocks_moves_no_reading():
    zoned = DIARY.tz_localize("UTC").tz_convert("Europe/Berlin")
    assert_same(dg.read_table(zoned, step="1h"), dg.read_table(DIARY, step="1h").tz_localize("UTC"))
    assert_same(dg.read_table(zoned, step="1D"), dg.read_table(zoned.tz_localize(None), step="1D"))


@pytest.mark.parametrize(("step", "rule"), [("1month", "MS"), ("quarter", "QS"), ("1Y", "YS")])
def test_a_period_of_the_calendar_holds_its_own_readings(step, rule):
    visits = DIARY.set_axis(pd.Timestamp("2001") + pd.to_timedelta(WAITS // 200, "D"))
    assert_same(dg.read_table(visits, step=step), visits.resample(rule).mean())


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        TIMES - TIMES[0],
        WAITS,
        WAITS / 1e4,
        pd.Timestamp("2001") + pd.to_timedelta(WAITS // 200, "D"),
    ],
    ids=["stamps", "elapsed", "whole", "decimal", "months"],
)
def test_both_ways_out_of_the_error_work(times):
    frame = DIARY.reset_index().assign(time=times)
    with pytest.raises(dg.TableError, match=r"irregular.*step=.*time=False") as error:
        dg.read_table(frame)
    step = ast.literal_eval(re.search(r"step=(\S+)", str(error.value))[1])
    table = dg.read_table(frame, step=step)
    assert 50 < len(table) < 120 and table.sad.notna().mean() > 0.6
    assert_frame_equal(dg.read_table(frame, step=str(step)), table)
    assert_allclose(dg.read_table(frame, time=False), DIARY)
    assert_allclose(dg.read_table(frame.set_index("time"), time=False), DIARY)


@pytest.mark.parametrize(
    ("frame", "step", "message"),
    [
        (DIARY, 90, "a length of time"),
        (DIARY, "90", "a length of time"),
        (DIARY, "-1h", "a length of time"),
        (DIARY, "often", "a length of time"),
        (DIARY, "1ms", "a step of 1ms has .* rows; the limit"),
        (DIARY.set_axis(pd.Index(WAITS, name="time")), "1h", "a positive number"),
        (DIARY.to_numpy(), 2, "needs the time"),
    ],
    ids=range(7),
)
def test_a_step_that_cannot_be_used_is_explained(frame, step, message):
    with pytest.raises(dg.TableError, match=message):
        dg.read_table(frame, step=step)
