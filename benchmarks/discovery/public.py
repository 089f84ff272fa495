"""Public data with a known graph, from the folder that `--data` names."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import dglasso_jax as dg
from benchmarks.discovery.methods import attempt, between, discover, glasso, pcmci, score, var
from benchmarks.report import Report

# PCMCI's time grows with the square of the variables and more; above this it is left out.
PCMCI_VARIABLES = 30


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
    sets = {
        "finance": numbered_graph(
            folder / "finance" / "returns.csv", folder / "finance" / "edges.csv"
        )
    }
    sets |= {
        path.name.split(".")[0]: named_graph(path)
        for path in sorted(folder.glob("graphs/*.truth.csv"))
    }
    rows = []
    for name, (y, truth) in sets.items():
        cells = []
        for method in (
            discover,
            functools.partial(pcmci, lags=3),
            functools.partial(var, lags=None),
        ):
            if getattr(method, "func", None) is pcmci and len(truth) > PCMCI_VARIABLES:
                cells.append("not run")
                continue
            results, spent = attempt(method, [y])
            auc = score(between(dg.metrics.auc), [truth], results, "scores_A")
            cells.append(
                f"{auc} / {score(between(dg.metrics.f1), [truth], results, 'edges_A')} / {spent}"
            )
        rows.append((f"`{name}`", *cells))
    report.table("public", ["Data", "`discover`", "PCMCI, 3 lags", "VAR, order by AIC"], rows)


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
