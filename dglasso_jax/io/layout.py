"""Finding the table among a file's rows: titles, the header, the data and any footnotes."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import pandas as pd

from dglasso_jax._checks import check_size
from dglasso_jax.io.cells import is_missing, is_number, is_value
from dglasso_jax.io.errors import TableError, warn

Row = tuple[int, list[Any]]  # a workbook's cells may be numbers or times as well as text

HEADER_OPTION = "header= (--header) to the header's row, or to 0 if there is none"


def lay_out(rows: Iterable[Row], header: int | None, marker: str | None) -> pd.DataFrame:
    """The cells under their names, indexed by their row in the file. An absent name is empty."""
    lines: list[Row] = []
    for number, cells in rows:
        check_size("the table", len(lines), max(len(cells) - 1, 0))  # one column may be time
        if cells:
            lines.append((number, cells))
    while lines and not _filled(lines[-1][1]) and lines[-1][1] != [""]:
        lines.pop()

    def is_data(cells: list[Any]) -> bool:
        texts = [str(cell) for cell in _filled(cells)]
        values = sum(
            not isinstance(cell, str) or cell == marker or is_value(cell) for cell in _filled(cells)
        )
        return values > 0 and 2 * values >= len(texts)

    data = [position for position, (_, cells) in enumerate(lines[:1000]) if is_data(cells)]
    if not data:
        raise TableError("holds no rows of numbers; if it should, set sep= (--sep)")
    width = Counter(len(lines[position][1]) for position in data).most_common(1)[0][0]
    names, first = _header(lines, data, width, header)
    body = lines[first:]
    while width > 1 and body and not is_data(body[-1][1]) and len(_filled(body[-1][1])) <= 1:
        number, cells = body.pop()
        if _filled(cells):
            warn(f"row {number} is taken for a footnote and left out: {_filled(cells)[0][:60]!r}")
    return _frame(names, body, width)


def _filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def _header(
    lines: list[Row], data: list[int], width: int, header: int | None
) -> tuple[list[Any] | None, int]:
    """The header's cells, if there is one, and the position of the first row of data."""
    if header:
        position = next((i for i, (number, _) in enumerate(lines) if number == header), None)
        if position is None:
            raise TableError(f"row {header} is empty or past the end; set {HEADER_OPTION}")
        return lines[position][1], next((i for i in data if i > position), len(lines))
    if header == 0:
        return None, data[0]

    # A title can hold a date or a number too, but it is narrower than the header below it.
    used = max(len(_filled(lines[position][1])) for position in data)
    wide = [
        i
        for i, (_, cells) in enumerate(lines[:1000])
        if len(_filled(cells)) >= max(used - 1, min(used, 2))
    ]
    full = next(
        (i for i in wide if i in data and len(_filled(lines[i][1])) >= min(used, 3)), data[0]
    )
    above = [i for i in wide if i < full and i not in data]
    if not above:
        first = next(
            i
            for i in data
            if i == full or (len(lines[i][1]) == width and not _is_label(lines[i][1]))
        )
        if _is_numbered_header(lines[first], [lines[i][1] for i in data if i > first]):
            return lines[first][1], first + 1
        texts = [i for i in range(first) if _filled(lines[i][1])]
        if texts and _is_partial_header(lines[texts[-1]][1], used):
            return lines[texts[-1]][1], texts[-1] + 1
        return None, first

    number, cells = lines[above[-1]]
    if len(above) > 1 and used > 1:
        earlier, other = lines[above[-2]]
        comment = str(other[0]).startswith("#")
        if (
            earlier == number - 1
            and len(other) == len(cells)
            and len(_filled(other)) >= len(_filled(cells))
            and not comment
        ):
            raise TableError(
                f"rows {earlier} and {number} could each be the header; set {HEADER_OPTION}"
            )
    if used == 1 and len(above) > 1:
        warn(
            f"row {number}, {cells[0]!r}, is taken for the header; if it is not, set "
            f"{HEADER_OPTION}"
        )
    return cells, above[-1] + 1


def _is_label(cells: list[Any]) -> bool:
    """Whether the row is a caption and its value, such as `Exported:, 2024-05-01`."""
    return isinstance(cells[0], str) and not is_value(cells[0]) and len(_filled(cells)) <= 2


def _is_partial_header(cells: list[Any], used: int) -> bool:
    """Whether a row with few names is a header all the same: a title would start in column one."""
    return (len(cells) >= used and (cells[0] == "" or len(_filled(cells)) > 1)) or (
        len(cells) == 1 and used == 2 and " " not in str(cells[0])
    )


def _is_numbered_header(row: Row, below: list[list[Any]]) -> bool:
    """Whether a first row that could be data is a header, such as `0,1,2` or `date,101,102`."""
    number, cells = row
    texts = [str(cell) for cell in cells]
    numeric = [j for j, text in enumerate(texts) if is_number(text)]
    if not below or not all(re.fullmatch(r"[0-9]{1,18}([.,]0)?", texts[j]) for j in numeric):
        return False
    labels = [int(re.split("[.,]", texts[j])[0]) for j in numeric]
    if (
        not labels
        or len(set(labels)) < len(labels)
        or any(is_value(text) and not is_missing(text) and not is_number(text) for text in texts)
    ):
        return False
    under = [
        [str(cells[j]) for cells in below if j < len(cells) and is_number(str(cells[j]))]
        for j in numeric
    ]
    decimals = [
        2 * sum(not text.lstrip("-+").isdigit() for text in column) > len(column)
        for column in under
    ]
    counted = labels[0] in (0, 1) and labels == list(range(labels[0], labels[0] + len(labels)))
    if not is_value(texts[0]) or (texts[0] == "" and counted):
        return True
    if counted and any(decimals) and (len(labels) > 1 or labels == [0]):
        return True
    if (counted and len(labels) > 2) or (
        all(decimals) and len(labels) > 1 and all(texts[j].isdigit() for j in numeric)
    ):
        raise TableError(f"row {number} could be a header or data; set {HEADER_OPTION}")
    return False


def _frame(header: list[Any] | None, body: list[Row], width: int) -> pd.DataFrame:
    if not body:
        raise TableError("has a header but no rows of data")
    names = [] if header is None else [str(cell) for cell in header]
    if (names and names[0].startswith("# ")) or (names[:1] == ["#"] and len(names) > width):
        names[0] = names[0][1:].strip()  # as numpy.savetxt writes it
        names = names[1:] if len(names) > width else names
    while names and not names[-1]:
        names.pop()
    used = max(
        (
            max((j + 1 for j, cell in enumerate(cells) if cell != ""), default=0)
            for _, cells in body[:1000]
        )
    )
    unnamed_first = header is not None and len(header) == width - 1 and used == width
    if unnamed_first:
        names = ["", *names]  # as R writes its row names
    size = max(len(names), min(used, width)) if names else width
    for number, cells in body:
        if (
            _filled(cells[size:])
            or (len(cells) < min(size, width) and _filled(cells))
            or (_filled(cells) and len(cells) < len(names))
        ):
            raise TableError(
                f"row {number} has {len(cells)} cells, but the table has {size} columns; "
                "mend the row, or set sep= (--sep)"
            )
    padded = [cells[:size] + [""] * (size - len(cells)) for _, cells in body]
    frame = pd.DataFrame(padded, index=[number for number, _ in body], dtype=object)
    names += [""] * (size - len(names))
    keep = [j for j in range(size) if names[j] or (frame[j] != "").any()]
    frame = frame[keep].set_axis([names[j] for j in keep], axis=1)
    frame.attrs["unnamed_first"] = unnamed_first
    return frame
