"""From named cells to a table of floats on a regular time index."""

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from dglasso_jax.io import timeline
from dglasso_jax.io.cells import decimal_mark, to_numbers
from dglasso_jax.io.errors import TableError, listed, warn

SENTINELS = (-99999, -9999, -999.9, -999, -99.99, 999, 9999, 99999)

Names = str | Sequence[str] | None


def _named(cells: pd.DataFrame) -> tuple[pd.DataFrame, set[str]]:
    """The cells under distinct names, and which of those names are made up."""
    names: list[str] = []
    headed = any(cells.columns)
    for position, given in enumerate(cells.columns):
        name = stem = given or (f"column {position + 1}" if headed else f"x{position}")
        copy = 1
        while name in names or (not given and name in cells.columns):
            name = f"{stem} ({(copy := copy + 1)})"
        if given and name != given:
            warn(f"the name {given!r} is duplicated; a later column is called {name!r}")
        names.append(name)
    return cells.set_axis(names, axis=1), {
        name for name, given in zip(names, cells.columns, strict=True) if not given
    }


def _existing(option: str, names: Names, cells: pd.DataFrame) -> list[str]:
    given = [] if names is None else [names] if isinstance(names, str) else map(str, names)
    # "a,b" is two names, unless a column is called just that.
    parts = ([name] if name in cells else map(str.strip, name.split(",")) for name in given)
    chosen = list(dict.fromkeys(name for part in parts for name in part))
    if unknown := [name for name in chosen if name not in cells]:
        raise TableError(
            f"{option} names {listed(unknown)}, but the columns are {listed(list(cells), 30)}"
        )
    return chosen


def tidy(
    cells: pd.DataFrame,
    index: pd.Index | None,
    columns: Names = None,
    drop: Names = None,
    time: Names | Literal[False] = None,
    marker: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """From cells, indexed by row number, to the table. `index` is a DataFrame's own."""
    if cells.empty:
        raise TableError("the table is empty")
    unnamed_first = cells.attrs.get("unnamed_first")
    cells, unnamed = _named(cells)
    keep, asked = _existing("columns", columns, cells), _existing("time", time or None, cells)
    first, cells = cells.columns[0], cells.drop(columns=_existing("drop", drop, cells))
    if cells.empty or any(name not in cells for name in keep + asked):
        raise TableError("drop leaves out every column, or one that columns or time names")
    decimal = decimal or decimal_mark(cells.select_dtypes(exclude="number"), sep)
    parsed = {name: to_numbers(cells[name], decimal, marker) for name in cells}
    numbers = pd.DataFrame({name: values for name, (values, _) in parsed.items()})

    blank = numbers.isna().all(axis=1)
    for row, values in zip(blank.index[blank], cells[blank].to_numpy(object), strict=True):
        blank[row] = all(isinstance(cell, str) and not cell for cell in values)
    main, repeats = timeline.find_time(cells[~blank], numbers[~blank], unnamed, asked, keep)
    variables = [name for name in keep or cells if name not in main + repeats]
    if labels := [name for name in variables if not keep and _is_text(*parsed[name])]:
        warn(f"left out, since they hold text and no number: {listed(labels)}")
        variables = [name for name in variables if name not in labels]
    if not variables:
        raise TableError(
            f"no variable is left beside the time in {listed(main + repeats)}; name one with "
            "columns= (--columns)"
        )
    if unnamed_first and first in variables:
        raise TableError(
            f"row {cells.index[0]} has one cell more than the header; name the first column, or if "
            "its commas are decimal, set sep=';' (--sep ';')"
        )
    mark = " with a decimal comma" if decimal == "," else ""
    for name in variables:
        if len(unread := parsed[name][1]):
            raise TableError(
                f"row {unread.index[0]}, column {name!r}: {str(unread.iloc[0])[:60]!r} is not a "
                f"finite number{mark}; mend it, mark it with missing= (--missing), or leave the "
                "column out with drop= (--drop)"
            )

    table = numbers[variables]
    if (
        index is not None
        and not asked
        and (not main or not pd.api.types.is_numeric_dtype(index))
        and timeline.is_time_index(index)
    ):
        repeats, main = main + repeats, [] if index.name is None else [str(index.name)]
        table = timeline.on_index(table, index)
    elif main and time is not False:
        table = timeline.on_grid(
            table[~blank], timeline.read_time(cells[~blank], numbers[~blank], main, dayfirst), main
        )
    else:
        table = table[blank.cumprod() == 0] if len(cells.columns) > 1 else table
        if len(cells.columns) > 1 and blank[table.index].any():
            warn(
                f"row {blank[table.index].idxmax()} is empty; with no time column, it is read as "
                "a missing time step"
            )
        table = table.reset_index(drop=True)
    _warn_of_sentinels(table)
    table.attrs = {"time_columns": main + repeats}
    return table


def _is_text(values: pd.Series, unread: pd.Series) -> bool:
    """Whether a column holds remarks or labels, as opposed to numbers that are badly written."""
    botched = unread.astype(str).str.match(r"(?i)\W*(\d|inf)")
    return bool(values.isna().all() and len(unread) and botched.mean() < 0.5)


def _warn_of_sentinels(table: pd.DataFrame) -> None:
    for name, column in table.loc[:, table.isin(SENTINELS).any()].items():
        rest, marks = column[~column.isin(SENTINELS)], column[column.isin(SENTINELS)]
        if abs(marks.iloc[0] - rest.median()) > 5 * (rest.max() - rest.min()):
            warn(
                f"column {name!r} holds {marks.iloc[0]:g}, far from its other values; if that "
                "marks a gap, set missing= (--missing)"
            )
