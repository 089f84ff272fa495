"""The cells of a text file or a workbook, before it is known which of them are the table."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from dglasso_jax.io.reader.frame import Column

# Its number in the file, and its cells. Those of a workbook may be numbers as well as text.
Row = tuple[int, list[Any]]


class Bulk(NamedTuple):
    """The middle of a long file, which is all data and has been parsed by column."""

    after: int  # it follows this many of the other rows
    rows: Int[np.ndarray, " rows"]
    columns: list[Column]


class Cells(NamedTuple):
    lines: list[Row]  # blank ones are left out
    bulk: Bulk | None = None
    sep: str | None = None


def filled(cells: list[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]
