"""Threads of our own for many series, and one alone for BLAS while the matrices are small."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (jaxlib's LAPACK, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_owner = threading.Lock()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin while they wait, which beside other busy processes costs tenfold.

    The limit can be the whole process's. So only one caller at a time sets it, and lifts it again.
    """
    with contextlib.ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def run_all(
    run: Callable[[Any], Any],
    jobs: Sequence[Any],
    threads: int,
    progress: bool,
    series: Callable[[Any], int] = lambda _: 1,
) -> list:
    """Results in order. A free thread takes the next job, so a slow one holds up only itself."""
    from tqdm.auto import tqdm

    pool = ThreadPoolExecutor(threads)
    parts = []
    total = sum(map(series, jobs))
    try:
        with tqdm(total=total, unit="series", delay=3, leave=False, disable=not progress) as bar:
            for job, part in zip(jobs, pool.map(run, jobs), strict=True):
                parts.append(part)
                bar.update(series(job))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that an interrupt ends the work
    return parts
