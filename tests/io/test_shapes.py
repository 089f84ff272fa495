"""Units, totals, second blocks, long tables, years across and panels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import dglasso_jax as dg
from tests.io.samples import CSV, DAYS, HEAD, LINES, TABLE, VALUES, assert_is_the_table, written

BODY = "\n".join(LINES) + "\n"
LONG = TABLE.reset_index().melt("date")
YEARS = range(2000, 2020)
ACROSS = pd.DataFrame(VALUES.T, pd.Index(TABLE.columns, name="Country Name"), YEARS)
PANEL = pd.concat({"ann": TABLE, "bo": 2 * TABLE[:12]}, names=["subject"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{HEAD}\n,°C,m3/s,kg\n{BODY}", "row 2 is taken for the units"),
        (f"# gauge\n{HEAD}\n20d,14n,14n,5s\n{BODY}", "row 3 is taken for the units"),
        (f"{HEAD}\n<date>,<dbl>,<dbl>,<dbl>\n{BODY}", "row 2 is taken for the units"),
        (f"{HEAD}\n-----,---,---,---\n{BODY}", "row 2 is taken for the units"),
        (f"{HEAD}\nTS,degC,m/s,kg\n,Avg,Smp,Tot\n{BODY}", "rows 2 to 3 are taken for the units"),
        (f"{HEAD}\n(1),(2),(3),(4)\n{BODY}", "row 2 is taken for the units"),
        (f"{HEAD}\n,(000),(000),(%)\n{BODY}", "row 2 is taken for the units"),
        (f"{HEAD}\nTransform:,5,2,1\n{BODY}", "row 2 is taken for a note"),
        (f"{CSV}Total,1.5,2.5,3.5\n", "row 22 is taken for a note or a total"),
        (f"{CSV}\nYearly figures\n,a,b,c\n2020,0.1,0.2,0.3\n", r"second block.*rows=\(1, 20\)"),
        (LONG.to_csv(index=False), r"pivot=\('variable', 'value'\)"),
    ],
    ids=[
        "units",
        "widths",
        "types",
        "rule",
        "logger",
        "numbered",
        "thousands",
        "codes",
        "total",
        "second block",
        "long",
    ],
)
def test_a_plain_shape_is_read_and_named(read, content, message):
    with pytest.warns(dg.DataWarning, match=message):
        assert_is_the_table(read(content))


@pytest.mark.filterwarnings("error")
def test_rows_count_from_one_below_the_header(read):
    assert_array_equal(read(f"Title\n\n{CSV}Total,1,2,3\n", rows=(3, 7)), VALUES[2:7])
    assert_array_equal(dg.read_table(TABLE, rows=(3, 7)), VALUES[2:7])
    with pytest.raises(dg.TableError, match="there are 20 rows"):
        read(CSV, rows=(30, 40))


def test_two_header_rows_are_joined(read):
    with pytest.warns(dg.DataWarning, match="joined"):
        table = read(f",north,north,south\ndate,wind,wave,wind\n{BODY}")
    assert list(table) == ["north wind", "north wave", "south wind"]


def test_a_buoys_commented_header(read):
    hours = pd.date_range("2024-01-01", periods=20, freq="h")
    rows = [f"{t:%Y %m %d %H %M} {a} {c}" for t, (a, _, c) in zip(hours, VALUES, strict=True)]
    with pytest.warns(dg.DataWarning, match="units"):
        table = read("\n".join(["#YY MM DD hh mm wind wave", "#yr mo dy hr mn m/s m", *rows]))
    assert list(table) == ["wind", "wave"] and list(table.index) == list(hours)


def test_spaces_inside_the_cells_of_a_tsv_shift_nothing(read):
    logged = TABLE.reset_index().iloc[:, ::-1].assign(site="north gate")
    with pytest.warns(dg.DataWarning, match="'site'"):
        table = read(logged.to_csv(sep="\t", index=False, date_format="%Y-%m-%d %H:%M"))
    assert_is_the_table(table[TABLE.columns])
    assert table.attrs["left_out"] == ["site"]


@pytest.mark.filterwarnings("error")
def test_a_long_table_is_pivoted_in_any_order(read):
    mixed = LONG.dropna().sample(frac=1, random_state=0)
    polars = pl.from_pandas(mixed)
    for table in (
        read(mixed.to_csv(index=False), pivot=("variable", "value")),
        dg.read_table(mixed, pivot=("variable", "value")),
        dg.read_table(polars, pivot=("variable", "value")),
    ):
        assert_is_the_table(table[TABLE.columns])


def test_years_across_the_columns(read):
    with pytest.warns(dg.DataWarning, match="transpose=True"):
        found = read(ACROSS.to_csv())
    for table in (
        found,
        read(ACROSS.to_csv(), transpose=True),
        dg.read_table(ACROSS, transpose=True),
    ):
        assert list(table) == list(TABLE) and len(table.index) == len(YEARS)
        assert_array_equal(table, VALUES)


def test_a_row_with_labels_and_no_value_ends_nothing(read):
    coded = ACROSS.assign(Code=["A", "B", "C"]).set_index("Code", append=True)
    coded.iloc[1] = np.nan
    assert read(coded.to_csv(), transpose=True).shape == (20, 3)


def assert_is_the_panel(table):
    assert list(table.index.get_level_values(0)) == ["ann"] * 20 + ["bo"] * 12
    assert_array_equal(table[TABLE.columns], PANEL)


def test_a_panel_with_by_or_without(read):
    by_date = PANEL.reset_index().sort_values("date", kind="stable").to_csv(index=False)
    assert_is_the_panel(read(by_date, by="subject"))
    assert_is_the_panel(dg.read_table(PANEL))
    with pytest.warns(dg.DataWarning, match="by='subject'"):
        assert_is_the_panel(read(by_date))


def test_a_panel_that_is_also_long(read):
    content = PANEL.reset_index().melt(["subject", "date"]).to_csv(index=False)
    assert_is_the_panel(read(content, by="subject", pivot=("variable", "value")))


def test_a_panel_with_years_across(read):
    content = pd.concat({"ann": ACROSS, "bo": 2 * ACROSS}, names=["subject"]).to_csv()
    assert_array_equal(read(content, by="subject", transpose=True), np.vstack([VALUES, 2 * VALUES]))


def test_a_time_that_restarts_begins_a_recording():
    with pytest.warns(dg.DataWarning, match="2 recordings"):
        table = dg.read_table(pd.concat([pd.DataFrame(VALUES)] * 2))
    assert table.index.nlevels == 2 and list(table.index.get_level_values(1)) == [*range(20)] * 2


def test_a_skipped_prompt_is_a_gap_within_its_day(read):
    diary = pd.DataFrame({"day": np.repeat(range(1, 6), 4), "beep": [1, 2, 3, 4] * 5})
    diary = diary.join(pd.DataFrame(VALUES, columns=list("abc"))).drop(6)
    table = read(diary.to_csv(index=False), by="day")
    assert list(table) == list("abc") and len(table) == 20 and table.loc[2, 3].isna().all()


def test_no_error_advises_ignoring_a_time_that_repeats(read):
    stacked = pd.concat([TABLE[5:], TABLE]).sort_index()
    with pytest.raises(dg.TableError, match=r"duplicate.*by=.*pivot=") as error:
        read(stacked.to_csv())
    assert "time=False" not in str(error.value)
    assert DAYS[5].strftime("%Y-%m-%d") in str(error.value)


def test_a_row_of_markers_without_a_time_is_no_row(read):
    assert_is_the_table(read(f"{HEAD}\n,-,-,-\n{BODY}"))


@pytest.mark.parametrize("negative", ["({})", "{}-"])
@pytest.mark.parametrize("marks", [",.", ".,"])
def test_accountants_negatives(read, marks, negative):
    def spelt(value):
        text = f"{abs(value):,.2f}".translate(str.maketrans(",.", marks))
        return negative.format(text) if value < 0 else text

    assert_is_the_table(read(TABLE.to_csv(sep=";", float_format=spelt)))


@pytest.mark.parametrize(
    "kind", [pl.Categorical, pl.Enum(["bo", "ann"])], ids=["categorical", "enum"]
)
def test_categories_from_polars_tell_recordings_apart(read, kind):
    frame = pl.from_pandas(PANEL.reset_index()).with_columns(pl.col("subject").cast(kind))
    assert_is_the_panel(dg.read_table(frame, by="subject"))
    for write in (frame.write_ipc, frame.write_parquet):
        assert_is_the_panel(read(written(write), by="subject"))


def office_table(mark):
    late = TABLE.set_axis(YEARS).rename_axis("Date").mask(np.arange(20)[:, None] < [3, 6, 4])
    return late, "Dataset:,Rates,,\n,,,\n" + late.to_csv(na_rep=mark)


@pytest.mark.parametrize("mark", [":", "...", "\u2026"])
def test_a_statistical_offices_marks_are_gaps(read, mark):
    late, content = office_table(mark)
    pd.testing.assert_frame_equal(read(content), late, check_index_type=False)


@pytest.mark.parametrize("mark", ["x", "n.d.", "***"])
def test_rows_of_an_unknown_mark_are_no_header(read, mark):
    late, content = office_table(mark)
    with pytest.raises(dg.TableError, match=r"row 4, column 'température'.*missing="):
        read(content)
    assert_array_equal(read(content, missing=mark), late)


@pytest.mark.parametrize("form", ["{}%", "{} ms", "{}\u00b0C", "{} m/s", "${}"])
@pytest.mark.parametrize("sep", [",", ";"])
def test_a_unit_in_every_cell_is_taken_off(read, form, sep):
    def spelt(value):
        return form.format(f"{value:.2f}".replace(".", "," if sep == ";" else "."))

    with pytest.warns(dg.DataWarning, match="the unit"):
        table = read(TABLE.to_csv(sep=sep, float_format=spelt, date_format="%Y-%m-%d %H:%M:%S"))
    assert_is_the_table(table)


@pytest.mark.filterwarnings("ignore::dglasso_jax.DataWarning")
def test_units_that_differ_within_a_column_are_refused(read):
    content = TABLE.to_csv(float_format=lambda value: f"{value} {'ms' if value > 0 else 's'}")
    with pytest.raises(dg.TableError, match=f"'{VALUES[0, 0]} ms' is not a finite number"):
        read(content)


def test_years_above_named_rows_are_a_header_even_with_no_corner(read):
    assert_array_equal(read(ACROSS.rename_axis(None).to_csv(), transpose=True), VALUES)
