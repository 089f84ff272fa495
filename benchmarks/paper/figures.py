"""The paper's plots."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tqdm import tqdm

import dglasso_jax as dg
from benchmarks.paper.methods import COLUMNS, KNOWN, contest, fitter, sample, scores
from benchmarks.paper.tables import weather_contest
from benchmarks.problems import controlled, member
from benchmarks.report import COLOURS, Report, duration, race

PENALTIES = np.array([10.0, 8.0])
BOXED = ("Error A", "Error P", "Error Q", "F1 A", "F1 P")


def canvas(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def penalties(report: Report) -> None:
    """Mean scores on dataset A over a grid of 100 pairs of penalties."""
    data = sample(controlled(), *((2, 60) if report.tiny else (50, 1000)))
    grid = np.geomspace(1, 100, 2 if report.tiny else 10)
    pairs = tqdm(np.array(list(itertools.product(grid, grid))), leave=False)
    means = np.array([scores(data, fitter("DGLASSO")(data.ys, pair)).mean(0) for pair in pairs])
    figure, axes = canvas(2, 4, 13, 5.6)
    titles = (
        "Error A",
        "F1 A",
        "cNMSE filtered",
        "cNMSE predicted",
        "Error P",
        "F1 P",
        "cNMSE smoothed",
        "Held-out nll",
    )
    for ax, title in zip(axes.flat, titles, strict=True):
        values = means[:, COLUMNS.index(title)].reshape(len(grid), -1).T
        edges = np.geomspace(
            grid[0] ** 1.5 / grid[1] ** 0.5, grid[-1] ** 1.5 / grid[-2] ** 0.5, len(grid) + 1
        )
        figure.colorbar(
            ax.pcolormesh(edges, edges, values, norm=LogNorm() if "cNMSE" in title else None)
        )
        ax.set(xscale="log", yscale="log", xlabel="lambda_A", ylabel="lambda_P", title=title)
    report.figure("paper-penalties", figure)


def boxes(report: Report) -> None:
    figure, axes = canvas(2, len(BOXED), 12, 5)
    for row, name in zip(axes, "AD", strict=True):
        results = contest(controlled(name), report.tiny, ["MLEM", "DGLASSO"])
        for ax, title in zip(row, BOXED, strict=True):
            ax.boxplot(
                [table[:, COLUMNS.index(title)] for _, table in results.values()],
                tick_labels=list(results),
            )
            ax.set_title(f"{title}, dataset {name}", fontsize=10)
    report.figure("paper-boxes", figure)


def starts(report: Report) -> None:
    """One series of dataset A from random starts `A[i, j] = a^|i - j|`, capped, and `P = p I`."""
    count, K = (2, 60) if report.tiny else (50, 1000)
    data = member(sample(controlled(), 1, K), np.zeros(count, int))
    lags = np.abs(np.subtract.outer(np.arange(9), np.arange(9)))

    def fit_from(key: jax.Array, options: dg.Options) -> dg.Fit:
        a, p = jax.random.uniform(key, (2,))
        U, s, Vt = jnp.linalg.svd(a**lags)
        start = (U * jnp.minimum(s, 0.99)) @ Vt, p * jnp.eye(9)
        return dg.fit(data.ys[0], *PENALTIES, **KNOWN, init=start, options=options)

    keys = jax.random.split(jax.random.key(0), count)
    settings = {"paper": dg.Options.paper()} | ({} if report.tiny else {"default": dg.Options()})
    tables = [
        scores(data, jax.jit(jax.vmap(fit_from, (0, None)))(keys, options))
        for options in settings.values()
    ]
    figure, axes = canvas(1, len(BOXED), 12, 2.8)
    for ax, title in zip(axes.flat, BOXED, strict=True):
        ax.boxplot(
            [np.asarray(table[:, COLUMNS.index(title)]) for table in tables],
            tick_labels=list(settings),
        )
        ax.set(title=title, xlabel="options")
    report.figure("paper-starts", figure)


def length(report: Report) -> None:
    lengths = (60,) if report.tiny else (100, 200, 500, 1000, 2000, 5000)
    settings = {"DGLASSO": PENALTIES, "DGLASSO, exact": PENALTIES, "MLEM": np.zeros(0)}
    curves: dict[str, list] = {name: [] for name in settings}
    for K in tqdm(lengths, leave=False):
        data = sample(controlled(), 2 if report.tiny else 50, K)
        for name, setting in settings.items():
            work = jax.tree_util.Partial(fitter(name), data.ys, setting)
            mean = scores(data, work()).mean(0)
            errors = (mean[COLUMNS.index(title)] for title in ("Error A", "cNMSE filtered"))
            curves[name].append((race(work, rounds=1)[0] / len(data.ys), *errors))
    figure, axes = canvas(1, 3, 12, 3.4)
    for (name, curve), colour, marker in zip(curves.items(), COLOURS, "osv", strict=False):
        for ax, values, title in zip(
            axes.flat,
            np.transpose(curve),
            ("Seconds per fit", "Error A", "cNMSE filtered"),
            strict=True,
        ):
            ax.loglog(lengths, values, marker=marker, color=colour, label=name, mfc="none")
            ax.set(xlabel="K", title=title)
    axes[0, 1].legend(frameon=False)
    report.figure("paper-length", figure)


def descent(report: Report) -> None:
    """Loss against time. A compiled loop has no clock, so its iterations share its time evenly."""
    methods = {
        "DGLASSO": lambda y: dg.fit(y, *PENALTIES, **KNOWN, options=dg.Options.paper()),
        "DGLASSO, exact": lambda y: dg.fit(y, *PENALTIES, **KNOWN),
        "Quasi-Newton": lambda y: dg.baselines.quasi_newton(y, *PENALTIES, **KNOWN),
        "Gradient descent": lambda y: dg.baselines.gradient_descent(y, *PENALTIES, **KNOWN),
    }
    (figure, axes), rows = canvas(1, 2, 11, 3.8), []
    for ax, name in zip(axes.flat, "AD", strict=True):
        truth, y, _ = member(sample(controlled(name), 1, 60 if report.tiny else 1000), 0)
        least = methods["DGLASSO, exact"](y).loss
        for (title, method), colour in zip(
            list(methods.items())[: 2 if report.tiny else None], COLOURS, strict=False
        ):
            fit, (time,) = method(y), race(jax.tree_util.Partial(method, y), rounds=1)
            history = np.asarray(fit.loss_history[: fit.n_iter + 1] - least)
            ax.loglog(
                time * np.arange(1, len(history) + 1) / len(history),
                np.maximum(history, 1e-6),
                ".-",
                color=colour,
                label=title,
                ms=4,
            )
            errors = (
                f"{dg.metrics.relative_error(true, found):.3f}"
                for true, found in ((truth.A, fit.A), (truth.P, fit.P))
            )
            rows.append(
                (name, title, int(fit.n_iter), duration(time), f"{history[-1]:.2g}", *errors)
            )
        ax.set(
            xlabel="seconds", ylabel="loss above the minimum (floor: 1e-6)", title=f"Dataset {name}"
        )
    axes[0, 0].legend(frameon=False)
    report.figure("paper-descent", figure)
    report.table(
        "paper-descent",
        ["Data", "Method", "Iterations", "Time", "Loss above the minimum", "Error A", "Error P"],
        rows,
    )


def examples(report: Report) -> None:
    """The first four stand-in graphs of two weather settings, and their estimates."""
    names = ["DGLASSO", "MLEM"] if report.tiny else ["DGLASSO", "MLEM", "GraphEM", "`select`"]
    for setting in ("WeathN5a", "WeathN10a")[: 1 if report.tiny else None]:
        models, _, runs = weather_contest(setting, report.tiny, names)
        figure, axes = canvas(4, len(names) + 1, 15, 12)
        for column, (name, (_, work)) in enumerate(runs.items(), 1):
            for row, truth, estimate in zip(axes, models.A, work().A, strict=False):
                row[0].clear()
                dg.plots.comparison(truth, estimate, [row[0], row[column]])
                row[0].set_title("Stand-in truth")
                row[column].set_title(row[column].get_title().replace("Estimate", name.strip("`")))
        for ax in axes.flat:
            ax.get_legend().remove()
        report.figure(f"paper-{setting}", figure)
