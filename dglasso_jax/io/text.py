"""From the bytes of a text file to rows of cells: the encoding and the separator."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator

import charset_normalizer

from dglasso_jax.io.cells import is_value
from dglasso_jax.io.errors import TableError, warn

Row = tuple[int, list[str]]  # its number in the file, and its cells

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SEPARATORS = ("\t", ";", ",", "|", " ")
SAMPLE_ROWS = 200
ENCODING_OPTION = "encoding= (--encoding)"


def decode(raw: bytes, encoding: str | None) -> str:
    """The text, in the encoding that is given, marked or detected."""
    chosen = encoding or _detect(raw)
    try:
        text = raw.decode(chosen).lstrip("\ufeff").rstrip("\x1a")
    except (UnicodeError, LookupError) as error:
        raise TableError(f"cannot be read as {chosen} ({error}); set {ENCODING_OPTION}") from None
    if "\0" in text:
        raise TableError("is not a text table; save it as CSV, xlsx or npy")
    return text


def _detect(raw: bytes) -> str:
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every second byte.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > min(len(raw), 4096) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeError:
        return "latin-1" if b"\0" in raw else _code_page(raw)
    return "utf-8"


def _code_page(raw: bytes) -> str:
    lines = (line for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(lines, SAMPLE_ROWS))
    # A header is too short for the detector to tell the Latin code pages apart. Western text has
    # its accents among plain letters; other scripts, read as Western, come in unbroken runs.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample)
    best = None if western else charset_normalizer.from_bytes(sample).best()
    encoding = best.encoding if best and not best.encoding.startswith("utf") else "cp1252"
    shown = sample.splitlines()[0].decode(encoding, "replace")[:60]
    warn(
        f"the file is not UTF-8; as {encoding} it reads {shown!r}; if that is wrong, set "
        f"{ENCODING_OPTION}"
    )
    return encoding


def split(text: str, sep: str | None) -> tuple[Iterator[Row], str]:
    """The rows of `text`, and their separator. A space stands for any run of white space."""
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):  # Excel's convention
        sep, text = sep or declared[1], text[declared.end() :]
    if sep is None:
        sep = max(SEPARATORS, key=lambda candidate: _fitness(text[: 2**20], candidate))
    if len(sep) != 1 or sep in '"\r\n':
        raise TableError(f"sep= (--sep) must be one character that can part cells, not {sep!r}")
    return _rows(text, sep), sep


def _rows(text: str, sep: str) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if sep == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    latest = [""]

    def remembered(line: str) -> str:
        latest[0] = line
        return line

    reader = csv.reader(map(remembered, lines), delimiter=sep, skipinitialspace=True)
    try:
        for cells in reader:
            # A line of spaces is blank, while a quoted empty cell is a missing value.
            blank = len(cells) == 1 and not latest[0].strip()
            yield reader.line_num, [] if blank else [cell.strip() for cell in cells]
    except csv.Error as error:
        raise TableError(
            f"row {reader.line_num} cannot be split ({error}); check its quotes"
        ) from None


def _fitness(text: str, sep: str) -> tuple[float, bool]:
    """The share of the cells that `sep` makes into values, and whether it splits anything."""
    try:
        rows = [cells for _, cells in itertools.islice(_rows(text, sep), SAMPLE_ROWS) if any(cells)]
    except TableError:
        return 0, False
    rows = [cells[:50] for cells in rows[len(rows) // 2 :]]  # well below any title
    shares = [sum(map(is_value, cells)) / len(cells) for cells in rows]
    splits = 2 * sum(len(cells) > 1 for cells in rows) > len(rows)
    # One long cell can pass for a date, so a separator that does split gets the benefit.
    return sum(shares) / max(len(rows), 1) * (1 if splits else 0.3), splits
