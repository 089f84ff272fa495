"""Hidden causes and indicators, beside the peers."""

import functools
import warnings

import numpy as np

import dglasso_jax as dg
from benchmarks.discovery.methods import attempt, auc_and_f1, discover, lpcmci, pcmci, var
from benchmarks.discovery.public import filled
from benchmarks.hidden import INDICATORS, LATENT, confounded, measured
from benchmarks.report import Report

SEED = 20_261_227
# The columns, the causes and the share of missing cells.
SETTINGS = ((8, 1, 0.03), (16, 2, 0), (30, 3, 0), (8, 0, 0.03), (16, 0, 0), (30, 0, 0))
# The peers that take seconds see only the first draws, and LPCMCI only the narrowest tables.
SLOW_DRAWS, LPCMCI_COLUMNS = 5, 8


def hidden_causes(report: Report) -> None:
    rng, count, rows = np.random.default_rng(SEED), 2 if report.tiny else 20, []
    for n, causes, missing in ((6, 1, 0),) if report.tiny else SETTINGS:
        draws = [confounded(rng, n, causes, missing=missing) for _ in range(count)]
        truths, ys = [draw.A for draw in draws], [draw.y for draw in draws]
        whole, (ours, spent) = [filled(y) for y in ys], attempt(discover, ys)
        others = [
            (functools.partial(discover, hidden=None), ys),
            (lpcmci, whole[: SLOW_DRAWS * (n <= LPCMCI_COLUMNS)]),
            (pcmci, whole[:SLOW_DRAWS]),
            (var, whole),
        ]
        cells = [
            auc_and_f1(truths[: len(series)], *attempt(method, series)) if series else ""
            for method, series in others
        ]
        right = sum(found.causes == causes for found in ours)
        rows.append((n, causes, f"{right} of {count}", auc_and_f1(truths, ours, spent), *cells))
    methods = ["`discover`", "With `hidden=None`", "LPCMCI", "PCMCI", "VAR"]
    report.table("hidden", ["Columns", "Causes", "Draws with that many", *methods], rows)


def latent_variables(report: Report) -> None:
    rng, count, correlations, right = np.random.default_rng(SEED), 2 if report.tiny else 50, [], 0
    with warnings.catch_warnings(action="ignore"):
        for _ in range(count):
            draw = confounded(rng, 12, 1)
            found = dg.discover(draw.y).hidden.to_numpy()
            correlations.append(np.corrcoef(found.T, draw.causes.T)[0, -1] if found.size else 0)
            graphs = dg.discover(measured(rng)[0], indicators=INDICATORS)
            right += (graphs.links == (LATENT != 0)).all()
    report.text(
        "latent",
        f"On 12 columns, the estimated cause has a correlation of {np.mean(correlations):.2f} with "
        f"the true one. With three latent variables of three indicators each and 600 rows, "
        f"`indicators` gives exactly the true arrows in {right} of {count} draws.",
    )
