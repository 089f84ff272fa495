"""The concave penalties beside the lasso, on the paper's datasets."""

import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np

import dglasso_jax as dg
from benchmarks.paper.methods import KNOWN
from benchmarks.problems import controlled, draw
from benchmarks.report import Report, mean_and_error
from dglasso_jax.penalties import L1, MCP, SCAD, LogSum

PENALTIES = {"Lasso": L1(), "MCP": MCP(), "SCAD": SCAD(), "Log-sum": LogSum()}
WEIGHTS = (2.5, 5, 10, 20, 40, 80, 160, 320)


@eqx.filter_jit
def scores(truths: dg.Model, ys: Any, weights: Any, penalty: Any) -> Any:
    """The error and the F1 of `A`, and those of `P`, for each draw."""

    def one(truth: dg.Model, y: Any) -> Any:
        fit = dg.fit(y, *weights, **KNOWN, penalty_A=penalty, penalty_P=penalty)
        pairs = (truth.A, fit.A), (truth.P, fit.P)
        return [
            score(*pair) for pair in pairs for score in (dg.metrics.relative_error, dg.metrics.f1)
        ]

    return jax.vmap(one)(truths, ys)


def concave(report: Report) -> None:
    """The weights are those with the least sum of the two errors, on other draws."""
    count, K, grid = (2, 60, WEIGHTS[:1]) if report.tiny else (25, 1000, WEIGHTS)
    rows, settings = [], np.array(list(itertools.product(grid, [w / 4 for w in grid[:6]])), float)
    for name in "A" if report.tiny else "ABCD":
        tuning, test = (draw(controlled(name), count, K, seed) for seed in (1, 2024))
        for label, penalty in list(PENALTIES.items())[: 2 if report.tiny else None]:
            errors = [np.mean(scores(*tuning, weights, penalty)[::2]) for weights in settings]
            best = settings[np.argmin(errors)]
            cells = map(mean_and_error, scores(*test, best, penalty))
            rows.append((name, f"{label} at {best[0]:g}, {best[1]:g}", *cells))
    report.table("concave", ["Data", "Penalty", "Error A", "F1 A", "Error P", "F1 P"], rows)
