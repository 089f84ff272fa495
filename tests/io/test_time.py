"""Clocks as instruments and spreadsheets really write them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import dglasso_jax as dg
from tests.io.samples import DAYS, TABLE, VALUES, timed, written

LATE = np.random.default_rng(0).integers(0, 40, 60)
# The clocks go back within these hours.
HOURS = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Berlin")


def assert_in_file_order(table, rows):
    assert_array_equal(table, (np.arange(rows)[:, None] ** 2 % 7) + 0.5)
    assert table.index.is_monotonic_increasing and table.index.is_unique


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.to_period(),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.Index(DAYS.strftime("%Y-%m-%d")),
        pd.Index(DAYS.date, pd.ArrowDtype(pa.date32())),
        pd.Index(range(2000, 2020), name="year"),
        pd.Index(np.arange(20) / 4, name="t"),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_index_that_is_newest_first_is_turned(index):
    assert_array_equal(dg.read_table(TABLE.set_axis(index)[::-1]), VALUES)


def test_row_numbers_that_count_down_are_reported():
    with pytest.warns(dg.DataWarning, match="counts down"):
        dg.read_table(pd.DataFrame(VALUES)[::-1])


@pytest.mark.parametrize("spelling", ["%m/%d/%y", "%b-%y", "%d.%m.%y"])
@pytest.mark.parametrize("first", ["1960", "1990"])
def test_two_digit_years_keep_the_files_order(read, first, spelling):
    months = pd.date_range(first, periods=240, freq="ME")
    table = read(timed(months.strftime(spelling)))
    assert_in_file_order(table, 240)
    assert table.index[0].year == int(first)


@pytest.mark.filterwarnings("ignore:.*daylight")
@pytest.mark.parametrize(
    ("name", "clock"),
    [
        ("jitter", pd.Timestamp("2024") + pd.to_timedelta(10_000 * np.arange(60) + LATE, "ms")),
        ("rate", pd.Timestamp("2024") + pd.to_timedelta(np.rint(np.arange(60) / 0.256), "ms")),
        ("time", np.round(np.arange(60) / 256, 4)),
        ("zone", HOURS.strftime("%Y-%m-%d %H:%M:%S %Z")),
        ("offset", HOURS.strftime("%Y-%m-%dT%H:%M%z")),
        ("local", HOURS.tz_localize(None)),
        ("millis", 1000 * np.arange(60) + LATE),
        ("Elapsed Time (s)", np.arange(60) + LATE / 1e3),
        ("elapsed", [f"{2 * step}:00" for step in range(60)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_instruments_clock_is_regular(read, name, clock):
    assert_in_file_order(read(timed(clock, name)), 60)


def sheet_of(times, number_format):
    book = openpyxl.Workbook()
    book.active.append(["when", "v"])
    for i, time in enumerate(times):
        book.active.append([time, i * i % 7 + 0.5])
        book.active.cell(i + 2, 1).number_format = number_format
    return written(book.save)


def test_hours_filled_down_in_a_spreadsheet(read):
    days = 45_000 + np.arange(500) * 0.041666666690  # drifts by 2 microseconds a row
    assert_in_file_order(read(sheet_of(days.tolist(), "yyyy-mm-dd hh:mm")), 500)


def test_elapsed_hours_in_a_spreadsheet(read):
    table = read(sheet_of([datetime.timedelta(hours=2 * i) for i in range(30)], "[h]:mm"))
    assert_in_file_order(table, 30)
    assert table.index[-1] == pd.Timedelta(hours=58)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "column",
    [
        {"K": np.cumsum(1 + np.abs(VALUES[:, 0]))},
        {"mm": np.rint(10 + 3 * VALUES[:, 0])},
        {"HR": np.rint(60 + 3 * VALUES[:, 0])},
        {"n_cases": np.cumsum(np.rint(3 + VALUES[:, 0]))},
        {"Index": np.cumsum(3 + VALUES[:, 0])},
    ],
    ids=lambda column: next(iter(column)),
)
@pytest.mark.parametrize("index", [DAYS, pd.Index(range(2000, 2020), name="year")], ids=["d", "y"])
def test_once_time_is_found_no_other_column_is_taken_for_it(read, column, index):
    table = read(TABLE.set_axis(index).assign(**column).to_csv())
    assert list(table) == [*TABLE, *column] and table.attrs["time_columns"] == [index.name]


@pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")
@pytest.mark.parametrize(
    "constant",
    [{"updated": "15/09/24 23:00:00"}, {"date": 20240915}, {"year": 2024}, {"at": "23:00:00"}],
    ids=str,
)
@pytest.mark.parametrize(
    "time",
    [{"month": pd.period_range("2015", periods=20, freq="M")}, {"t": range(20)}, {}],
    ids=["dates", "counter", "none"],
)
def test_a_constant_is_never_the_time(read, constant, time):
    frame = pd.DataFrame(constant | time | {"v": VALUES[:, 0], "w": VALUES[:, 2]})
    table = read(frame.to_csv(index=False))
    assert_array_equal(table[["v", "w"]], VALUES[:, [0, 2]])
    assert table.attrs["time_columns"][: len(time)] == list(time)
