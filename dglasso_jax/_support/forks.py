"""JAX's threads do not survive a fork, so a child that used them would wait for ever."""

import os

_owner: int | None = None  # the process in which this library first used JAX


def refuse_fork() -> None:
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise RuntimeError(
            "this process was forked after JAX had started, and would hang; start the workers with "
            'multiprocessing.get_context("spawn") or with joblib, or use threads or fit_batch'
        )
