"""The paper's tables. A cell reads: our mean ± its standard error (the paper's figure)."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import dglasso_jax as dg
from benchmarks.paper import published
from benchmarks.paper.methods import COLUMNS, KNOWN, METHODS, contest, fitter, sample, scores, tune
from benchmarks.problems import Generator, controlled, draw
from benchmarks.report import Report, duration, mean_and_error, seconds

GRAPH_COLUMNS = 6
EDGE_SCORES = ("relative_error", "accuracy", "precision", "recall", "specificity", "f1")


def cell(values: np.ndarray, paper: float | None) -> str:
    size = abs(np.mean(values))
    if 0 < size < 0.02:
        power = int(np.floor(np.log10(size)))
        ours = f"({mean_and_error(values / 10.0**power, 1)})e{power}"
        return ours + ("" if paper is None else f" ({paper:.1e})".replace("e-0", "e-"))
    return mean_and_error(values, 0 if size > 100 else 3) + (
        "" if paper is None else f" ({paper:g})"
    )


def label(name: str, setting: np.ndarray) -> str:
    return name + (f" at {', '.join(f'{value:g}' for value in setting)}" if len(setting) else "")


def controlled_tables(report: Report, name: str, cases: dict[Any, Generator], paper: dict) -> None:
    graphs, fits = [], []
    for case, generate in tqdm(list(cases.items())[: 1 if report.tiny else None], leave=False):
        for method, (setting, table) in contest(generate, report.tiny, list(METHODS)).items():
            theirs = paper[case].get(method, [None] * len(COLUMNS))
            matrices = [title[-1].replace("Q", "P") for title in COLUMNS]
            shown = [matrix not in "AP" or matrix in METHODS[method].graphs for matrix in matrices]
            cells = [
                cell(*pair) if show else ""
                for *pair, show in zip(table.T, theirs, shown, strict=True)
            ]
            graphs.append((case, label(method, setting), *cells[:GRAPH_COLUMNS]))
            fits.append((case, method, *cells[GRAPH_COLUMNS:]))
    first = "Data" if name == "main" else "Edges"
    report.table(f"paper-{name}", [first, "Method", *COLUMNS[:GRAPH_COLUMNS]], graphs)
    report.table(f"paper-{name}-inference", [first, "Method", *COLUMNS[GRAPH_COLUMNS:]], fits)


def main(report: Report) -> None:
    controlled_tables(
        report, "main", {name: controlled(name) for name in "ABCD"}, published.CONTROLLED
    )


def sparsity(report: Report) -> None:
    cases = {edges: controlled(edges=edges) for edges in published.SPARSITY}
    controlled_tables(report, "sparsity", cases, published.SPARSITY)


@jax.jit
def edge_scores(truths: Any, estimates: Any) -> list:
    return [jax.vmap(getattr(dg.metrics, score))(truths, estimates) for score in EDGE_SCORES]


@functools.cache
def granger(test: Callable, order: int) -> Callable:
    return jax.jit(jax.vmap(lambda y, alpha: test(y, order=order, alpha=alpha), (0, None)))


def weather_contest(
    name: str, tiny: bool, methods: list[str]
) -> tuple[dg.Model, Any, dict[str, tuple]]:
    """The stand-in graphs, their series, and each method's setting, tuned on the first of them."""
    models, ys = draw(
        lambda key: dg.datasets.weather(key, name), *((4, 60) if tiny else (200, 1000))
    )
    runs = {}
    for method in methods:
        setting = tune(
            method,
            (1, 5, 10),
            ys[:1],
            lambda fits: dg.metrics.relative_error(models.A[0], fits.A[0]),
        )
        runs[method] = setting, functools.partial(fitter(method), ys, setting)
    return models, ys, runs


def weather(report: Report) -> None:
    methods = (
        ["DGLASSO", "MLEM"]
        if report.tiny
        else [name for name in METHODS if "A" in METHODS[name].graphs]
    )
    tests = {"PGC": dg.baselines.pairwise_granger, "CGC": dg.baselines.conditional_granger}
    rows = []
    for name in tqdm(list(published.WEATHER)[: 1 if report.tiny else None], leave=False):
        models, ys, runs = weather_contest(name, report.tiny, methods)
        for method, test in tests.items():  # the paper shows these at their best F1
            settings = itertools.product((1,) if report.tiny else (1, 2, 5, 11), (0.01, 0.05, 0.1))
            options = [
                (setting, functools.partial(granger(test, setting[0]), ys, setting[1]))
                for setting in settings
            ]
            runs[method] = max(
                options, key=lambda option: float(edge_scores(models.A, option[1]().A)[-1].mean())
            )
        for method, (setting, work) in runs.items():
            theirs = published.WEATHER[name].get(method, [None] * len(EDGE_SCORES))
            cells = [
                cell(*pair) for pair in zip(edge_scores(models.A, work().A), theirs, strict=True)
            ]
            cells[0] *= method not in tests
            rows.append((name, label(method, setting), *cells, duration(seconds(work) / len(ys))))
    header = [
        "Stand-ins for",
        "Method",
        "Error A",
        "Accuracy",
        "Precision",
        "Recall",
        "Specificity",
        "F1",
        "Time",
    ]
    report.table("paper-weather", header, rows)


def stopping(report: Report) -> None:
    """Whether the paper's early-stopped inner solver explains its F1 on dataset A."""
    models, ys = draw(controlled(), *((2, 60) if report.tiny else (50, 1000)))
    solvers = {"Exact": dg.Options()}
    for xi in (1e-3,) if report.tiny else (1e-6, 1e-3, 1e-2, 1e-1):
        solvers[f"Dykstra, xi = {xi:g}"] = dg.Options.paper(inner_tol=xi)
    rows, exact = [], None
    for name, options in solvers.items():
        for weight in (10.0, 30.0) if exact is None else (10.0,):
            fits = dg.fit_batch(ys, weight, 10.0, **KNOWN, options=options)
            exact = fits if exact is None else exact
            graphs = [
                jax.vmap(score)(getattr(models, M), getattr(fits, M))
                for M in "AP"
                for score in (dg.metrics.relative_error, dg.metrics.f1)
            ]
            excess = mean_and_error(fits.loss - exact.loss) if weight == 10 else ""
            rows.append((name, f"{weight:g}, 10", *map(mean_and_error, graphs), excess))
    header = [
        "Inner solver",
        "Penalties",
        "Error A",
        "F1 A",
        "Error P",
        "F1 P",
        "Loss above the minimum",
    ]
    report.table("paper-stopping", header, rows)


def graphem(report: Report) -> None:
    """GraphEM on dataset A with the noise level that the paper's likelihoods imply."""
    data, rows = sample(controlled(), *((2, 60) if report.tiny else (50, 1000))), []
    titles = ("Error A", "F1 A", "Held-out nll")
    for weight in (1.0, 5.0):
        table = scores(data, fitter("GraphEM")(data.ys, np.array([weight, 10.0])))
        rows.append(
            (f"{weight:g}", *(cell(table[:, COLUMNS.index(title)], None) for title in titles))
        )
    report.table("paper-graphem", ["lambda_A, at sigma_Q = 10", *titles], rows)
