"""Text as times, in any usual spelling. A spelling with two readings returns both."""

import datetime
import re
import warnings
from collections.abc import Iterator

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from dglasso_jax.io.cells import TIME_LIKE, is_missing
from dglasso_jax.io.errors import TableError

OFFSET = r"(?<=:\d\d)(\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%Y/%m/%d", "%d/%b/%y", "%d/%b/%Y")
MONTHS = ("%m/%Y", "%Y/%m", "%b/%y", "%b/%Y", "%b %y", "%b %Y", "%B %Y", "%Y/%b", "%Y %b", "%YM%m")


def holds_times(column: pd.Series) -> bool:
    """Whether most of the cells that are not empty are times."""
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    cells = [str(cell).strip() for cell in column.iloc[:200]]
    cells = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(bool(TIME_LIKE.fullmatch(cell)) for cell in cells) > len(cells)


def readings(column: pd.Series, name: str, dayfirst: bool | None) -> list[pd.Index]:
    """Every distinct way to read the whole column. The index holds the rows' numbers."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype == object and all(isinstance(cell, datetime.date) for cell in column):
        column = column.map(lambda cell: cell.isoformat())
    texts = column if column.dtype.kind in "Mm" else column.map(lambda cell: str(cell).strip())
    absent = texts.isna() if column.dtype.kind in "Mm" else texts.map(is_missing)
    if absent.any():
        raise TableError(
            f"row {absent.idxmax()}, column {name!r}: the time is missing; fill it in or delete "
            "the row"
        )
    if column.dtype.kind in "Mm":
        return [pd.Index(column)]

    found: list[pd.Index] = []
    fewest = pd.Series(True, texts.index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on the formats that turn out wrong
        for parsed in _attempts(texts, dayfirst):
            if parsed.isna().sum() < fewest.sum():
                fewest = parsed.isna()
            if not parsed.isna().any() and not any(
                pd.Index(parsed).equals(known) for known in found
            ):
                found.append(pd.Index(parsed))
    if not found:
        row = fewest.idxmax()
        raise TableError(
            f"row {row}, column {name!r}: {texts[row]!r} is not a time, or is not spelt like the "
            "others; write the times as 2024-01-31 or 2024-01-31 13:45"
        )
    return found


def _attempts(texts: pd.Series, dayfirst: bool | None) -> Iterator[pd.Series]:
    first = texts.iloc[0]
    if re.fullmatch(r"\d+:\d\d[\d:.]*( ?[ap]m)?", first, re.IGNORECASE):
        yield time_of_day(texts)
        return
    quarters = texts.str.replace(r"(?i)^q([1-4])[-/ ](\d{4})$", r"\2Q\1", regex=True).str.extract(
        r"(?i)^(\d{4})[-/ :]?q([1-4])$"
    )
    if quarters.notna().any(axis=None):
        months = (3 * quarters[1].astype(float) - 2).map("{:.0f}".format)
        yield pd.to_datetime(quarters[0] + "/" + months, format="%Y/%m", errors="coerce")
        return
    if re.fullmatch(r"\d{4}-?W\d\d", first):
        yield pd.to_datetime(texts.str.replace("-", "") + "1", format="%GW%V%u", errors="coerce")
        return
    if re.search(OFFSET, first):
        # Hourly data are regular in UTC; daily data that cross a change of clocks, in local time.
        local = texts.str.replace(OFFSET, r"\1", regex=True)
        universal = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        daily = local.str[-8:].nunique() == 1
        yield from (
            [universal] if universal.notna().all() and not daily else _attempts(local, dayfirst)
        )
        return
    iso = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
    if re.match(r"\d{4}", first):
        yield iso
        if iso.notna().all():
            return

    slashed = texts.str.replace(
        r"(?<=\w)[-.](?=\w)(?=[^:]*(?: |$))(?!\d+$(?<=:\d\d\.\d{3}))", "/", regex=True
    )
    slashed = slashed.str.replace(r"(:\d\d)/", r"\1.", regex=True)
    formats = [day + clock for day in DAYS for clock in CLOCKS] + list(MONTHS)
    guesses = {
        guess_datetime_format(text, dayfirst=order)
        for text in slashed.iloc[[0, -1, len(texts) // 2]]
        for order in (False, True)
    }
    formats += sorted(guess for guess in guesses if guess and not guess.startswith("%Y/%d"))
    if dayfirst is None and re.match(r"\d\d?\.\d\d?\.\d", first):
        dayfirst = True  # nobody writes the month first with points
    barred = {True: "%m/%d", False: "%d/%m"}.get(dayfirst, "none")  # type: ignore[arg-type]
    for spelling in dict.fromkeys(formats):
        if not spelling.startswith(barred) and _fits(slashed.iloc[0], spelling):
            parsed = pd.to_datetime(slashed, format=spelling, errors="coerce")
            if " %H" in spelling or " %I" in spelling:  # midnight is often left off
                parsed = parsed.fillna(
                    pd.to_datetime(slashed, format=spelling.split(" ")[0], errors="coerce")
                )
            yield parsed
    if texts.str.contains(r"[A-Za-z]{3}.*\d{4}", regex=True).all():  # a named month has one reading
        yield pd.to_datetime(texts, format="mixed", utc=True, errors="coerce").dt.tz_localize(None)


def _fits(text: str, spelling: str) -> bool:
    for part in {spelling, spelling.split(" ")[0]}:
        try:
            datetime.datetime.strptime(text, part)
        except (ValueError, re.error):
            continue
        return "%z" not in spelling.lower()
    return False


def time_of_day(texts: pd.Series) -> pd.Series:
    """Cells such as `13:45`, `1:45:00 PM` or `120:00:00` as durations; NaT where that fails."""
    parts = texts.astype(str).str.extract(
        r"(?i)^(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))? ?([ap]m)?$"
    )
    hours, half = parts[0].astype(float), parts[3].fillna("").astype(str).str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm"))
    seconds = 3600 * hours + 60 * parts[1].astype(float) + parts[2].astype(float).fillna(0)
    return pd.to_timedelta(seconds.round(6), unit="s")
