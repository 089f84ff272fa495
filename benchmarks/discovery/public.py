"""Public data with a known graph, from the folder that `--data` names."""

import functools
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dglasso_jax as dg
from benchmarks.discovery.methods import (
    attempt,
    auc_and_f1,
    discover,
    pcmci,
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
    for source, target, *_ in pd.read_csv(edges).to_numpy():
        truth.loc[target, source] = 1
    y = table.to_numpy(float, copy=True)
    return y if key is None else [y[key == value] for value in key.unique()], truth.to_numpy()


def netsim_graphs(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    paths = sorted((folder / "netsim").glob("*_edges.csv"))
    return [numbered_graph(path.with_name(path.name.replace("_edges", "")), path) for path in paths]


def filled(y: Any) -> Any:
    """The peers take no gaps, so those are interpolated for them."""
    if isinstance(y, list):
        return [filled(part) for part in y]
    return pd.DataFrame(y).interpolate(limit_direction="both").to_numpy(copy=True)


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
        peers = (
            functools.partial(pcmci, lags=1 if len(truth) > WIDE else PCMCI_LAGS),
            functools.partial(var, lags=None),
        )
        cells = [auc_and_f1([truth], *attempt(discover, [y]))]
        cells += [auc_and_f1([truth], *attempt(peer, [filled(y)])) for peer in peers]
        rows.append((f"`{name}`", *cells))
        print(*rows[-1], file=sys.stderr)
    figures = np.array([[cell.split(" / ")[:2] for cell in row[1:]] for row in rows[1:]], float)
    rows.append(
        ("**The mean, without `finance`**", *(f"{a:.3f} / {f:.3f}" for a, f in figures.mean(0)))
    )
    report.table("public", ["Data", "`discover`", "PCMCI", "VAR, order by AIC"], rows)


def lake(report: Report) -> None:
    """It has no known graph, but nothing in it should drive the temperature."""
    if (folder := report.args.data) is None:
        print("skipped: pass --data FOLDER, holding lake_washington.csv")
        return
    with warnings.catch_warnings(action="ignore"):
        graphs = dg.discover(folder / "lake_washington.csv")
    whole = filled(graphs.table)
    found = {
        "`discover`": graphs.links,
        "PCMCI": pcmci(whole, PCMCI_LAGS).edges_A,
        "VAR, order by AIC": var(whole, None).edges_A,
    }
    others, temperature = ~np.eye(len(graphs.A), dtype=bool), graphs.names.index("Temp")
    rows = [(name, M[others].sum(), (M & others)[temperature].sum()) for name, M in found.items()]
    report.table("lake", ["Method", "Arrows", "Into `Temp`"], rows)
    figure = Figure(figsize=(12, 6), layout="constrained")
    graphs.plot(figure.subplots(1, 2))
    report.figure("lake", figure)
