"""When the index of a DataFrame is its time."""

import pandas as pd

from dglasso_jax.io.reader.formats.columnar import as_column
from dglasso_jax.io.reader.frame import Frame
from dglasso_jax.io.reader.layout import panels
from dglasso_jax.io.reader.layout.transposing import unused
from dglasso_jax.io.reader.time import dates

# The name of an unnamed index among the columns. No header can hold it.
INDEX = "\0index"


def with_time_index(frame: Frame) -> tuple[Frame, list[str]]:
    """The frame with its index as a column, and that column's name if it is surely the time.

    Numbers that may only count the rows come last, as one more candidate.
    """
    index = frame.row_index
    if index is None or (index.name is None and index.equals(pd.RangeIndex(len(index)))):
        return frame, []
    name, column = INDEX if index.name is None else unused(str(index.name), frame), as_column(index)
    with_column = frame._replace(columns=frame.columns | {name: column}, index_column=name)
    if dates.holds_times(column):
        return with_column, [name]
    if column.text is not None:  # labels, which may tell recordings apart
        return (frame if index.name is None else with_column._replace(index_column=None)), []
    if counts_down(frame):
        return frame, []
    ordered = index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    if ordered or panels.restarts(index) is not None:
        return with_column, []
    return (frame if index.name is None else with_column), []


def counts_down(frame: Frame) -> bool:
    """Whether the rows were reversed, which leaves open in which order time runs."""
    index = frame.row_index
    if index is None or index.name is not None or len(index) < 2:
        return False
    return index.equals(pd.RangeIndex(len(index))[::-1])
