"""`read_table` beside `pandas.read_csv`, on ten columns with timestamps."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dglasso_jax as dg
from benchmarks.growth import peak_bytes
from benchmarks.report import Report, duration, run, seconds


def write(path: Path, rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(rows, 10)).round(4)
    times = pd.date_range("2020-01-01", periods=rows, freq="min", name="time")
    pd.DataFrame(values, times, list("abcdefghij")).to_csv(path)


def measure(path: Path, ours: bool) -> tuple[float, int, int]:
    """Seconds, the memory that reading adds to the process's peak, and a hash of the table."""
    read = dg.read_table if ours else partial(pd.read_csv, index_col=0, parse_dates=True)
    before, tables = peak_bytes(), []
    time = seconds(lambda: tables.append(read(path)))
    added, table = peak_bytes() - before, tables[0].round(4)
    table.index = table.index.as_unit("s")
    return time, added, int(pd.util.hash_pandas_object(table).sum())


def in_a_fresh_process(path: Path, ours: bool) -> tuple[float, int, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(measure, path, ours).result()


def rows(report: Report) -> None:
    lines = []
    for count in (2000,) if report.tiny else (300_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "table.csv", count)
            ours, theirs = in_a_fresh_process(path, True), in_a_fresh_process(path, False)
        assert ours[2] == theirs[2]
        memory = (f"{added / 1e6:.0f} MB" for _, added, _ in (ours, theirs))
        lines.append((f"{count:,}", duration(ours[0]), duration(theirs[0]), *memory))
    report.table("reading", ["Rows", "Our time", "pandas'", "Our memory", "pandas'"], lines)


if __name__ == "__main__":
    run("reading", [rows])
