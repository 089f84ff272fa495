"""From an xlsx, xlsb, xls or ods workbook to its cells."""

import datetime
import re
import zipfile
from typing import IO, Any

import pyarrow as pa
from python_calamine import CalamineWorkbook

from dglasso_jax._support.checks import MAX_VARIABLES, check_size
from dglasso_jax.io.errors import TableError, listed, warn
from dglasso_jax.io.reader.formats.cells import Cells
from dglasso_jax.io.reader.formats.source import CHUNK, rewound
from dglasso_jax.io.reader.formats.text import SPARE_COLUMNS
from dglasso_jax.io.reader.settings import option

MAX_CELLS = 20_000_000
SHEET = re.compile(r"xl/worksheets/[^/]*\.xml")
CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>/]*>')


def workbook_cells(file: pa.NativeFile, sheet: str | None, transpose: bool) -> Cells:
    try:
        _check_extents(file)
        book = CalamineWorkbook.from_filelike(rewound(file))
        page = book.get_sheet_by_name(_sheet_name(book, sheet))
        if page.width > MAX_VARIABLES + SPARE_COLUMNS and not transpose:
            check_size("the sheet", page.height, page.width)
        rows = page.to_python(skip_empty_area=False)
    except (ValueError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic of the parser is no Exception
        raise TableError(
            f"cannot be read as a workbook ({' '.join(str(error).split())})"
        ) from error
    return Cells([(number, list(map(_plain, row))) for number, row in enumerate(rows, 1) if row])


def _cells_spanned(sheet: IO[bytes]) -> int:
    letters, height = {b"A"}, 1
    while chunk := sheet.read(CHUNK):
        places = CELL.findall(chunk)
        letters.update(column for column, _ in places)
        height = max([height, *(int(row) for _, row in places[-1:])])
    last = max(letters, key=lambda column: (len(column), column))
    return height * sum((letter - 64) * 26**power for power, letter in enumerate(reversed(last)))


def _check_extents(file: pa.NativeFile) -> None:
    """The parser lays a sheet out in full, so one stray cell far away would fill the memory."""
    if not zipfile.is_zipfile(rewound(file)):
        return
    archive = zipfile.ZipFile(rewound(file))
    for name in filter(SHEET.match, archive.namelist()):
        with archive.open(name) as sheet:
            if (count := _cells_spanned(sheet)) > MAX_CELLS:
                raise TableError(
                    f"a sheet spans {count:,} cells; the limit is {MAX_CELLS:,}, so save it as CSV"
                )


def _holds_numbers(page: Any) -> bool:
    cells = (cell for row in page.to_python(nrows=200) for cell in row)
    return any(re.fullmatch(r"[-+\d.,e]+", str(cell)) for cell in cells)


def _sheet_name(book: Any, sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in book.sheet_names:
            raise TableError(f"has no sheet {sheet!r}, only {listed(book.sheet_names)}")
        return sheet
    used = [name for name in book.sheet_names if _holds_numbers(book.get_sheet_by_name(name))]
    if len(used) > 1:
        warn(f"of the sheets {listed(used)} the first is read; choose with {option('sheet')}")
    return (used or book.sheet_names)[0]


def _plain(cell: Any) -> Any:
    """A number, or text. Times become text, to be read as they are in a text file."""
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() and abs(cell) < 2**53 else cell
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return cell if isinstance(cell, int) else str(cell).strip()
