"""The library's own warning, and how its messages list names."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class DataWarning(UserWarning):
    """Something about the data, or about the fit to them, that the user should know."""


def warn(message: str) -> None:
    if (notes := _NOTES.get()) is not None:
        notes.append(message)
    warnings.warn(message, DataWarning, stacklevel=3)


@contextmanager
def heard() -> Iterator[list[str]]:
    """The messages that this thread warns of meanwhile, whether or not they are filtered out."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def listed(names: list[str], most: int = 12) -> str:
    """Quoted names for a message of one line."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
