"""The reader's options, and how a message names one."""

import dataclasses
import datetime
import shlex
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from dglasso_jax.io.errors import TableError

Names = str | Sequence[str] | None
Step = str | float | datetime.timedelta
# The options that say how a file is written.
SPELLING = ("header", "sep", "decimal", "encoding", "sheet")


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `read_table`."""

    columns: Names = None
    drop: Names = None
    time: Names | Literal[False] = None
    missing: str | float | Sequence[str | float] | None = None
    header: int | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    by: Names = None
    pivot: Sequence[str] | None = None
    transpose: bool = False
    rows: tuple[int, int] | None = None
    step: Step | None = None
    spelt: Sequence[str] = ()  # the keys that stay text, even if they look like numbers

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise TableError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.pivot is not None and not _is_pair(self.pivot):
            raise TableError(f"pivot must be (name column, value column), not {self.pivot!r}")
        if self.rows is not None and not (
            _is_pair(self.rows)
            and all(isinstance(row, int | np.integer) for row in self.rows)
            and 1 <= self.rows[0] <= self.rows[1]
        ):
            raise TableError(f"rows must be (first, last), counted from 1, not {self.rows!r}")

    @property
    def markers(self) -> list[str]:
        given = self.missing if isinstance(self.missing, list | tuple | set) else [self.missing]
        return [str(marker) for marker in given if marker is not None]


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def option(name: str, *values: Any) -> str:
    """An option with its values, as a keyword and as a flag."""
    if not values:
        return f"{name}= (--{name})"
    keyword = repr(values[0] if len(values) == 1 else values)
    return f"{name}={keyword} (--{name} {shlex.join(map(str, values))})"
