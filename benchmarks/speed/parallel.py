"""The smoother in parallel over time, beside dynamax's and beside our own loop, in pure JAX."""

import contextlib
import functools
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
from dynamax.linear_gaussian_ssm import parallel_lgssm_smoother

import dglasso_jax as dg
from benchmarks.problems import controlled, draw, member
from benchmarks.report import Report, duration, race
from benchmarks.speed.inference import by_dynamax, check


def in_dynamax(params: Any, y: Any) -> Any:
    """Its parallel smoother needs biases, even if they are zero."""
    zeros = jax.numpy.zeros(y.shape[1])
    parts = {name: getattr(params, name)._replace(bias=zeros) for name in ("dynamics", "emissions")}
    return parallel_lgssm_smoother(params._replace(**parts), y)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """For processes that start within it. With more, dynamax's LAPACK calls can deadlock."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def measure(lengths: tuple[int, ...]) -> list[tuple[str, ...]]:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for K in lengths:
        model, y = member(draw(controlled(), 1, K), 0)
        ours = [
            functools.partial(dg.rts_smoother, parallel=how, native=False) for how in (True, False)
        ]
        functions = [*ours, by_dynamax(in_dynamax)]
        programs = [jax.jit(function).lower(model, y).compile() for function in functions]
        found, peer = programs[0](model, y), programs[-1](model, y)
        check(found.means, peer.smoothed_means)
        check(found.covs, peer.smoothed_covariances)
        works = (functools.partial(program, model, y) for program in programs)
        parallel, loop, theirs = race(*works, rounds=3 if K > 1000 else 15)
        memory = programs[0].memory_analysis().temp_size_in_bytes / 1e6
        times = map(duration, (theirs, parallel))
        rows.append(
            (f"{K:,}", *times, f"**{theirs / parallel:.3g}x**", f"{memory:.1f} MB", duration(loop))
        )
    return rows


def in_parallel(report: Report) -> None:
    with one_core(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = pool.submit(measure, (100,) if report.tiny else (1000, 100_000)).result()
    header = [
        "K",
        "dynamax, parallel",
        "Ours, parallel",
        "Speed-up",
        "Its working memory",
        "Our loop",
    ]
    report.table("parallel", header, rows)
