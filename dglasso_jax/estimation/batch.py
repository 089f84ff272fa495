"""Many series at once: in chunks of bounded memory, on every core, device and process."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike

from dglasso_jax import _checks as checks
from dglasso_jax._batching import on_cpu
from dglasso_jax._compile import quick_options
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import DEFAULTS, fit
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Fit

Result = TypeVar("Result")

SERIES = PartitionSpec("series")
# The series that one device takes at a time. On a CPU they run in turn, so a chunk is only a unit
# of work for a thread; an accelerator runs them in lockstep and needs many.
CPU_CHUNK, ACCELERATOR_CHUNK = 16, 1024
CHUNK_BYTES = 2**28


def fit_batch(
    ys: ArrayLike,
    lambda_A: ArrayLike,
    lambda_P: ArrayLike,
    *,
    R: ArrayLike,
    H: ArrayLike | None = None,
    mu0: ArrayLike | None = None,
    Sigma0: ArrayLike | None = None,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    missing: bool | None = None,
    options: Options = DEFAULTS,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Fit:
    """`fit` on every series of `ys`, `(B, K, Ny)`. Returns a `Fit` with a leading axis.

    The penalties and `init` are shared, or have a leading axis of length `B`; the rest is shared.
    A bad series sets its own status and changes no other result. Under `jax.distributed`, every
    process makes the same call and gets the whole result.

    Args:
        chunk_size: How many series each device takes at a time.
        progress: Show a progress bar if the work takes more than a few seconds.
    """
    ys = as_batch(ys)
    B = len(ys)
    shared: dict[str, Any] = {"R": R, "H": H, "mu0": mu0, "Sigma0": Sigma0}
    shared = {name: M if M is None else checks.as_real(name, M) for name, M in shared.items()}
    own: dict[str, Any] = {}
    for name, given in (("lambda_A", lambda_A), ("lambda_P", lambda_P)):
        value = given if given is None else checks.as_real(name, given)
        is_own = np.ndim(value) in (1, 3) and np.shape(value)[0] == B
        (own if is_own else shared)[name] = value
    if isinstance(init, tuple | list):
        init = jax.tree.map(np.asarray, tuple(checks.as_real("init", M) for M in init))
    is_own = isinstance(init, tuple) and all(np.ndim(M) == 3 and np.shape(M)[0] == B for M in init)
    (own if is_own else shared)["init"] = init

    # Shared arguments are traced below, so this is the only chance to raise on their values.
    harmless: dict[str, Any] = {"lambda_A": 0.0, "lambda_P": 0.0, "init": None}
    blank = np.broadcast_to(np.zeros((), ys.dtype), ys.shape[1:])
    prepare(blank, **(harmless | shared), missing=missing, options=options)
    static = {"missing": has_gaps(ys) if missing is None else missing, "options": options}
    return map_series(
        fit, {"y": ys, **own}, shared, static, chunk_size=chunk_size, progress=progress
    )


def as_batch(ys: ArrayLike) -> np.ndarray:
    batch = checks.as_real("ys", ys)
    if not checks.is_concrete(batch):
        raise ValueError(
            "ys is traced, but fit_batch runs on the host; use jax.vmap(fit) under jit"
        )
    if np.ndim(batch) != 3 or 0 in batch.shape:
        raise ValueError(f"ys must be of shape (B, K, Ny), not {np.shape(batch)}")
    checks.check_size("each series of ys", *batch.shape[1:])
    if isinstance(batch, jax.Array) and not batch.is_fully_addressable:
        batch = multihost_utils.process_allgather(batch, tiled=True)
    return np.asarray(batch)


def has_gaps(ys: np.ndarray) -> bool:
    return bool(np.isnan(ys.min()))  # the minimum spreads NaN, and copies nothing


@functools.lru_cache(maxsize=64)
def sharded(function: Callable, static: tuple, mesh: Mesh) -> Any:
    """`function` over a chunk. Each device loops over its own part, so none waits for another."""

    def local(own: dict, shared: dict) -> Any:
        return jax.vmap(lambda member: function(**member, **shared, **dict(static)))(own)

    specs: dict[str, Any] = {"in_specs": (SERIES, PartitionSpec()), "out_specs": SERIES}
    return jax.jit(
        jax.shard_map(local, mesh=mesh, **specs, check_vma=False), compiler_options=quick_options()
    )


def map_series(
    function: Callable[..., Result],
    own: dict[str, Any],
    shared: dict[str, Any],
    static: dict[str, Any],
    *,
    chunk_size: int | None = None,
    progress: bool = True,
) -> Result:
    """Map `function` over the leading axis of the keyword arguments in `own`, among them `y`."""
    own, (B, K, ny) = jax.tree.map(np.asarray, own), own["y"].shape
    devices = jax.devices()
    # Collectives must start in one order everywhere, so several processes keep to one thread.
    threads = max(1, _cores() // len(devices)) if on_cpu() and jax.process_count() == 1 else 1
    if chunk_size is None:
        scans = static["missing"] or any(np.ndim(shared.get(name, 0)) == 3 for name in "HR")
        footprint = 8 * K * ny * (3 * ny if scans else 10)
        chunk_size = CPU_CHUNK if on_cpu() else ACCELERATOR_CHUNK
        chunk_size = max(
            1, min(chunk_size, CHUNK_BYTES // footprint, -(-B // len(devices) // threads))
        )
    checks.check_count("chunk_size", chunk_size)
    step = len(devices) * min(chunk_size, -(-B // len(devices)))
    mesh = Mesh(np.array(devices), ("series",))
    program, sharding = sharded(function, tuple(static.items()), mesh), NamedSharding(mesh, SERIES)
    shared = jax.tree.map(lambda M: np.asarray(M) if isinstance(M, jax.Array) else M, shared)
    # Settings such as x64 belong to the calling thread, so the workers need telling.
    x64 = jax.enable_x64.value

    def chunk(first: int) -> dict:
        rows = np.minimum(np.arange(first, first + step), B - 1)  # repeats the last to fill up

        def place(M: np.ndarray) -> jax.Array:
            part = M[rows]
            return jax.make_array_from_callback(part.shape, sharding, lambda index: part[index])

        return jax.tree.map(place, own)

    def run(first: int) -> Any:
        with jax.enable_x64(x64):
            part = program(chunk(first), shared)
            if jax.process_count() > 1:
                part = multihost_utils.process_allgather(part, tiled=True)
            return jax.tree.map(lambda M: np.asarray(M)[: B - first], part)

    parts = list(_run_all(run, range(0, B, step), threads, progress and jax.process_index() == 0))
    return jax.tree.map(lambda *pieces: jax.device_put(np.concatenate(pieces)), *parts)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_all(run: Callable[[int], Any], firsts: range, threads: int, progress: bool) -> Iterator:
    """Results in order. A free thread takes the next chunk, so a slow one holds up only itself."""
    from tqdm.auto import tqdm

    pool = ThreadPoolExecutor(threads)
    try:
        with tqdm(
            total=firsts.stop, unit="series", delay=3, leave=False, disable=not progress
        ) as bar:
            for first, part in zip(firsts, pool.map(run, firsts), strict=True):
                bar.update(min(firsts.step, firsts.stop - first))
                yield part
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # so that an interrupt ends the work
