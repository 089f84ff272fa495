"""Keeping BLAS to one thread while the matrices are small."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (jaxlib's LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin while they wait, which beside other busy processes costs tenfold."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
