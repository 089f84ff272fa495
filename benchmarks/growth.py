"""Time and peak memory of whole fits against the length, the variables and the batch."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import dglasso_jax as dg
from benchmarks.problems import controlled, draw, sparse
from benchmarks.report import COLOURS, Report, duration, race, run


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(B: int, K: int, n: int) -> tuple[float, float, int]:
    """Seconds, mean iterations and the process's peak memory. A large batch repeats 200 series."""
    jax.config.update("jax_enable_x64", True)
    ys = np.asarray(draw(sparse(n, 0.01, (0.2, 0.8)), min(B, 200), K)[1])
    ys, weight = np.resize(ys, (B, K, n)), K**0.5

    def work() -> dg.Fit:
        if B == 1:
            return dg.fit(ys[0], weight, weight, R=0.01)
        return dg.fit_batch(ys, weight, weight, R=0.01, progress=False)

    (time,) = race(work, rounds=1 if B > 2000 else 3)
    fit = work()
    assert fit.converged.all()
    return time, float(fit.n_iter.mean()), peak_bytes()


def sizes(report: Report) -> None:
    sweeps = {
        "K": [(1, K, 9) for K in (10**3, 10**4, 10**5, 10**6)],
        "Nx": [(1, 10**4, n) for n in (5, 20, 50, 100, 200)],
        "batch": [(B, 1000, 9) for B in (200, 2000, 20_000)],
    }
    figure, rows = Figure(figsize=(10, 5), layout="constrained"), []
    for (name, cases), axes, axis in zip(
        sweeps.items(), figure.subplots(2, 3).T, (1, 2, 0), strict=True
    ):
        cases, results = cases[: 1 if report.tiny else None], []
        for case in cases:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                time, iterations, memory = fresh.submit(measure, *case).result()
            results.append((time, memory / 1e6))
            sizes = (f"{size:,}" for size in case)
            rows.append(
                (
                    *sizes,
                    duration(time),
                    f"{iterations:.0f}",
                    f"{8e-6 * np.prod(case):,.1f}",
                    f"{memory / 1e6:,.0f}",
                )
            )
        x = np.array([case[axis] for case in cases])
        for ax, y, label in zip(axes, np.transpose(results), ("seconds", "peak MB"), strict=True):
            ax.loglog(x, y, "o-", color=COLOURS[0])
            ax.set(xlabel=name, ylabel=label)
        axes[0].loglog(x, results[0][0] * x / x[0], ":", color="0.4", label="linear")
        axes[0].legend(frameon=False)
    report.table(
        "growth",
        ["Batch", "K", "Nx", "Time", "Iterations", "Data, MB", "Peak of the process, MB"],
        rows,
    )
    report.figure("growth", figure)


def straggler(report: Report) -> None:
    """A batch with and without one series that runs to the iteration limit."""
    ys = np.array(draw(controlled(), 8 if report.tiny else 2000)[1])
    slow = ys.copy()
    slow[0, :, 1] = slow[0, :, 0]  # twins with no penalty: the likelihood has no maximum

    def work(batch: np.ndarray) -> dg.Fit:
        return dg.fit_batch(batch, 0.0, 0.0, R=0.01, progress=False)

    usual, held = race(lambda: work(ys), lambda: work(slow), rounds=3)
    steps = np.asarray(work(slow).n_iter)
    report.text(
        "straggler",
        f"{len(ys)} fits of about {np.median(steps):.0f} iterations take {duration(usual)}. "
        f"With one series among them that needs {steps.max()}, they take {duration(held)}.",
    )


if __name__ == "__main__":
    run("growth", [sizes, straggler])
