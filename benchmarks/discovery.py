"""`select` and `discover` beside PCMCI, a VAR and the graphical lasso: accuracy and time."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.covariance import GraphicalLassoCV
from statsmodels.tsa.api import VAR
from tigramite.data_processing import DataFrame
from tigramite.independence_tests.parcorr import ParCorr
from tigramite.pcmci import PCMCI

import dglasso_jax as dg
from benchmarks.problems import cascade, controlled, draw, member, sparse, white_noise
from benchmarks.report import Report, duration, mean_and_error, run

ALPHA = 0.01


class Found(NamedTuple):
    """What a method says, in the layout of `A`; `None` where it says nothing."""

    edges_A: Any = None
    A: Any = None
    scores_A: Any = None
    edges_P: Any = None
    scores_P: Any = None


def discover(y: np.ndarray) -> Found:
    graphs = dg.discover(y)
    return Found(graphs.A, graphs.A, graphs.scores_A, graphs.P, graphs.scores_P)


def pcmci(y: np.ndarray) -> Found:
    result = PCMCI(DataFrame(y), ParCorr(), verbosity=0).run_pcmci(
        tau_min=1, tau_max=1, pc_alpha=0.05
    )
    return Found(result["p_matrix"][..., 1].T < ALPHA, None, np.abs(result["val_matrix"][..., 1].T))


def var(y: np.ndarray) -> Found:
    result = VAR(y).fit(1)
    return Found(result.pvalues[1:].T < ALPHA, result.coefs[0], np.abs(result.tvalues[1:].T))


def glasso(y: np.ndarray) -> Found:
    P = GraphicalLassoCV().fit((y - y.mean(0)) / y.std(0)).precision_
    return Found(edges_P=P, scores_P=np.abs(P) / np.sqrt(np.outer(np.diag(P), np.diag(P))))


METHODS = {"`discover`": discover, "PCMCI": pcmci, "VAR t-tests": var, "GraphicalLassoCV": glasso}


def attempt(method: Callable[[np.ndarray], Found], series: list) -> tuple[list[Found], str]:
    """Every result, and the median time of a call, compilation apart."""
    results, times, shapes = [], [], set()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for y in series:
            if y.shape not in shapes and method not in (pcmci, var, glasso):
                shapes.add(y.shape)
                method(y)
            began = time.perf_counter()
            results.append(jax.block_until_ready(method(y)))
            times.append(time.perf_counter() - began)
    return results, duration(np.median(times))


def score(metric: Callable, truths: Any, results: list[Found], field: str) -> str:
    if getattr(results[0], field) is None:
        return ""
    values = [
        float(metric(true, getattr(found, field)))
        for true, found in zip(truths, results, strict=True)
    ]
    return mean_and_error(values) if len(values) > 1 else f"{values[0]:.3f}"


def simulations(report: Report) -> None:
    count, rows, metrics = 2 if report.tiny else 50, [], dg.metrics
    cases = {
        "Dataset A": controlled("A"),
        "Dataset D": controlled("D"),
        "Loops": sparse(),
        "Cascades": cascade,
        "White noise": white_noise,
    }
    noise = []
    for name, generate in cases.items():
        models, ys = jax.device_get(draw(generate, count))
        known = {"R": models.R[0], "mu0": models.mu0[0], "Sigma0": models.Sigma0[0]}

        def select(y: np.ndarray, known: dict = known) -> Found:
            chosen = dg.select(y, **known)
            return Found(chosen.fit.A, chosen.fit.A, chosen.scores_A, chosen.fit.P, chosen.scores_P)

        for label, method in ({"`select`, `R` known": select} | METHODS).items():
            results, spent = attempt(method, list(ys))
            if generate is white_noise:
                directed = score(lambda _, M: np.count_nonzero(M), models.A, results, "edges_A")
                undirected = score(
                    lambda _, M: np.count_nonzero(np.tril(M, -1)), models.P, results, "edges_P"
                )
                noise.append((label, directed, undirected))
                continue
            columns = (
                (metrics.f1, models.A, "edges_A"),
                (metrics.relative_error, models.A, "A"),
                (metrics.f1, models.P, "edges_P"),
            )
            rows.append(
                (
                    name,
                    label,
                    *(score(metric, true, results, field) for metric, true, field in columns),
                    spent,
                )
            )
    report.table("simulations", ["Data", "Method", "F1 A", "Error A", "F1 P", "Time"], rows)
    report.table(
        "white-noise", ["Method", "False directed edges, of 81", "False undirected, of 36"], noise
    )


def read_graph(series: Path, edges: Path) -> tuple[np.ndarray, np.ndarray]:
    y = dg.read_table(series).to_numpy(copy=True)
    truth = np.zeros((y.shape[1],) * 2)
    cause, effect, _ = np.loadtxt(edges, int, delimiter=",", unpack=True)
    truth[effect, cause] = 1
    return y, truth


def public(report: Report) -> None:
    """NetSim and the finance data, from the folder that `--data` names."""
    folder = report.args.data
    if folder is None:
        print("skipped: pass --data FOLDER, holding netsim/ and finance/")
        return
    paths = sorted((folder / "netsim").glob("*_edges.csv"))[: 2 if report.tiny else None]
    series, truths = zip(
        *(read_graph(path.with_name(path.name.replace("_edges", "")), path) for path in paths),
        strict=True,
    )
    returns, drivers = read_graph(
        folder / "finance" / "returns.csv", folder / "finance" / "edges.csv"
    )

    def skeleton(true: np.ndarray, scores: np.ndarray) -> Any:
        return dg.metrics.auc(
            true + true.T, np.maximum(scores, scores.T), mask=np.tri(len(true), k=-1)
        )

    def arrows(true: np.ndarray, scores: np.ndarray) -> Any:
        return dg.metrics.auc(true, scores, mask=1 - np.eye(len(true)))

    netsim, finance = [], []
    for label, method in METHODS.items():
        results, spent = attempt(method, list(series))
        columns = ((skeleton, "scores_P"), (skeleton, "scores_A"), (arrows, "scores_A"))
        netsim.append(
            (label, *(score(metric, truths, results, field) for metric, field in columns), spent)
        )
        if method is not glasso:
            results, spent = attempt(method, [returns])
            columns = ((dg.metrics.auc, "scores_A"), (dg.metrics.f1, "edges_A"))
            cells = (score(metric, [drivers], results, field) for metric, field in columns)
            finance.append((label, *cells, np.count_nonzero(results[0].edges_A), spent))
    report.table(
        "netsim",
        ["Method", "Skeleton AUC from P", "Skeleton AUC from A", "Directed AUC from A", "Time"],
        netsim,
    )
    report.table(
        "finance", ["Method", "AUC", "F1", f"Edges ({drivers.sum():.0f} are true)", "Time"], finance
    )


def noise(report: Report) -> None:
    """When `learn_R` finds `R`. The state noise has unit variance, and the start is `R = 0.1`."""
    count, rows = 2 if report.tiny else 20, []
    for memory in ((0.7, 0.9), (0.3, 0.5), (0.0, 0.1)):
        cells = []
        for R in (0.01, 0.3, 1.0):
            ys = draw(sparse(9, R, memory), count)[1]
            fit = jax.vmap(lambda y: dg.select(y, R=0.1, options=dg.Options(learn_R=True)).fit)(ys)
            low, middle, high = np.quantile(fit.model.R, [0.1, 0.5, 0.9])
            cells.append(f"{middle:.2f} ({low:.2f} to {high:.2f})")
        rows.append((f"{memory[0]} to {memory[1]}", *cells))
    report.table("noise", ["Diagonal of A", "R = 0.01", "R = 0.3", "R = 1"], rows)


def coverage(report: Report) -> None:
    """The share of the 95% bootstrap intervals that hold the true entry."""
    count, resamples, rows = *((2, 4) if report.tiny else (20, 64)), []
    for name, generate, known in (
        ("Dataset A", controlled("A"), False),
        ("Dataset D", controlled("D"), True),
        ("Loops", sparse(), False),
    ):
        draws, shares = jax.device_get(draw(generate, count)), []
        for index in range(count):
            model, y = member(draws, index)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                graphs = dg.discover(
                    y, R=model.R if known else None, bootstrap=resamples, seed=index, progress=False
                )
            frequency, lower, upper = graphs.bootstrap
            truth = np.stack([model.A, model.P])
            held, edge = (lower <= truth) & (truth <= upper), truth != 0
            covered = [
                held[graph][which[graph]].mean() for graph in (0, 1) for which in (edge, ~edge)
            ]
            shares.append([*covered, frequency[0][edge[0]].mean(), frequency[0][~edge[0]].mean()])
        rows.append(
            (
                name + ", `R` known" * known,
                *(mean_and_error(column, 2) for column in np.transpose(shares)),
            )
        )
    header = [
        "Data",
        "Edges of A",
        "Zeros of A",
        "Edges of P",
        "Zeros of P",
        "Frequency of A's edges",
        "Of its zeros",
    ]
    report.table("coverage", header, rows)


if __name__ == "__main__":
    run("discovery", [simulations, public, noise, coverage], data=True)
