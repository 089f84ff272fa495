"""The parts of a date as columns of numbers: their names and their ranges."""

import re

import numpy as np
import pandas as pd

from dglasso_jax.io.reader.frame import Values

# Each part's names, and its range.
PARTS = {
    "year": ("year|yr|yyyy|yy|jahr|ann[eé]e|a[nñ]o", 0, 9999),
    "quarter": ("quarter|qtr|quartal", 1, 4),
    "month": ("month|mon|mo|mm|monat|mois|mes", 1, 12),
    "week": ("week|wk", 1, 53),
    "day": ("day|dd|dy|doy|tag|jour|d[ií]a", 1, 366),
    "hour": ("hour|hr|hh", 0, 24),
    "minute": ("minute|min|mm|mn", 0, 59),
    "second": ("second|sec|ss", 0, 60),
}
ALWAYS_TIME = re.compile(r"date|datum|fecha|date[ _]?time|time[ _]?stamp", re.IGNORECASE)


def is_whole(values: Values) -> bool:
    def holds(part: Values) -> bool:
        return bool(np.isfinite(part).any() and not (part > np.floor(part)).any())

    # The first values nearly always settle it.
    return holds(values[: np.isfinite(values).argmax() + 100]) and holds(values)


def is_named(part: str, name: str) -> bool:
    return bool(re.fullmatch(PARTS[part][0], name.strip().lstrip("#"), re.IGNORECASE))


def named_parts(names: list[str]) -> dict[str, str]:
    """The column for each part of a date, by name. A first `mm` is a month, a second a minute."""
    parts: dict[str, str] = {}
    for part in PARTS:
        if found := [name for name in names if name not in parts.values() and is_named(part, name)]:
            parts[part] = found[0]
    for finer, coarser in (("hour", "day"), ("minute", "hour"), ("second", "minute")):
        if coarser not in parts:  # "min" without "hour" is a minimum
            parts.pop(finer, None)
    return parts


def in_range(part: str, values: Values) -> np.ndarray:
    return (values >= PARTS[part][1]) & (values <= PARTS[part][2])


def as_dates(values: Values) -> pd.Index | None:
    """Whole numbers such as 20240131 or 202401 as dates, if they all are."""
    for spelling, low, high in (("%Y%m%d", 15000101, 22000101), ("%Y%m", 150001, 220001)):
        if ((values >= low) & (values <= high)).all() and is_whole(values):
            parsed = pd.to_datetime(
                values.astype(np.int64).astype(str), format=spelling, errors="coerce"
            )
            if not parsed.hasnans:
                return parsed
    return None
