"""The command's folder of compiled programs, so that a second run on a shape starts quickly."""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

import jax

UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(\w+)'")


def _own_folder() -> Path | None:
    """`None` if others can write to it, since what it holds is run."""
    with contextlib.suppress(OSError, RuntimeError):  # no home, or a read-only one
        named = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (named if named.is_absolute() else Path.home() / ".cache") / "dglasso-jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        shared = os.name == "posix" and folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        return None if shared else folder
    return None


def heal(message: object) -> bool:
    """Whether a warning is JAX's about an entry of its cache, which it would never write again.

    If so, the entries of that function are removed.
    """
    found = UNREADABLE.match(str(message))
    folder = jax.config.values["jax_compilation_cache_dir"]
    for entry in Path(folder).glob(f"{found[1]}-*-cache") if found and folder else ():
        with contextlib.suppress(OSError):
            entry.unlink()
    return bool(found)


@contextlib.contextmanager
def kept_compilations() -> Iterator[None]:
    """Turn on JAX's cache, unless the user has switched it off or has named its folder."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    settings = jax.config.values
    unnamed = settings["jax_compilation_cache_dir"] is None
    if unnamed and settings["jax_enable_compilation_cache"] and (folder := _own_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    yield
