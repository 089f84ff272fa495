"""A format is known by its content, whatever the file is called."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dglasso_jax as dg
from tests.io.samples import CSV, TABLE, VALUES, assert_is_the_table, written


def zipped(**members):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)

    return written(write)


def ods():
    pytest.importorskip("odf")
    return written(TABLE.to_excel, engine="odf")


def xls():
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    sheet, as_date = book.add_sheet("data"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for j, name in enumerate(["date", *TABLE]):
        sheet.write(0, j, name)
    for i, (day, row) in enumerate(TABLE.iterrows(), 1):
        sheet.write(i, 0, day.to_pydatetime(), as_date)
        for j in np.flatnonzero(row.notna()).tolist():
            sheet.write(i, j + 1, row.iloc[j])
    return written(book.save)


FORMATS = {
    "gzip": lambda: gzip.compress(CSV.encode()),
    "bzip2": lambda: bz2.compress(CSV.encode()),
    "bzip2, small blocks": lambda: bz2.compress(CSV.encode(), 1),
    "xz": lambda: lzma.compress(CSV.encode()),
    "zip": lambda: zipped(data=CSV, README="About these data"),
    "Parquet": lambda: written(TABLE.to_parquet),
    "gzipped Parquet": lambda: gzip.compress(written(TABLE.to_parquet)),
    "Feather": lambda: written(TABLE.reset_index().to_feather),
    "ods": ods,
    "xls": xls,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_table(read, kind):
    assert_is_the_table(read(FORMATS[kind]()))


def test_npz(read):
    assert_array_equal(read(written(np.savez, y=VALUES)), VALUES)
    by_name = read(written(np.savez_compressed, a=VALUES[:, 0], b=VALUES[:, 1]))
    assert list(by_name) == ["a", "b"]
    assert_array_equal(by_name, VALUES[:, :2])


def test_one_of_several_members_is_chosen_by_name(read):
    content = zipped(first="a\n1.5\n", second=CSV)
    with pytest.raises(dg.TableError, match=r"'first', 'second'.*sheet="):
        read(content)
    assert_is_the_table(read(content, sheet="second"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps([1.5]), "pickle"),
        (TABLE.to_json(date_format="iso").encode(), "JSON"),
        (TABLE.to_html().encode(), "HTML"),
        (written(TABLE.reset_index(drop=True)[["c"]].to_stata, version=118), "Stata"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (gzip.compress(CSV.encode())[:-20], "compressed, and damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(read, content, name):
    with pytest.raises(dg.TableError, match=name):
        read(content)
