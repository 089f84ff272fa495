"""The command's folder of compiled programs, so that a second run on a shape starts quickly."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax

from dglasso_jax import native
from dglasso_jax._support import compilation
from dglasso_jax._support.stored_programs import WRITE_THRESHOLD, Store

UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def _own_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dglasso-jax")
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        return folder
    return None


def heal(message: object) -> bool:
    """Whether a warning is JAX's about an entry of its cache, which it would never write again.

    If so, the entries of that function are removed.
    """
    found, folder = UNREADABLE.match(str(message)), jax.config.values["jax_compilation_cache_dir"]
    for entry in Path(folder).glob(f"{found[1]}-*-cache") if found and folder else ():
        with contextlib.suppress(OSError):
            entry.unlink()
    return bool(found)


@contextlib.contextmanager
def kept_compilations() -> Iterator[None]:
    """A user who has named a folder for JAX's own cache gets that one alone."""
    jax.config.update(WRITE_THRESHOLD, 0.1)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _own_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if jax.default_backend() == "cpu":
            # A stored program calls the kernels by name, so they must be known before it loads.
            kernels = [native.register(file) for file in native.supported().values()]
            compilation.store = Store(folder, kernels, os.environ.get("DGLASSO_KERNELS"))
    try:
        yield
    finally:
        compilation.store = None
