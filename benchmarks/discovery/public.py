"""Public data with a known graph, from the folder that `--data` names."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dglasso_jax as dg
from benchmarks.discovery.methods import (
    Found,
    attempt,
    between,
    discover,
    glasso,
    pcmci,
    score,
    var,
)
from benchmarks.report import Report

# PCMCI's time grows with the square of the terms and more, so a wide table gets one lag.
PCMCI_LAGS, WIDE = 3, 30


def numbered_graph(series: Path, edges: Path) -> tuple[np.ndarray, np.ndarray]:
    y = pd.read_csv(series).to_numpy(copy=True)
    truth = np.zeros((y.shape[1],) * 2)
    cause, effect, _ = np.loadtxt(edges, int, delimiter=",", unpack=True)
    truth[effect, cause] = 1
    return y, truth


def named_graph(edges: Path) -> tuple[Any, np.ndarray]:
    """The series, or a list of recordings, and the truth."""
    table = pd.read_csv(str(edges).replace(".truth", ""))
    key = table.pop(table.columns[0]) if table.columns[0] in ("subject", "recording") else None
    truth = pd.DataFrame(0.0, table.columns, table.columns)
    for source, target in pd.read_csv(edges).to_numpy():
        truth.loc[target, source] = 1
    y = table.to_numpy(copy=True)
    return y if key is None else [y[key == value] for value in key.unique()], truth.to_numpy()


def public(report: Report) -> None:
    if (folder := report.args.data) is None:
        print("skipped: pass --data FOLDER, holding graphs/ and finance/")
        return
    finance = folder / "finance"
    sets = {"finance": numbered_graph(finance / "returns.csv", finance / "edges.csv")}
    for path in sorted(folder.glob("graphs/*.truth.csv")):
        sets[path.name.split(".")[0]] = named_graph(path)
    rows = []
    for name, (y, truth) in sets.items():
        methods = (
            discover,
            functools.partial(pcmci, lags=1 if len(truth) > WIDE else PCMCI_LAGS),
            functools.partial(var, lags=None),
        )
        rows.append((f"`{name}`", *(judged(method, y, truth) for method in methods)))
    report.table("public", ["Data", "`discover`", "PCMCI", "VAR, order by AIC"], rows)


def judged(method: Callable[[Any], Found], y: Any, truth: np.ndarray) -> str:
    results, spent = attempt(method, [y])
    auc = score(between(dg.metrics.auc), [truth], results, "scores_A")
    f1 = score(between(dg.metrics.f1), [truth], results, "edges_A")
    return f"{auc} / {f1} / {spent}"


def lake(report: Report) -> None:
    """It has no known graph, but nothing in it should drive the temperature."""
    if (folder := report.args.data) is None:
        print("skipped: pass --data FOLDER, holding lake_washington.csv")
        return
    with warnings.catch_warnings(action="ignore"):
        graphs = dg.discover(folder / "lake_washington.csv")
    filled = graphs.table.interpolate(limit_direction="both").to_numpy(copy=True)
    found = {
        "`discover`": graphs.links,
        "PCMCI": pcmci(filled, PCMCI_LAGS).edges_A,
        "VAR, order by AIC": var(filled, None).edges_A,
    }
    others, temperature = ~np.eye(len(graphs.A), dtype=bool), graphs.names.index("Temp")
    rows = [(name, M[others].sum(), (M & others)[temperature].sum()) for name, M in found.items()]
    report.table("lake", ["Method", "Arrows", "Into `Temp`"], rows)
    figure = Figure(figsize=(12, 6), layout="constrained")
    graphs.plot(figure.subplots(1, 2))
    report.figure("lake", figure)


def skeleton_auc(true: np.ndarray, scores: np.ndarray) -> Any:
    return dg.metrics.auc(true + true.T, np.maximum(scores, scores.T), mask=np.tri(len(true), k=-1))


def netsim(report: Report) -> None:
    if (folder := report.args.data) is None:
        print("skipped: pass --data FOLDER, holding netsim/")
        return
    paths = sorted((folder / "netsim").glob("*_edges.csv"))[: 2 if report.tiny else None]
    pairs = (
        numbered_graph(path.with_name(path.name.replace("_edges", "")), path) for path in paths
    )
    (series, truths), rows = zip(*pairs, strict=True), []
    methods = {
        "`discover`": discover,
        "PCMCI": pcmci,
        "VAR t-tests": var,
        "GraphicalLassoCV": glasso,
    }
    columns = (
        (skeleton_auc, "scores_P"),
        (skeleton_auc, "scores_A"),
        (between(dg.metrics.auc), "scores_A"),
    )
    for label, method in methods.items():
        results, _ = attempt(method, list(series))
        rows.append((label, *(score(metric, truths, results, field) for metric, field in columns)))
    report.table(
        "netsim",
        ["Method", "Skeleton AUC from P", "Skeleton AUC from A", "Directed AUC from A"],
        rows,
    )
