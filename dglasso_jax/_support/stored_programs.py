"""Compiled programs kept on disk, so that a later process need not even trace them.

JAX's own cache saves only the compilation, which for a small table is the lesser part of the wait.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from dglasso_jax._support.batching import cores

PACKAGE = Path(__file__).parent.parent
WRITE_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def _processor() -> str:
    """Its features, since a home folder may be shared among machines."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


def _environment() -> tuple:
    """All that a program depends on, besides its arguments."""
    sources = sorted(PACKAGE.rglob("*.py"))
    stamps = [(str(path), path.stat().st_mtime_ns, path.stat().st_size) for path in sources]
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return stamps, versions, _processor(), cores(), os.environ.get("XLA_FLAGS")


@contextlib.contextmanager
def _outside_jax_cache() -> Iterator[None]:
    """A program that JAX has read back from its cache cannot always be serialised again."""
    usual = jax.config.values[WRITE_THRESHOLD]
    jax.config.update(WRITE_THRESHOLD, float("inf"))
    try:
        yield
    finally:
        jax.config.update(WRITE_THRESHOLD, usual)


@functools.cache
def _load_lapack() -> None:
    """JAX links LAPACK when it first lowers a call of it, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


class Store:
    """The programs in a folder that only its owner can write to, since they are pickled."""

    def __init__(self, folder: Path, *depends_on: Any) -> None:
        self.folder, self.environment = folder, repr((_environment(), depends_on))
        self.loaded: dict[Path, Callable[..., Any]] = {}

    def call(self, jitted: Any, static: tuple[str, ...], *args: Any, **kwargs: Any) -> Any:
        """`jitted(*args, **kwargs)`. The `repr` of a static argument must say all about it."""
        arrays = inspect.signature(jitted).bind(*args, **kwargs).arguments
        fixed = {name: arrays.pop(name) for name in static}
        leaves, structure = jax.tree.flatten(arrays)
        types = [jax.typeof(leaf) for leaf in leaves]
        wide = jax.config.values["jax_enable_x64"]
        key = repr((self.environment, jitted.__module__, wide, fixed, structure, types)).encode()
        path = self.folder / f"jit_{jitted.__name__}-{hashlib.sha256(key).hexdigest()}.program"
        if path not in self.loaded:
            self.loaded[path] = _read(path, arrays) or _write(path, jitted.lower(**arrays, **fixed))
        try:
            return jax.block_until_ready(self.loaded[path](**arrays))
        except jax.errors.JaxRuntimeError:  # if the stored program is at fault, this mends it
            path.unlink(missing_ok=True)
            self.loaded[path] = functools.partial(jitted, **fixed)
            return self.loaded[path](**arrays)


def _read(path: Path, arrays: dict[str, Any]) -> Callable[..., Any] | None:
    with contextlib.suppress(Exception):  # whatever is wrong with a file, it is written anew
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            _load_lapack()
            code, results = pickle.loads(content[32:])
            takes, gives = jax.tree.structure(((), arrays)), jax.tree.structure(results)
            return serialize_executable.deserialize_and_load(
                code, takes, gives, execution_devices=jax.local_devices()[:1]
            )
    return None


def _write(path: Path, lowered: Any) -> Callable[..., Any]:
    with _outside_jax_cache():
        program = lowered.compile()
    # A program that cannot be kept, as on a full disk, still runs.
    with contextlib.suppress(Exception), tempfile.TemporaryDirectory(dir=path.parent) as folder:
        code, _, tree = serialize_executable.serialize(program)
        results = tree.unflatten([0] * tree.num_leaves)  # the tree itself does not survive pickling
        content, draft = pickle.dumps((code, results)), Path(folder, "new")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return program
