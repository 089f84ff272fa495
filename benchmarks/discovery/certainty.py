"""How well the probabilities are calibrated, and whether `fdr` keeps its promise."""

import warnings

import numpy as np

import dglasso_jax as dg
from benchmarks.discovery.generators import causal_process
from benchmarks.discovery.lagged import SEED, SIZES
from benchmarks.report import Report

BINS = (0, 0.05, 0.2, 0.5, 0.8, 0.95, 1)


def certainty(report: Report) -> None:
    rng, claims, truths, rates = np.random.default_rng(SEED), [], [], []
    for n, length, count in ((5, 150, 2),) if report.tiny else SIZES:
        between, kept = ~np.eye(n, dtype=bool), []
        for y, effects in (causal_process(rng, n, length) for _ in range(count)):
            with warnings.catch_warnings(action="ignore"):
                graphs = dg.discover(y, fdr=0.1)
            claims.append(graphs.probabilities[between])
            truths.append(effects.any(1)[between])
            kept.append(truths[-1][graphs.links[between]])
        true = np.concatenate(kept)
        rates.append((f"{n} x {length}", len(true), f"{1 - true.mean():.1%}"))
    claimed, true = np.concatenate(claims), np.concatenate(truths)
    bins = np.digitize(claimed, BINS[1:-1])
    rows = [
        (
            f"{BINS[at]} to {BINS[at + 1]}",
            (bins == at).sum(),
            *(f"{M[bins == at].mean():.3f}" for M in (claimed, true)),
        )
        for at in np.unique(bins)
    ]
    report.table("calibration", ["Probability", "Pairs", "Its mean", "Share that are true"], rows)
    report.table("fdr", ["N x T", "Arrows kept", "Share that are false"], rates)
