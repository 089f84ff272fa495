"""How numbers, times and missing values are spelt."""

import re

MISSING = re.compile(
    "|n/?a|n\\.a\\.|#n/?a|#nv|-?nan|<na>|nat|null|none|--?|[\u2013\u2014\u2026?:]|\\.{1,3}", re.I
)
# The commonest of those, which pyarrow can look for quickly.
NULLS = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL", "None"]
MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"\d+:\d\d[\d:.,]*(\ ?[ap]m)?"
ZONE = r"\ ?(z|(utc|gmt)?[-+][\d:]+|[a-z]{3,5})?(\ ?\[?[a-z]+/[a-z_/]+\]?)?"
# Enough to tell a row of data from a header. The parser of times has the last word.
TIME_LIKE = re.compile(
    rf"""
    ([a-z]{{3,9}},?\ )?                                              # Monday,
    ( \d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}                                # 31/01/2024
    | (\d\d?\w{{0,2}}\.?[-/\ ]?)?{MONTH}\.?,?[-/\ ]?\d{{1,4}}(\w\w)?(,?\ \d{{4}})?  # Jan 31, 2024
    | \d{{4}}[-/\ ]{MONTH}([-/\ ]\d\d?)?                               # 2024-Jan-31
    ) ([T,\ ]+{CLOCK}({ZONE})?)?
    | \d{{4}}[-/\ :]?(q[1-4]|m\d\d?|w\d\d) | q[1-4][-/\ ]\d{{4}}         # 2024Q1
    | \d{{4}}[-/]\d\d? | \d\d?[-/]\d{{4}} | \d{{8}}T\d{{4,6}}Z? | {CLOCK}
    """,
    re.IGNORECASE | re.VERBOSE,
)
SIGN = "[-+\u2212]?"
GROUPERS = " \u00a0\u202f'\u2019"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{GROUPERS}{',' if decimal == '.' else '.'}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+"
    size = rf"(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE]{SIGN}[0-9]+)?"
    # Accountants put a negative number in brackets, or its sign after it.
    return rf"{SIGN}{size}|\( ?{size} ?\)|{size}-"


NUMBER = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}
# (000) is a unit, and no negative zero.
ANY_NUMBER = re.compile(rf"(?!\(['\u2019]?000\))(?:{_pattern('.')}|{_pattern(',')})")
# A number between the two parts of its unit, as in 20.1 ms, 12% or $3.
QUANTITY = re.compile(
    r"([$\u20ac\u00a3]?) ?(-?\d[\d.,]*) ?"
    r"([%$\u20ac\u00a3]|\u00b0?[^\W\d_]{0,4}(?:/[a-zA-Z]{1,3}\d?)?)"
)


def is_missing(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(ANY_NUMBER.fullmatch(cell))


def is_quantity(cell: str) -> bool:
    return bool((parts := QUANTITY.fullmatch(cell)) and is_number(parts[2]))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or bool(TIME_LIKE.fullmatch(cell))
