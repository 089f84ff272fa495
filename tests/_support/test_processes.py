"""Threads, forks and long loops, which touch what a whole process shares."""

import sys
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from dglasso_jax._support import compilation, threads
from dglasso_jax._support.threads import one_blas_thread
from tests.support import python

FORK = """
import jax, multiprocessing, numpy as np, dglasso_jax as dg
y = np.random.default_rng(0).normal(size=(50, 2))
model = dg.Model(np.eye(2), np.eye(2))
def likelihood(y):
    return float(dg.neg_log_likelihood(model, y))
{work}
with multiprocessing.get_context("fork").Pool(1) as pool:
    for work in (likelihood, dg.discover):
        try:
            pool.apply_async(work, [y]).get(timeout=100)
        except RuntimeError as error:
            print(error)
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="this reads Linux's own lists")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_blas_gets_its_threads_back_when_the_first_caller_leaves_first(monkeypatch):
    monkeypatch.setattr(threads, "_controller", ThreadpoolController)
    entered, released = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            released.wait()

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with one_blas_thread():
            (thread := threading.Thread(target=second)).start()
            entered.wait()
            during = blas_threads()
        released.set()
        thread.join()
        assert during == {1} and blas_threads() == before and 2 in before


@linux
@pytest.mark.parametrize("work", ["likelihood(y)", "jax.numpy.ones(3).sum().item()"])
def test_a_forked_worker_is_told_the_way_out(work):
    assert python("-c", FORK.format(work=work)).stdout.count('get_context("spawn")') == 2


@linux
def test_a_loop_over_lengths_gives_its_mappings_back(monkeypatch):
    monkeypatch.setattr(compilation, "MAX_PROGRAMS", 3)
    function, counts = compilation.compiled()(lambda x: jnp.sort(jnp.sin(x)).cumsum()), []
    for rows in range(2, 18):
        function(np.ones(rows))
        counts.append(len(Path("/proc/self/maps").read_text().splitlines()))
    assert counts[-1] - counts[3] < counts[3] - counts[0]
