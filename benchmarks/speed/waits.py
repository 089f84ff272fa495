"""What a user waits for: `discover` on real tables, on a busy machine, and the CauseMe command."""

import io
import os
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from functools import partial
from pathlib import Path

import numpy as np

import dglasso_jax as dg
from benchmarks.discovery.generators import causal_process
from benchmarks.discovery.methods import pcmci
from benchmarks.problems import draw, sparse
from benchmarks.report import ROOT, Report, duration, seconds
from benchmarks.subjects import study

TABLES = {
    "Lake Washington": "lake_washington.csv",
    "Server metrics": "server_metrics.csv",
    "Finance": "finance/returns.csv",
}
# Without a disk cache, and without any setting of the threads.
PLAIN = {
    name: value
    for name, value in os.environ.items()
    if not name.endswith(("_NUM_THREADS", "_CACHE_DIR"))
}


def discover_times(
    path: Path, checkout: Path = ROOT, script: str = "discover_call.py"
) -> list[float]:
    """What `script` prints. `-S` keeps an editable install from hiding `checkout`."""
    paths = os.pathsep.join([str(checkout), *sys.path])
    flags = [] if checkout == ROOT else ["-S"]
    command = [sys.executable, *flags, Path(__file__).with_name(script), path]
    done = subprocess.run(
        command, env=PLAIN | {"PYTHONPATH": paths}, capture_output=True, check=True
    )
    return [float(word) for word in done.stdout.split()]


def tables(report: Report) -> None:
    if (folder := report.args.data) is None:
        print(f"skipped: pass --data FOLDER, holding {', '.join(TABLES.values())}")
        return
    rows = []
    for name, file in TABLES.items():
        with warnings.catch_warnings(action="ignore"):
            table = dg.read_table(folder / file)
        filled = table.interpolate(limit_direction="both").to_numpy(copy=True)
        theirs = seconds(partial(pcmci, filled, lags=3))
        times = discover_times(folder / file)
        rows.append((name, "{} x {}".format(*table.shape), *map(duration, [*times, theirs])))
        if report.args.against:
            other = discover_times(folder / file, report.args.against)
            print(f"{name}: {np.divide(other, times).round(1)} times as fast as the other version")
    report.table("tables", ["Table", "Size", "First call", "Later calls", "PCMCI, 3 lags"], rows)


def crowded(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        y = draw(sparse(5 if report.tiny else 50, 0.01, (0.2, 0.8)), 1)[1][0]
        np.save(path := Path(folder) / "y.npy", y)
        alone = discover_times(path)[1]
        busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(2)]
        try:
            beside = discover_times(path)[1]
        finally:
            for process in busy:
                process.kill()
    report.text(
        "crowded",
        f"`discover` on {y.shape[1]} variables takes {duration(alone)} alone, and "
        f"{duration(beside)} beside two busy processes.",
    )


def studies(report: Report) -> None:
    rng, rows, shared = np.random.default_rng(0), [], 0.35 * np.eye(8) + 0.2 * np.eye(8, k=-1)
    for subjects in (5,) if report.tiny else (50, 125, 500):
        y = study(rng, subjects, 240, shared, 0.08).y
        y[rng.random(y.shape[:2]) < 0.25] = np.nan
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", y)
            spent, memory = discover_times(path, script="study_call.py")
            if report.args.against and subjects == 125:
                other, _ = discover_times(path, report.args.against, "study_call.py")
                print(f"125 subjects: {other / spent:.1f} times as fast as the other version")
        rows.append((subjects, duration(spent), f"{memory:.1f} GB"))
    report.table("studies", ["Subjects", "Time", "Peak of the process"], rows)


def run_command(series: list[np.ndarray], folder: Path) -> tuple[float, float]:
    """Seconds from the start of the process to its end, and its peak memory in GB on Linux."""
    name = "linear-VAR_N-{1}_T-{0}".format(*series[0].shape)
    with zipfile.ZipFile(path := folder / f"{name}.zip", "w") as archive:
        for number, y in enumerate(series, 1):
            np.savetxt(text := io.StringIO(), y, "%.6g")
            archive.writestr(f"{name}_{number:04}.txt", text.getvalue())
    command = [sys.executable, "-m", "dglasso_jax", "causeme", path, "--method-sha", "0" * 32]
    began = time.perf_counter()
    cold = PLAIN | {"XDG_CACHE_HOME": str(folder)}
    process = subprocess.Popen([*command, "--out", folder / "result.json.bz2"], env=cold)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1e6


def causeme(report: Report) -> None:
    """PCMCI is timed on a sample of the series."""
    rng, rows = np.random.default_rng(0), []
    for n, K, sample in ((3, 100, 1),) if report.tiny else ((10, 300, 3), (40, 250, 1)):
        series = [causal_process(rng, n, K)[0] for _ in range(4 if report.tiny else 200)]
        with tempfile.TemporaryDirectory() as folder:
            ours, memory = run_command(series, Path(folder))
        theirs = len(series) * np.mean([seconds(partial(pcmci, y, 5)) for y in series[:sample]])
        times = duration(ours), f"{memory:.1f} GB", f"{theirs:,.0f} s"
        rows.append((n, K, *times, f"**{theirs / ours:.0f}x**"))
    report.table("causeme", ["N", "T", "The command", "Its memory", "PCMCI", "Speed-up"], rows)
