"""The loss, the path of a selection, and the series themselves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dglasso_jax._support.errors import listed
from dglasso_jax.plots.style import NEGATIVE, PLAIN, POSITIVE, axes_for, short

MAX_SERIES = 6
LABEL: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 8}


def loss(result: Any, ax: Axes | None = None) -> Axes:
    """How far above its final value the loss of a `Fit` or of `Graphs` was at each iteration."""
    (ax,) = axes_for(ax, (1, 1), (5, 3.5))
    history = np.asarray(result.loss_history)
    if history.ndim != 1:
        raise ValueError("result must be one fit, not a batch")
    history = history[: int(getattr(result, "n_iter", len(history))) + 1]
    ax.plot(history - history[-1], color=POSITIVE, marker=".")
    ax.set_yscale("symlog", linthresh=1e-6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel=f"loss above {history[-1]:.6g}")
    return ax


def path(result: Any, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """The criterion along each sweep of the selection, with the number of edges at each level."""
    if not result.path:
        raise ValueError("there is no path to plot: both penalties were given")
    row = axes_for(axes, (1, len(result.path)), (4 * len(result.path), 3.5))
    for ax, (name, sweep) in zip(row, result.path.items(), strict=True):
        ax.plot(sweep.levels, sweep.criterion, color=POSITIVE, marker="o")
        ax.axvline(float(sweep.chosen), color=NEGATIVE, ls="--", label="chosen")
        for level, value, edges in zip(*map(np.asarray, sweep[:3]), strict=True):
            ax.annotate(str(edges), (level, value), (0, 6), **LABEL)
        ax.set(title=name, ylabel="criterion above its least")
        ax.set_xlabel("threshold on the score (labels: edges)")
        ax.margins(y=0.12)
        ax.legend(frameon=False)
    return row


def series(
    result: Any,
    axes: Sequence[Axes] | None = None,
    *,
    columns: Sequence[str] | None = None,
    steps: int = 0,
    inputs: Any = None,
) -> np.ndarray:
    """The data of `Graphs`, and the smoothed signal with a 95% band; then a forecast, if asked.

    Each of `columns`, by default the first six, gets one of the axes. `steps` and `inputs` are
    those of `Graphs.forecast`. Recordings stand end to end, parted by a line.
    """
    names = [columns] if isinstance(columns, str) else list(columns or result.names[:MAX_SERIES])
    if unknown := [name for name in names if name not in result.names]:
        raise ValueError(
            f"columns names {listed(unknown)}, but the variables are {listed(result.names, 30)}"
        )
    stack = axes_for(axes, (len(names), 1), (10, 0.6 + 1.5 * len(names)), sharex=True)
    index, bands = result.table.index, {"smoothed": (result.smooth(), POSITIVE, 0)}
    if steps:
        bands["forecast"] = result.forecast(steps, inputs), NEGATIVE, len(index)
    for ax, name in zip(stack, names, strict=True):
        data = _abscissa(index, 0), result.table[name]
        ax.plot(*data, ".", color="0.2", ms=2.5, label="data", zorder=3)
        for label, ((mean, std), colour, first_row) in bands.items():
            time, middle, reach = _abscissa(mean.index, first_row), mean[name], 1.96 * std[name]
            ax.plot(time, middle, color=colour, lw=0.9, label=label)
            ax.fill_between(time, middle - reach, middle + reach, color=colour, alpha=0.25, lw=0)
        if index.nlevels > 1:
            firsts = np.flatnonzero(np.diff(index.codes[:-1]).any(0)) + 0.5
            ax.vlines(
                firsts, 0, 1, transform=ax.get_xaxis_transform(), color="0.8", lw=0.5, zorder=0
            )
        ax.set_ylabel(short(name), fontsize=9, **PLAIN)
    stack[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=8)
    return stack


def _abscissa(index: pd.Index, first_row: int) -> pd.Index:
    if index.nlevels > 1:
        return pd.RangeIndex(first_row, first_row + len(index))
    return index.total_seconds() if isinstance(index, pd.TimedeltaIndex) else index
