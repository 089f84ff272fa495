"""When the index of a DataFrame is its time."""

import pandas as pd

from dglasso_jax.io.reader.formats.columnar import as_column
from dglasso_jax.io.reader.frame import INDEX, Frame
from dglasso_jax.io.reader.groups import restarts
from dglasso_jax.io.reader.layout.transposing import unused


def with_time_index(frame: Frame) -> tuple[Frame, list[str]]:
    """The frame with its index as a column, and that column's name if it is surely the time.

    Numbers that may only count the rows come last, as one more candidate.
    """
    index = frame.row_index
    if index is None or (index.name is None and index.equals(pd.RangeIndex(len(index)))):
        return frame, []
    name, column = INDEX if index.name is None else unused(str(index.name), frame), as_column(index)
    with_column = frame._replace(columns=frame.columns | {name: column}, index_column=name)
    if column.holds_times():
        return with_column, [name]
    if column.text is not None:  # labels, which may tell recordings apart
        return (frame if index.name is None else with_column._replace(index_column=None)), []
    if frame.counts_down():
        return frame, []
    ordered = index.is_unique and (index.is_monotonic_increasing or index.is_monotonic_decreasing)
    if ordered or restarts(index) is not None:
        return with_column, []
    return (frame if index.name is None else with_column), []
