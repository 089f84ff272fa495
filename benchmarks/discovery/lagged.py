"""Series like CauseMe's, with linear and nonlinear links up to five steps back."""

import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np

import dglasso_jax as dg
from benchmarks.discovery.generators import CAUSEME, OTHERS, Draw, causal_process, logistic_maps
from benchmarks.discovery.methods import Found, attempt, auc_and_f1, discover, pcmci, var
from benchmarks.report import Report

LAGS = 5
# Variables, rows and draws.
SIZES = ((5, 150, 100), (10, 300, 50), (20, 300, 20))
# The defaults were chosen on draws from other seeds.
SEED = 20_261_220


def select(y: np.ndarray) -> Found:
    """What `dglasso causeme` runs."""
    z = (y - y.mean(0)) / y.std(0)
    chosen = jax.device_get(dg.select(z, R=None, lags=LAGS, nonlinear="auto", robust="auto"))
    return Found(chosen.links, None, chosen.scores_A)


METHODS: dict[str, Callable[[np.ndarray], Found]] = {
    "`dglasso causeme`": select,
    "`discover`": discover,
    "PCMCI": functools.partial(pcmci, lags=LAGS),
    "VAR(5)": functools.partial(var, lags=LAGS),
}


def contest(draws: list[Draw]) -> list[str]:
    series, truths = [y for y, _ in draws], [effects.any(1) for _, effects in draws]
    return [auc_and_f1(truths, *attempt(method, series)) for method in METHODS.values()]


def lagged(report: Report) -> None:
    rng, rows = np.random.default_rng(SEED), []
    for n, length, count in ((5, 150, 2),) if report.tiny else SIZES:
        draws = [causal_process(rng, n, length) for _ in range(count)]
        with warnings.catch_warnings(action="ignore"):
            curved = sum((dg.discover(y).edges().form == "nonlinear").any() for y, _ in draws)
        rows.append((f"{n} x {length}", *contest(draws), f"{curved} of {count}"))
    report.table("lagged", ["N x T", *METHODS, "Draws with a nonlinear edge"], rows)


def nonlinear(report: Report) -> None:
    rng, count = np.random.default_rng(SEED), 2 if report.tiny else 30
    generators = {
        "CauseMe's functions": lambda: causal_process(rng, 10, 300, CAUSEME, unit_shocks=True),
        "Other functions": lambda: causal_process(rng, 10, 300, OTHERS, unit_shocks=True),
        "Coupled logistic maps": lambda: logistic_maps(rng),
    }
    rows = [(name, *contest([draw() for _ in range(count)])) for name, draw in generators.items()]
    report.table("nonlinear", ["Links", *METHODS], rows)
