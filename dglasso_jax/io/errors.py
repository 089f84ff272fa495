"""What the readers raise and warn."""

from dglasso_jax._support.errors import DataWarning, listed, warn

__all__ = ["DataWarning", "TableError", "listed", "warn"]


class TableError(ValueError):
    """A file or table that cannot be read as one series. The message says where, and what to do."""
