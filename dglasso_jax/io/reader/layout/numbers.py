"""Columns as floats: missing-value markers, decimal commas and thousands separators."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from dglasso_jax.io.errors import TableError
from dglasso_jax.io.reader.frame import Column, Frame
from dglasso_jax.io.reader.spelling import GROUPERS, MISSING, NULLS, NUMBER, QUANTITY, is_missing

# A column's first cells with a mark settle what that mark is.
VOTES = 100


class Numbers(NamedTuple):
    values: Float[np.ndarray, " rows"]
    # The positions of the cells that are neither a number nor missing.
    unread: Int[np.ndarray, " cells"]


def _matches(text: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.fill_null(pc.match_substring_regex(text, f"^(?:{pattern})$", ignore_case=True), False)


def _has_mark(text: pa.ChunkedArray) -> bool:
    """Whether any cell may hold a point or a comma, judged from the bytes of them all."""
    contents = (bytes(chunk.buffers()[2] or b"") for chunk in text.chunks)
    return any(b"." in content or b"," in content for content in contents)


def _legible(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, np.ndarray, np.ndarray]:
    """Enough cells to vote, and which are numbers with a decimal point, and with a comma."""
    for cells in (text[: 20 * VOTES], text):  # the first are nearly always enough
        point, comma = (_matches(cells, NUMBER[mark].pattern).to_numpy() for mark in ".,")
        if (point ^ comma).sum() >= VOTES or not (point | comma).any() or not _has_mark(text):
            break
    return cells, point, comma


def decimal_mark(frame: Frame) -> str:
    """The decimal mark that the text cells use."""
    votes, plain = {".": 0, ",": 0}, False
    doubtful: dict[str, Any] = {}
    for name, column in frame.columns.items():
        if column.text is None:
            continue
        text, point, comma = _legible(column.text)
        votes["."] += min(int((point & ~comma).sum()), VOTES)
        votes[","] += min(int((comma & ~point).sum()), VOTES)
        has = {
            mark: pc.fill_null(pc.match_substring(text, mark), False).to_numpy() for mark in ".,"
        }
        plain |= bool((point & ~has["."] & ~has[","]).any())
        for mark in ".,":
            for at in np.flatnonzero(point & comma & has[mark])[:1]:
                doubtful.setdefault(mark, (frame.rows[at], name, text[at].as_py()))
    if any(votes.values()) or not doubtful:
        return max(votes, key=lambda mark: votes[mark])
    # With semicolons a comma is the decimal mark by custom, and a point may group thousands.
    if "," in doubtful and frame.sep == ";":
        return ","
    if "," in doubtful or (frame.sep == ";" and plain):
        row, name, cell = doubtful.get(",") or doubtful["."]
        raise TableError(
            f"row {row}, column {name!r}: {cell!r} could be a decimal or a number in the "
            "thousands; say which mark is the decimal one with decimal= (--decimal)"
        )
    return "."


def _spread(numbers: pa.Array, where: pa.Array) -> np.ndarray:
    """`numbers` as floats in the cells that `where` marks, and NaN in the others.

    pyarrow's `if_else` would be shorter, but in version 18 it garbles a slice of a text array.
    """
    values = np.full(len(where), np.nan)
    floats = pc.cast(numbers, pa.float64()).to_numpy(zero_copy_only=False)
    values[where.to_numpy(zero_copy_only=False)] = floats
    return values


def _plain_numbers(text: pa.Array) -> np.ndarray:
    present = pc.invert(pc.is_in(text, pa.array(NULLS)))
    return _spread(text.filter(present), present)


def _parse(text: pa.Array, decimal: str, markers: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and which cells are neither a number nor missing."""
    if decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            _plain_numbers(text[:1])  # a column of text fails here, before it costs anything
            return _plain_numbers(text), np.zeros(len(text), bool)
    absent = pc.or_(pc.is_in(text, pa.array(markers, pa.string())), pc.is_null(text))
    absent = pc.or_(absent, _matches(text, MISSING.pattern))
    readable = pc.and_not(_matches(text, NUMBER[decimal].pattern), absent)
    plain = text.filter(readable)
    plain = pc.replace_substring_regex(plain, f"[{GROUPERS}{'.,'.replace(decimal, '')})]", "")
    plain = pc.replace_substring_regex(plain, "^(.*)-$", r"-\1")
    for mark, usual in ((decimal, "."), ("\u2212", "-"), ("(", "-")):
        plain = pc.replace_substring(plain, mark, usual)
    unread = pc.invert(pc.or_(readable, absent)).to_numpy(zero_copy_only=False)
    return _spread(plain, readable), unread


def without_unit(column: Column, markers: list[str]) -> tuple[Column, str] | None:
    """The column's bare numbers and their unit, if every one of them has the same."""
    cells = ["" if cell in markers or is_missing(cell) else cell for cell in column.texts()]
    parts = [QUANTITY.fullmatch(cell) for cell in cells]
    units = {part and part[1] + part[3] for part, cell in zip(parts, cells, strict=True) if cell}
    if len(units) != 1 or not (unit := units.pop()):
        return None
    return Column.of([part[2] if part else "" for part in parts]), unit


def to_numbers(column: Column, decimal: str, markers: list[str], dated: bool) -> Numbers:
    if dated:
        return Numbers(np.broadcast_to(np.nan, column.size), np.flatnonzero(~column.is_empty()))
    values = np.full(column.size, np.nan) if column.typed is None else column.typed.copy()
    unread, first = np.zeros(column.size, bool), 0
    for chunk in [] if column.text is None else column.text.chunks:
        part, first = slice(first, first + len(chunk)), first + len(chunk)
        if chunk.null_count < len(chunk):
            parsed, unread[part] = _parse(chunk, decimal, markers)
            is_typed = chunk.is_null().to_numpy(zero_copy_only=False)
            values[part] = np.where(is_typed, values[part], parsed)
    for marker in markers:
        with contextlib.suppress(ValueError):
            values[values == float(marker.replace(",", ".").replace("\u2212", "-"))] = np.nan
    return Numbers(values, np.flatnonzero(unread | np.isinf(values)))
