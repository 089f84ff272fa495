"""The library's own warning, and how its messages list names."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTES: ContextVar[tuple[list[str], bool]] = ContextVar("notes")


class DataWarning(UserWarning):
    """Something about the data, or about the fit to them, that the user should know.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=dg.DataWarning):
        ...     flat = dg.discover(dg.datasets.river().assign(depth=2.5))
        >>> flat.warnings
        ["constant, so left out of the fit: 'depth'"]
    """


def warn(message: str) -> None:
    notes, quietly = _NOTES.get(([], False))
    notes.append(message)
    if not quietly:
        warnings.warn(message, DataWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """The stack level, as `warn` counts it, of the line that called the library."""
    frames = enumerate(traceback.walk_stack(sys._getframe(1)), 1)
    modules = ((level, frame.f_globals.get("__name__", "")) for level, (frame, _) in frames)
    inside = "dglasso_jax.", "contextlib"
    return next((level for level, module in modules if not module.startswith(inside)), 1)


@contextmanager
def record_warnings(quietly: bool = False) -> Iterator[list[str]]:
    """The messages that this thread warns of meanwhile, whether or not they are filtered out."""
    notes: list[str] = []
    token = _NOTES.set((notes, quietly))
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def listed(names: list[str], most: int = 8) -> str:
    """Quoted names for a message of one line."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
