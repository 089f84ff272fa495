"""Pictures. Each function draws on the matplotlib axes given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dglasso_jax.analysis.drawing import NEGATIVE, PLAIN, POSITIVE, draw, short
from dglasso_jax.analysis.graphs import Graphs, strengths
from dglasso_jax.io.errors import listed

if TYPE_CHECKING:
    from dglasso_jax.estimation.result import Fit
    from dglasso_jax.selection.result import Selection

__all__ = ["comparison", "graphs", "loss", "path", "series"]

_MAX_SERIES = 6


def _axes(
    given: Any, shape: tuple[int, int], size: tuple[float, float], **shared: bool
) -> np.ndarray:
    if given is None:
        import matplotlib.pyplot as plt

        _, given = plt.subplots(*shape, figsize=size, layout="constrained", **shared)  # type: ignore[call-overload]
    axes = np.ravel(given)
    if len(axes) != shape[0] * shape[1]:
        raise ValueError(f"axes must hold {shape[0] * shape[1]} matplotlib axes, not {len(axes)}")
    return axes


def graphs(result: Graphs, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """The directed and the undirected graph on one layout; heat maps above 20 variables.

    Widths and colours show the unit-free strengths of `Graphs.edges`.
    """
    pair = _axes(axes, (1, 2), (12, 6))
    titles = ("Who drives whom a step later", "Who is tied to whom at the same instant")
    for ax, M, title, directed in zip(pair, strengths(result), titles, (True, False), strict=True):
        draw(ax, M, result.names, directed)
        ax.set_title(title)
    return pair


def comparison(
    truth: ArrayLike,
    estimate: ArrayLike,
    axes: Sequence[Axes] | None = None,
    *,
    names: Sequence[str] | None = None,
    directed: bool = True,
) -> np.ndarray:
    """A true matrix beside its estimate, on one scale. Pass `directed=False` for `P`."""
    true, guess = np.asarray(truth, float), np.asarray(estimate, float)
    labels = [str(name) for name in (range(len(true)) if names is None else names)]
    if not true.shape == guess.shape == (len(labels),) * 2:
        raise ValueError(
            f"truth and estimate must be square matrices of the size of names, not {true.shape} "
            f"and {guess.shape}"
        )
    pair, between = _axes(axes, (1, 2), (10, 5)), ~np.eye(len(true), dtype=bool)
    top = np.abs(np.stack([true, guess]) * between).max()
    counted = np.ones_like(between) if directed else np.tril(between)
    false, missed = (
        int(((a == 0) & (b != 0) & counted).sum()) for a, b in ((true, guess), (guess, true))
    )
    for ax, M, title in zip(
        pair, (true, guess), ("Truth", f"Estimate: {false} false, {missed} missed"), strict=True
    ):
        draw(ax, M, labels, directed, top)
        ax.set_title(title)
    return pair


def loss(result: "Fit | Graphs", ax: Axes | None = None) -> Axes:
    """How far above its final value the loss was at each iteration."""
    (ax,) = _axes(ax, (1, 1), (5, 3.5))
    history = np.asarray(result.loss_history)
    if history.ndim != 1:
        raise ValueError("result must be one fit, not a batch")
    history = history[: int(getattr(result, "n_iter", len(history))) + 1]
    ax.plot(history - history[-1], color=POSITIVE, marker=".")
    ax.set_yscale("symlog", linthresh=1e-6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel=f"loss above {history[-1]:.6g}")
    return ax


def path(result: "Selection | Graphs", axes: Sequence[Axes] | None = None) -> np.ndarray:
    """The criterion along each sweep of the selection, with the number of edges at each level."""
    if not result.path:
        raise ValueError("there is no path to plot: both penalties were given")
    row = _axes(axes, (1, len(result.path)), (4 * len(result.path), 3.5))
    for ax, (name, sweep) in zip(row, result.path.items(), strict=True):
        ax.plot(sweep.levels, sweep.criterion, color=POSITIVE, marker="o")
        ax.axvline(float(sweep.chosen), color=NEGATIVE, ls="--", label="chosen")
        for level, value, edges in zip(*map(np.asarray, sweep[:3]), strict=True):
            ax.annotate(
                str(edges),
                (level, value),
                (0, 6),
                textcoords="offset points",
                ha="center",
                fontsize=8,
            )
        ax.set(
            title=name,
            xlabel="threshold on the score (labels: edges)",
            ylabel="criterion above its least",
        )
        ax.margins(y=0.12)
        ax.legend(frameon=False)
    return row


def series(
    result: Graphs,
    axes: Sequence[Axes] | None = None,
    *,
    columns: Sequence[str] | None = None,
    steps: int = 0,
) -> np.ndarray:
    """The data, and the smoothed signal with a 95% band; then a forecast of `steps`, if asked.

    Each of `columns`, by default the first six, gets one of the axes.
    """
    names = [columns] if isinstance(columns, str) else list(columns or result.names[:_MAX_SERIES])
    if unknown := [name for name in names if name not in result.names]:
        raise ValueError(
            f"columns names {listed(unknown)}, but the variables are {listed(result.names, 30)}"
        )
    stack = _axes(axes, (len(names), 1), (10, 0.6 + 1.5 * len(names)), sharex=True)
    bands = {"smoothed": (result.smooth(), POSITIVE)} | (
        {"forecast": (result.forecast(steps), NEGATIVE)} if steps else {}
    )
    for ax, name in zip(stack, names, strict=True):
        ax.plot(
            _abscissa(result.table.index),
            result.table[name],
            ".",
            color="0.2",
            ms=2.5,
            label="data",
            zorder=3,
        )
        for label, ((mean, std), colour) in bands.items():
            time, middle, reach = _abscissa(mean.index), mean[name], 1.96 * std[name]
            ax.plot(time, middle, color=colour, lw=0.9, label=label)
            ax.fill_between(time, middle - reach, middle + reach, color=colour, alpha=0.25, lw=0)
        ax.set_ylabel(short(name), fontsize=9, **PLAIN)
    stack[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=8)
    return stack


def _abscissa(index: pd.Index) -> pd.Index:
    return index.total_seconds() if isinstance(index, pd.TimedeltaIndex) else index
