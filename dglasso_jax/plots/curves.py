"""The loss of a fit, and the path of a selection."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dglasso_jax.plots.style import NEGATIVE, POSITIVE, axes_for

LABEL: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "fontsize": 8}


def loss(result: Any, ax: Axes | None = None) -> Axes:
    """Draw how far above its final value the loss was at each iteration.

    Args:
        result: One `Fit`, or `Graphs`.
        ax: The matplotlib axes, or `None` for new ones.

    Returns:
        The axes.

    Examples:
        >>> ax = dg.plots.loss(graphs)
    """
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
    """Draw the criterion at each threshold that a selection tried, with the number of edges there.

    Args:
        result: One `Selection`, or `Graphs`.
        axes: One matplotlib axes for each entry of `result.path`, or `None` for new ones.

    Returns:
        The axes.

    Examples:
        >>> of_A, of_unlinked_pairs, of_linked_pairs = dg.plots.path(graphs)
    """
    if not result.path:
        raise ValueError("there is no path to plot: both penalties were given")
    row = axes_for(axes, (1, len(result.path)), (4 * len(result.path), 3.5))
    for ax, (name, curve) in zip(row, result.path.items(), strict=True):
        ax.plot(curve.levels, curve.criterion, color=POSITIVE, marker="o")
        ax.axvline(float(curve.chosen), color=NEGATIVE, ls="--", label="chosen")
        for level, value, edges in zip(*map(np.asarray, curve[:3]), strict=True):
            ax.annotate(str(edges), (level, value), (0, 6), **LABEL)
        ax.set(title=name, ylabel="criterion above its least")
        ax.set_xlabel("threshold on the score (labels: edges)")
        ax.margins(y=0.12)
        ax.legend(frameon=False)
    return row
