"""Tables with no link between their columns, but with what makes false ones."""

import warnings

import numpy as np
from scipy.signal import lfilter

import dglasso_jax as dg
from benchmarks.report import Report, mean_and_error

ROWS, N = 300, 5
TIME = np.arange(ROWS)[:, None]
BETWEEN = ~np.eye(N, dtype=bool)


def autoregression(rng: np.random.Generator, *slopes: float, rows: int = ROWS) -> np.ndarray:
    return lfilter([1], [1, *np.negative(slopes)], rng.normal(size=(rows + 200, N)), axis=0)[200:]


CASES = {
    "Autocorrelated, 0.5": lambda rng: autoregression(rng, 0.5),
    "Autocorrelated, 0.95": lambda rng: autoregression(rng, 0.95),
    "Heavy tails": lambda rng: lfilter([1], [1, -0.5], rng.standard_t(3, (ROWS, N)), axis=0),
    "Oscillating": lambda rng: autoregression(rng, 1.65, -0.9),
    "A shared season": lambda rng: (
        autoregression(rng, 0.5) + 2 * np.sin(TIME * np.pi / 6 + rng.uniform(0, 6, N))
    ),
    "Trends": lambda rng: autoregression(rng, 0.5) + 0.02 * TIME * rng.normal(size=N),
    "Random walks with drift": lambda rng: autoregression(rng, 1) + 0.3 * TIME,
    "150 subjects of 12 rows": lambda rng: [
        autoregression(rng, 0.5, rows=12) + 2 * rng.normal(size=N) for _ in range(150)
    ],
}


def controls(report: Report) -> None:
    rng, rows = np.random.default_rng(2026), []
    for name, generate in CASES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dg.DataWarning)
            found = [dg.discover(generate(rng)) for _ in range(2 if report.tiny else 60)]
        shares = [
            [
                (graphs.p_values_A[BETWEEN] < 0.05).mean(),
                (graphs.p_values_P[BETWEEN] < 0.05).mean(),
                *map(bool, (graphs.seasons, graphs.trends, graphs.warnings)),
            ]
            for graphs in found
        ]
        arrows = mean_and_error([graphs.links[BETWEEN].sum() for graphs in found], 2)
        own = np.mean([np.diag(graphs.A) for graphs in found])
        rows.append(
            (name, arrows, f"{own:.2f}", *(f"{share:.1%}" for share in np.mean(shares, axis=0)))
        )
    header = ["Data", "False arrows", "Self-loop", "`p_values_A` < 0.05", "`p_values_P` < 0.05"]
    report.table("controls", [*header, "Season found", "Trend found", "Warned"], rows)
