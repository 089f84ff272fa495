"""Simulations with one lag: the graphs, the learnt noise and the bootstrap."""

import warnings

import jax
import numpy as np

import dglasso_jax as dg
from benchmarks.discovery.methods import Found, attempt, discover, glasso, pcmci, score, var
from benchmarks.problems import cascade, controlled, draw, member, sparse, white_noise
from benchmarks.report import Report, mean_and_error

METHODS = {"`discover`": discover, "PCMCI": pcmci, "VAR t-tests": var, "GraphicalLassoCV": glasso}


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
            return jax.device_get(
                Found(chosen.fit.A, chosen.fit.A, chosen.scores_A, chosen.fit.P, chosen.scores_P)
            )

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
