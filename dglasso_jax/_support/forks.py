"""JAX's threads do not survive a fork, so a child that used them would wait for ever."""

import contextlib
import os
from pathlib import Path

_owner: int | None = None  # the process in which JAX has started


def refuse_fork() -> None:
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise RuntimeError(
            "this process was forked after JAX had started, and would hang; start the workers with "
            'multiprocessing.get_context("spawn") or with joblib, or use threads or fit_batch'
        )


def _note_other_work() -> None:
    """JAX may have started for work of the caller's own. On Linux its threads show that."""
    global _owner
    for name in Path("/proc/self/task").glob("*/comm") if _owner is None else ():
        with contextlib.suppress(OSError):  # the thread has ended
            if "XLA" in name.read_text(errors="replace"):
                _owner = os.getpid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_note_other_work)
