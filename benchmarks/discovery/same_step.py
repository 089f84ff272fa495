"""Directions within a step, judged on the summary graph over all lags from zero."""

import functools
import warnings
from typing import Any

import lingam
import numpy as np
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

import dglasso_jax as dg
from benchmarks.discovery.generators import causal_process
from benchmarks.discovery.methods import ALPHA, Found, attempt, auc_and_f1, tigramite_frame
from benchmarks.discovery.public import filled, named_graph, netsim_graphs
from benchmarks.report import Report, duration, seconds

LAGS, SEED = 3, 20_261_225
PUBLIC = {"Danube": "danube_*", "Pet shop": "petshop_*", "Feedback fMRI": "feedback_fmri_*"}


def structural(y: Any) -> Found:
    found = dg.discover(y).structural()
    return Found(found.links, None, found.scores)


def pcmci_plus(y: Any, lags: int = LAGS) -> Found:
    """An edge that it leaves undirected counts both ways, as ours does."""
    result = PCMCI(tigramite_frame(y), ParCorr(), verbosity=0).run_pcmciplus(
        tau_min=0, tau_max=lags, pc_alpha=ALPHA
    )
    edges = np.isin(result["graph"], ("-->", "o-o", "x-x"))
    scores = np.abs(result["val_matrix"]) * (result["graph"] != "<--") + edges
    return Found(edges.any(-1).T, None, scores.max(-1).T)


def var_lingam(y: Any, lags: int = LAGS) -> Found:
    """It takes one recording, so several are centred and joined."""
    joined = np.vstack([part - part.mean(0) for part in y]) if isinstance(y, list) else y
    model = lingam.VARLiNGAM(lags=lags, criterion=None, prune=True).fit(joined)
    sizes = np.abs(model.adjacency_matrices_).max(0) * joined.std(0) / joined.std(0)[:, None]
    return Found(sizes > 0, None, sizes)


METHODS = {"`structural`": structural, "PCMCI+": pcmci_plus, "VARLiNGAM": var_lingam}
draw = functools.partial(causal_process, largest=0.5, lags=LAGS, same_step=0.3)


def confident_edges(y: np.ndarray, effects: np.ndarray) -> tuple[int, int]:
    """Of the same-step edges with a confidence over 0.9, those that are right and all."""
    sure = dg.discover(y).structural().confidence > 0.9
    return int((sure & (effects[:, 0] != 0)).sum()), int(sure.sum())


def same_step(report: Report) -> None:
    rng, rows = np.random.default_rng(SEED), []
    for shocks in ("gaussian", "uniform"):
        for sizes, unit in (("1", True), ("0.5 or 2", False)):
            count = 2 if report.tiny else 20
            draws = [
                draw(rng, 10, 500, links=15, shocks=shocks, unit_shocks=unit) for _ in range(count)
            ]
            series, truths = [y for y, _ in draws], [effects.any(1) for _, effects in draws]
            cells = [auc_and_f1(truths, *attempt(method, series)) for method in METHODS.values()]
            with warnings.catch_warnings(action="ignore"):
                right, sure = np.sum([confident_edges(*one) for one in draws], axis=0)
            rows.append((f"{shocks.title()}, of size {sizes}", *cells, f"{right} of {sure}"))
    report.table("same-step", ["Shocks", *METHODS, "Confident edges that are right"], rows)


def same_step_time(report: Report) -> None:
    rng, times = np.random.default_rng(SEED), []
    for n in (10, 12) if report.tiny else (10, 100):
        y, _ = draw(rng, n, 500, links=3 * n // 2, unit_shocks=True)
        with warnings.catch_warnings(action="ignore"):
            graphs = dg.discover(y)
        times += [[seconds(graphs.structural) for _ in range(2)][1]]
        times += [seconds(functools.partial(pcmci_plus, y))] if n == 10 else []
    text = "`structural()` takes {} on 10 variables, where PCMCI+ takes {}, and {} on 100."
    report.text("same-step-time", text.format(*map(duration, times)))


def same_step_public(report: Report) -> None:
    if (folder := report.args.data) is None:
        print("skipped: pass --data FOLDER, holding graphs/ and netsim/")
        return
    sets = {
        name: [named_graph(path) for path in sorted(folder.glob(f"graphs/{pattern}.truth.csv"))]
        for name, pattern in PUBLIC.items()
    }
    rows = []
    for name, pairs in (sets | {"NetSim": netsim_graphs(folder)}).items():
        series, truths = zip(*pairs, strict=True)
        peers = (functools.partial(peer, lags=1) for peer in (pcmci_plus, var_lingam))
        cells = [auc_and_f1(truths, *attempt(structural, list(series)))]
        cells += [auc_and_f1(truths, *attempt(peer, filled(list(series)))) for peer in peers]
        rows.append((name, len(pairs), *cells))
    report.table("same-step-public", ["Data", "Sets", *METHODS], rows)
