"""Cells as numbers: missing-value markers, decimal commas and thousands separators."""

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from dglasso_jax.io.errors import TableError

MISSING = re.compile(
    r"|n/?a|n\.a\.|#n/?a|#nv|-?nan|<na>|nat|null|none|--?|[\u2013\u2014?]|\.\.?", re.I
)
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"\d+:\d\d[\d:.,]*(\ ?[ap]m)?"
# Enough to tell a row of data from a header. The parser of times has the last word.
TIME_LIKE = re.compile(
    rf"""
    ([a-z]{{3,9}},?\ )?                                              # Monday,
    ( \d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}                                # 31/01/2024
    | (\d\d?\w{{0,2}}\.?[-/\ ]?)?{MONTH}\.?,?[-/\ ]?\d{{1,4}}(\w\w)?(,?\ \d{{4}})?  # Jan 31, 2024
    | \d{{4}}[-/\ ]{MONTH}([-/\ ]\d\d?)?                               # 2024-Jan-31
    ) ([T,\ ]+{CLOCK}\ ?(z|utc|gmt|[-+][\d:]+)?)?
    | \d{{4}}[-/\ :]?(q[1-4]|m\d\d?|w\d\d) | q[1-4][-/\ ]\d{{4}}         # 2024Q1
    | \d{{4}}[-/]\d\d? | \d\d?[-/]\d{{4}} | \d{{8}}T\d{{4,6}}Z? | {CLOCK}
    """,
    re.IGNORECASE | re.VERBOSE,
)
GROUPERS = " \u00a0\u202f'\u2019"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{GROUPERS}{',' if decimal == '.' else '.'}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    return rf"[-+\u2212]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+\u2212]?[0-9]+)?"


NUMBER = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}


def is_missing(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or bool(TIME_LIKE.fullmatch(cell))


def decimal_mark(cells: pd.DataFrame, sep: str | None) -> str:
    """The decimal mark that the text cells use. The index holds the rows' numbers."""
    votes, doubtful, plain = {".": 0, ",": 0}, None, False
    for name, column in cells.items():
        marked = 0
        for row, cell in column.items():
            if not isinstance(cell, str):
                continue
            if "," not in cell and "." not in cell:
                plain = plain or cell.isdigit()
                continue
            readings = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
            if len(readings) == 1:
                votes[readings[0]] += 1
                if (marked := marked + 1) >= 100:
                    break
            elif readings and (doubtful is None or ("," in cell and "," not in doubtful[2])):
                doubtful = row, name, cell
    if any(votes.values()) or doubtful is None:
        return max(votes, key=lambda mark: votes[mark])
    row, name, cell = doubtful
    # With semicolons a comma is the decimal mark by custom, and a point may group thousands.
    if "," in cell and sep == ";":
        return ","
    if "," in cell or (sep == ";" and plain):
        raise TableError(
            f"row {row}, column {name!r}: {cell!r} could be a decimal or a number in the "
            "thousands; say which mark is the decimal one with decimal= (--decimal)"
        )
    return "."


def to_numbers(column: pd.Series, decimal: str, marker: str | None) -> tuple[pd.Series, pd.Series]:
    """The column as floats, and the cells that are neither a number nor missing."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        values, unread = (
            column.to_numpy(float, na_value=np.nan, copy=True),
            np.zeros(len(column), bool),
        )
    else:
        read = _reader(decimal, marker)
        parsed = [read(cell) for cell in column.to_numpy(object)]
        values, unread = (
            np.array(parsed, float),
            np.array([value is None for value in parsed], bool),
        )
    if (
        marker is not None
        and (sentinel := _reader(".", None)(marker.replace(",", "."))) is not None
    ):
        values[values == sentinel] = np.nan
    return pd.Series(values, column.index), column[unread | np.isinf(values)]


def _reader(decimal: str, marker: str | None) -> Callable[[object], float | None]:
    plain = str.maketrans(
        {decimal: ".", "\u2212": "-"} | dict.fromkeys(GROUPERS + ".,".replace(decimal, ""))
    )

    def read(cell: object) -> float | None:
        if isinstance(cell, str):
            cell = cell.strip()
            if cell == marker or is_missing(cell):
                return np.nan
            return float(cell.translate(plain)) if NUMBER[decimal].fullmatch(cell) else None
        if cell is None or cell is pd.NA or cell is pd.NaT:
            return np.nan
        return float(cell) if isinstance(cell, Real | Decimal) else None

    return read
