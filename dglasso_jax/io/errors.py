"""What the readers and `discover` raise and warn."""

import warnings


class TableError(ValueError):
    """A file or table that cannot be read as one series. The message says where, and what to do."""


class DataWarning(UserWarning):
    """Something about the data, or about the fit to them, that the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def listed(names: list[str], most: int = 12) -> str:
    """Quoted names for a message of one line."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
