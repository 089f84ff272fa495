"""Series like CauseMe's, from tigramite's generator, with links up to five steps back."""

import functools

import jax
import numpy as np
from tigramite.toymodels import structural_causal_processes as processes

import dglasso_jax as dg
from benchmarks.discovery.methods import Found, attempt, between, discover, pcmci, score, var
from benchmarks.report import Report

LAGS = 5
# Variables, rows and draws.
SIZES = ((5, 150, 100), (10, 300, 50), (20, 300, 20))
# The defaults were chosen on draws from other seeds.
SEED = 20_261_220


def draw(n: int, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A stationary series with `n` links of size 0.2 to 0.4, and which pairs they join."""
    while True:
        seed = int(rng.integers(2**31))
        links, noises = processes.generate_structural_causal_process(
            N=n,
            L=n,
            dependency_coeffs=[
                sign * size for sign in (-1, 1) for size in np.linspace(0.2, 0.4, 5)
            ],
            auto_coeffs=list(np.arange(10) / 10),
            max_lag=LAGS,
            seed=seed,
            noise_seed=seed + 1,
        )
        companion = np.eye(LAGS * n, k=-n)
        for target, parents in links.items():
            for (source, lag), weight, _ in parents:
                companion[target, (-lag - 1) * n + source] = weight
        if np.abs(np.linalg.eigvals(companion)).max() < 1:
            y, _ = processes.structural_causal_process(links, rows, noises=noises, seed=seed)
            return y, companion[:n].reshape(n, LAGS, n).any(1)


def select(y: np.ndarray) -> Found:
    """What `dglasso causeme` runs."""
    chosen = jax.device_get(dg.select((y - y.mean(0)) / y.std(0), R=None, lags=LAGS))
    return Found(chosen.fit.A.reshape(y.shape[1], LAGS, -1).any(1), None, chosen.scores_A)


def lagged(report: Report) -> None:
    methods = {
        "`select`, 5 lags": select,
        "`discover`": discover,
        "PCMCI, 5 lags": functools.partial(pcmci, lags=LAGS),
        "VAR(5)": functools.partial(var, lags=LAGS),
    }
    rng, rows = np.random.default_rng(SEED), []
    for n, length, count in ((5, 150, 2),) if report.tiny else SIZES:
        series, truths = zip(*(draw(n, length, rng) for _ in range(count)), strict=True)
        for label, method in methods.items():
            results, spent = attempt(method, list(series))
            auc = score(between(dg.metrics.auc), truths, results, "scores_A")
            f1 = score(between(dg.metrics.f1), truths, results, "edges_A")
            rows.append((n, length, count, label, auc, f1, spent))
    report.table("lagged", ["N", "T", "Draws", "Method", "AUC", "F1", "Time"], rows)
