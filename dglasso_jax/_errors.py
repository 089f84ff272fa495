"""The library's own warning, and how its messages list names."""

import warnings


class DataWarning(UserWarning):
    """Something about the data, or about the fit to them, that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def listed(names: list[str], most: int = 12) -> str:
    """Quoted names for a message of one line."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
