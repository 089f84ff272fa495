"""The error rates of what is asked after a fit: comparisons, bands and open directions."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import dglasso_jax as dg
from benchmarks.report import Report
from benchmarks.shocks import BETWEEN, GRAPH, N, Rng, gaussian

SEED, STEPS = 20_261_226, 6


def subjects(rng: Rng, spread: float) -> list[np.ndarray]:
    return [gaussian(rng, 100, GRAPH + spread * rng.standard_normal((N, N))) for _ in range(12)]


ALIKE: dict[str, Callable[[Rng], Any]] = {
    "One series of 500 rows": gaussian,
    "Twelve alike subjects": lambda rng: subjects(rng, 0),
    "Twelve unlike subjects": lambda rng: subjects(rng, 0.1),
}


def groups(report: Report) -> None:
    rng, count, rows = np.random.default_rng(SEED), 2 if report.tiny else 100, []
    with warnings.catch_warnings(action="ignore"):
        for name, generate in ALIKE.items():
            found = [dg.compare({"a": generate(rng), "b": generate(rng)}) for _ in range(count)]
            of_edges = np.concatenate([one.edges().p_value for one in found])
            whole = np.array([one.p_value for one in found])
            rows.append((name, f"{(of_edges < 0.05).mean():.1%}", f"{(whole < 0.05).mean():.1%}"))
        without, tops = GRAPH.copy(), []
        without[1, 0] = 0
        for _ in range(count // 2):
            found = dg.compare({"a": gaussian(rng, 1000), "b": gaussian(rng, 1000, without)})
            tops.append(found.edges().loc[0, ["source", "target"]].tolist() == ["x0", "x1"])
    report.table("groups", ["Each group", "Edges with p < 0.05", "Wholes with p < 0.05"], rows)
    text = "Where one of two groups of 1000 rows lacks an edge of 0.3, that edge ranks first"
    report.text("groups-power", f"{text} in {sum(tops)} of {len(tops)} draws.")


def bands(report: Report) -> None:
    rng, (count, resamples) = np.random.default_rng(SEED), (2, 4) if report.tiny else (20, 100)
    truth, held = np.array([np.linalg.matrix_power(GRAPH, h) for h in range(1, STEPS + 1)]), []
    for seed in range(count):
        with warnings.catch_warnings(action="ignore"):
            graphs = dg.discover(gaussian(rng), bootstrap=resamples, seed=seed, progress=False)
        found = graphs.impulse_responses(STEPS)
        held.append((found.lower[1:] <= truth) & (truth <= found.upper[1:]))
    shares = (np.array(held)[:, which].mean() for which in (truth != 0, (truth != 0) & BETWEEN))
    text = "The 95% bands hold {:.1%} of the true responses that are not zero, and {:.1%} of those"
    report.text("bands", text.format(*shares) + " between two different variables.")


def open_directions(report: Report) -> None:
    rng, count, undirected = np.random.default_rng(SEED), 2 if report.tiny else 100, 0
    for _ in range(count):
        with warnings.catch_warnings(action="ignore"):
            graphs = dg.discover(rng.standard_normal((500, 2)) @ [[1, 0.6], [0, 1]])
        undirected += bool(graphs.structural().unsettled[0, 1])
    text = "A lone tie with Gaussian shocks and no lagged parent stays undirected"
    report.text("open-directions", f"{text} in {undirected} of {count} draws.")
