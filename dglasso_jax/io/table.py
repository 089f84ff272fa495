"""A file, a DataFrame or an array as one regular series of floats."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from dglasso_jax._checks import as_real, check_size
from dglasso_jax.io import text
from dglasso_jax.io.archives import open_archive
from dglasso_jax.io.errors import TableError, listed, warn
from dglasso_jax.io.layout import Row, lay_out
from dglasso_jax.io.tidy import Names, tidy

MAX_TEXT_BYTES = 2**30


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Names = None,
    drop: Names = None,
    time: Names | Literal[False] = None,
    missing: str | float | None = None,
    header: int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, space-separated, xlsx or npy file as floats, with time as the index.

    Rows come back oldest first, one per step, with NaN where a value or a whole time is absent.
    `table.attrs["time_columns"]` lists the columns taken as time. Every option is detected unless
    it is given.

    Args:
        columns, drop: The variables to keep, or to leave out.
        time: The time column, or several such as `["Year", "Month"]`. `False` takes the rows as
            evenly spaced, in the file's order.
        missing: A further marker of a missing value, such as -999.
        header: The header's row, counted from 1; 0 if there is none.
        sep, decimal, encoding: The separator, the decimal mark and the encoding of a text file.
        dayfirst: Whether 01/02/2024 is the first of February.
        sheet: The sheet of a workbook.

    Raises:
        TableError: For wrong or ambiguous contents, with the row, the column and the way out.
    """
    file = Path(path).expanduser()
    marker = None if missing is None else str(missing)
    try:
        if decimal not in (None, ".", ","):
            raise TableError(f"decimal must be '.' or ',', not {decimal!r}")
        with file.open("rb") as stream:
            magic = stream.read(6)
        if magic == b"\x93NUMPY":
            cells = _from_array(_load_array(file))
        elif magic.startswith(b"PK\x03\x04") or file.suffix.lower() == ".xlsx":
            cells = lay_out(_workbook_rows(file, sheet), header, marker)
        else:
            if (size := file.stat().st_size) > MAX_TEXT_BYTES:
                raise TableError(
                    f"has {size:,} bytes; the limit for text is {MAX_TEXT_BYTES:,}, so save it as "
                    "npy"
                )
            raw = file.read_bytes()
            check_size("the file", raw.count(b"\n") - 1, 1)
            rows, sep = text.split(text.decode(raw, encoding), sep)
            cells = lay_out(rows, header, marker)
        return tidy(cells, None, columns, drop, time, marker, sep, decimal, dayfirst)
    except ValueError as error:
        raise TableError(f"{file}: {error}") from error


def as_table(data: Any) -> pd.DataFrame:
    """A path, a pandas or polars DataFrame or an array, in the form that `read_table` returns."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if type(data).__module__.startswith("polars"):
        frame = data.collect() if hasattr(data, "collect") else data
        frame = frame.to_frame() if hasattr(frame, "to_frame") else frame
        check_size("data", *frame.shape)
        data = pd.DataFrame(
            {
                column.name: column.to_numpy() if column.dtype.is_numeric() else column.to_list()
                for column in frame
            }
        )
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        return tidy(_from_array(as_real("data", data)), None)
    check_size("data", *data.shape)
    if data.index.nlevels > 1:
        data = data.reset_index()
    # A table from read_table has had its time taken out, and what is left was chosen to stay.
    settled = data.attrs.get("time_columns")
    names = [str(name) for name in data.columns]
    cells = data.set_axis(names, axis=1).set_axis(range(1, len(data) + 1))
    table = tidy(
        cells,
        data.index,
        columns=names if settled is not None and len(set(names)) == len(names) else None,
    )
    if settled:
        table.attrs["time_columns"] = list(settled)
    return table


def _load_array(file: Path) -> np.ndarray:
    try:
        return as_real("the array", np.load(file, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # the header's parser raises many kinds
        raise TableError(f"is not a whole npy file of real numbers ({error})") from error


def _from_array(array: Any) -> pd.DataFrame:
    if np.ndim(array) not in (1, 2):
        raise TableError(f"the array must be of shape (rows, variables), not {np.shape(array)}")
    array = array[:, None] if array.ndim == 1 else array
    check_size("the array", *array.shape)
    return pd.DataFrame(
        np.array(array, float), index=range(1, len(array) + 1), columns=[""] * array.shape[1]
    )


def _workbook_rows(file: Path, sheet: str | None) -> Iterator[Row]:
    open_archive(file).close()
    try:
        with pd.ExcelFile(file, engine="openpyxl") as book:
            used = [
                name
                for name in book.sheet_names
                if any(
                    any(re.fullmatch(r"[-+\d.,e]+", str(cell)) for cell in row)
                    for row in book.book[name].iter_rows(max_row=200, values_only=True)
                )
            ]
            if sheet is not None and sheet not in book.sheet_names:
                raise TableError(f"has no sheet {sheet!r}, only {listed(book.sheet_names)}")
            if sheet is None and len(used) > 1:
                warn(
                    f"of the sheets {listed(used)} the first is read; choose with sheet= (--sheet)"
                )
            page = book.book[sheet or (used or book.sheet_names)[0]]
            page.reset_dimensions()  # writers often state them wrongly
            rows = []
            for row in page.iter_rows(values_only=True):
                cells = [
                    "" if cell is None else cell.strip() if isinstance(cell, str) else cell
                    for cell in row
                ]
                while cells and cells[-1] == "":
                    cells.pop()
                rows.append(cells)
                check_size("the sheet", len(rows), max(len(cells) - 1, 0))
    except TableError:
        raise
    except Exception as error:  # the XML and zip readers raise many kinds
        raise TableError(f"cannot be read as an xlsx workbook ({error})") from error
    width = max(map(len, rows), default=0)
    return ((number, cells + [""] * (width - len(cells))) for number, cells in enumerate(rows, 1))


_old = as_table


def as_table(data, by=None):  # TEMP
    if by is None:
        return _old(data)
    by = [by] if isinstance(by, str) else by
    t = data.set_index([*by, data.groupby(by).cumcount().rename("step")]).astype(float)
    t.attrs = {"time_columns": [], "by": by}
    return t
