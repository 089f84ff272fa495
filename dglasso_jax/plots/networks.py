"""The graphs of a result, of several groups, and of an estimate beside the truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes

from dglasso_jax.plots.heat_map import draw_heat_map
from dglasso_jax.plots.layout import ring_places
from dglasso_jax.plots.picture import Picture
from dglasso_jax.plots.ring import draw_ring
from dglasso_jax.plots.style import PLAIN, axes_for, short

MAX_NODES, MAX_GROUPS = 20, 4


def _top(*pictures: Picture) -> float:
    """The strength that gets the full width or colour."""
    between = max(np.abs(picture.between).max() for picture in pictures)
    return between or max(np.abs(picture.strengths).max() for picture in pictures) or 1


def _draw(
    axes: np.ndarray, pictures: list[Picture], titles: list[str], tops: list[float] | None = None
) -> None:
    """On one layout: as rings, or above `MAX_NODES` as heat maps."""
    rings = max(len(picture.names) for picture in pictures) <= MAX_NODES
    places = ring_places(pictures) if rings else None
    tops = tops or list(map(_top, pictures))
    for ax, picture, title, top in zip(axes, pictures, titles, tops, strict=True):
        if places is None:
            draw_heat_map(ax, picture, top)
        else:
            draw_ring(ax, picture, places, top)
        ax.set_title(title, **PLAIN)


def _arrows_and_ties(
    terms: Float[np.ndarray, "N lags+1 N+Nu"], names: list[str], nonlinear: Any = None
) -> list[Picture]:
    n, arrows = len(terms), terms.copy()
    arrows[:, 0, :n] = 0
    return [
        Picture.of_arrows(arrows, names, nonlinear),
        Picture.of_ties(terms[:, 0, :n], names[:n]),
    ]


def graphs(result: Any, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """Draw the directed and the undirected graph on one layout, or above 20 nodes as heat maps.

    Widths and colours show the unit-free strengths of `Graphs.edges`, and numbers show the lags.
    A nonlinear edge is green and wavy. In a crowded graph the weaker edges are thin and grey. A
    hidden cause is a dashed diamond.

    Args:
        result: What `discover` or `load` returned.
        axes: A pair of matplotlib axes, or `None` for new ones.

    Returns:
        The pair of axes.

    Examples:
        >>> arrows, ties = dg.plots.graphs(graphs)
    """
    pair = axes_for(axes, (1, 2), (12, 6))
    _draw(pair, *_both_graphs(result))
    return pair


def _both_graphs(result: Any) -> tuple[list[Picture], list[str]]:
    """Their pictures, and their titles."""
    later = " a step later" * (result.lags == 1 and not result.inputs)
    names = result.names + result.inputs
    arrows, ties = _arrows_and_ties(result.strengths(), names, result.nonlinear_strengths())
    arrows = arrows.with_causes(result._cause_strengths, list(result.loadings))
    return [arrows, ties], [f"Who drives whom{later}", "Who is tied to whom at the same instant"]


def study(result: Any, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """Draw the three graphs of a study on one layout: arrows, ties, and ties between subjects.

    Args:
        result: What `discover` or `load` returned for a table with subjects.
        axes: Three matplotlib axes, or `None` for new ones.

    Returns:
        The three axes.

    Examples:
        >>> rivers = [dg.datasets.river(seed=seed, flushing=seed % 2) for seed in range(6)]
        >>> arrows, ties, between = dg.plots.study(dg.discover(rivers))
    """
    row = axes_for(axes, (1, 3), (16, 6))
    pictures, titles = _both_graphs(result)
    between = Picture.of_ties(result.between, result.names)
    _draw(row, [*pictures, between], [*titles, "What is high in the same subjects"])
    return row


def structural(result: Any, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """Draw the lagged edges of a structural VAR beside those within a step.

    A same-step edge whose direction the data do not settle has no arrowhead.

    Args:
        result: What `Graphs.structural` returned.
        axes: A pair of matplotlib axes, or `None` for new ones.

    Returns:
        The pair of axes.

    Examples:
        >>> later, within = dg.plots.structural(graphs.structural())
    """
    pair = axes_for(axes, (1, 2), (12, 6))
    names = result.names + result.inputs
    open_ = result.unsettled
    lagged, now = _arrows_and_ties(result.strengths(), names, result.nonlinear_strengths())
    now = Picture.of_ties(now.strengths + now.strengths.T * open_, result.names, heads=~open_)
    within = "Who drives whom within a step" + " (no head: not settled)" * bool(open_.any())
    _draw(pair, [lagged, now], ["Who drives whom at later steps", within])
    return pair


def groups(result: Any, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """Draw the graphs of several groups side by side, and then the edges that differ.

    The upper row holds the arrows and the lower row the ties. Of more than four groups, four that
    are evenly spaced are shown.

    Args:
        result: What `compare` returned.
        axes: Two rows of matplotlib axes, each with one more than the groups shown, or `None`.

    Returns:
        The grid of axes.

    Examples:
        >>> dg.plots.groups(dg.compare(dg.datasets.river(), window=500)).shape
        (2, 3)
    """
    named = list(result.graphs.items())
    shown = np.linspace(0, len(named) - 1, min(len(named), MAX_GROUPS)).round().astype(int)
    labels, each = zip(*(named[at] for at in shown), strict=True)
    shape, names = (2, len(each) + 1), each[0].names + each[0].inputs
    grid = axes_for(axes, shape, (4.6 * shape[1], 9.6))
    tables = [*(one.strengths() for one in each), result.differences()]
    arrows, ties = zip(*(_arrows_and_ties(terms, names) for terms in tables), strict=True)
    labels = tuple(short(str(label)) for label in labels)
    change = f"{labels[1]} less {labels[0]}" if len(named) == 2 else "later less earlier"
    titles = [
        title
        for kind in ("Arrows", "Ties")
        for title in (*(f"{kind}: {label}" for label in labels), f"{kind} that differ:\n{change}")
    ]
    _draw(grid, [*arrows, *ties], titles, [_top(*row) for row in (arrows, ties) for _ in row])
    return grid.reshape(shape)


def comparison(
    truth: ArrayLike,
    estimate: ArrayLike,
    axes: Sequence[Axes] | None = None,
    *,
    names: Sequence[str] | None = None,
    directed: bool = True,
) -> np.ndarray:
    """Draw a true matrix beside its estimate, on one scale.

    Args:
        truth: A true `A`, with its lags side by side, or a true `P`.
        estimate: A matrix of the same shape.
        axes: A pair of matplotlib axes, or `None` for new ones.
        names: Those of the variables. By default they are numbered.
        directed: Pass `False` for `P`.

    Returns:
        The pair of axes.

    Examples:
        >>> dg.plots.comparison(np.eye(3), np.tri(3))[1].get_title()
        'Estimate: 3 false, 0 missed'
    """
    true, guess = np.asarray(truth, float), np.asarray(estimate, float)
    labels = [str(name) for name in (range(len(true)) if names is None else names)]
    n, lags = len(labels), max(true.shape[-1] // len(labels), 1) if directed else 1
    if not true.shape == guess.shape == (n, lags * n):
        raise ValueError(
            "truth and estimate must be square matrices of the size of names, or one for each lag "
            f"side by side, not {true.shape} and {guess.shape}"
        )
    pictures = [
        Picture.of_arrows(np.pad(M, ((0, 0), (n, 0))).reshape(n, -1, n), labels)
        if directed
        else Picture.of_ties(M, labels)
        for M in (true, guess)
    ]
    counted = np.ones(true.shape, bool) if directed else np.tri(n, k=-1, dtype=bool)
    false = ((true == 0) & (guess != 0) & counted).sum()
    missed = ((true != 0) & (guess == 0) & counted).sum()
    pair = axes_for(axes, (1, 2), (10, 5))
    titles = ["Truth", f"Estimate: {false} false, {missed} missed"]
    _draw(pair, pictures, titles, [_top(*pictures)] * 2)
    return pair
