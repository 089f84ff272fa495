"""Impulse responses and their like, as a grid of curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dglasso_jax.plots.style import MAX_SERIES, PLAIN, POSITIVE, axes_for, chosen_names, short


def response(
    result: Any,
    axes: Sequence[Axes] | None = None,
    *,
    sources: str | Sequence[str] | None = None,
    targets: str | Sequence[str] | None = None,
) -> np.ndarray:
    """Draw a grid of curves, with a row for each target and a column for each source.

    Args:
        result: A `Response`.
        axes: As many matplotlib axes as the grid has, or `None` for new ones.
        sources: The sources to show. By default, up to six with the strongest effects.
        targets: The targets to show. By default, up to six on which those act most.

    Returns:
        The grid of axes.

    Examples:
        >>> dg.plots.response(graphs.impulse_responses(10), sources="rain").shape
        (4, 1)
    """
    names, sizes = result.names, result.sizes * (1 - np.eye(len(result.names)))

    def positions(argument: str, given: Any, strengths: np.ndarray) -> list[int]:
        strongest = np.sort(np.argsort(-strengths, kind="stable")[:MAX_SERIES])
        chosen = chosen_names(argument, given, names) or [names[at] for at in strongest]
        return [names.index(name) for name in chosen]

    wanted = [names.index(name) for name in chosen_names("targets", targets, names) or names]
    columns = positions("sources", sources, sizes[wanted].max(0))
    rows = positions("targets", targets, sizes[:, columns].max(1))
    shape, points = (len(rows), len(columns)), result.index.to_numpy()
    size = max(0.8 + 1.9 * shape[1], 4.5), 1.2 + 1.4 * shape[0]
    grid = axes_for(axes, shape, size, sharex=True, sharey=result.shared_axis and "row").reshape(
        shape
    )
    for (row, column), ax in np.ndenumerate(grid):
        at = np.s_[:, rows[row], columns[column]]
        ax.axhline(0, color="0.7", lw=0.6)
        ax.plot(points, result.values[at], color=POSITIVE, lw=1.4)
        if result.lower is not None:
            ax.fill_between(
                points, result.lower[at], result.upper[at], color=POSITIVE, alpha=0.22, lw=0
            )
        ax.xaxis.set_major_locator(MaxNLocator(4, integer=points.dtype.kind == "i"))
        ax.tick_params(labelsize=7)
    for ax, bottom, source in zip(grid[0], grid[-1], columns, strict=True):
        ax.set_title(f"from {short(names[source])}", fontsize=9, **PLAIN)
        bottom.set_xlabel(result.index.name, fontsize=9)
    for ax, target in zip(grid[:, 0], rows, strict=True):
        ax.set_ylabel(f"to {short(names[target])}", fontsize=9, **PLAIN)
    if axes is None:
        grid[0, 0].figure.suptitle(result.title)
    return grid
