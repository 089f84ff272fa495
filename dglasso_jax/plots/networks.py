"""The graphs of a result, and an estimate beside the truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from dglasso_jax.plots.heat_map import draw_heat_map
from dglasso_jax.plots.picture import Picture
from dglasso_jax.plots.ring import draw_ring
from dglasso_jax.plots.style import axes_for

MAX_NODES = 20


def draw(ax: Axes, picture: Picture, title: str, top: float | None = None) -> None:
    """`top` is the strength that gets the full width or colour."""
    top = top or np.abs(picture.between).max() or np.abs(picture.strengths).max() or 1
    (draw_ring if len(picture.names) <= MAX_NODES else draw_heat_map)(ax, picture, top)
    ax.set_title(title)


def graphs(result: Any, axes: Sequence[Axes] | None = None) -> np.ndarray:
    """The directed and the undirected graph of `Graphs` on one layout; heat maps above 20 nodes.

    Widths and colours show the unit-free strengths of `Graphs.edges`, and numbers their lags.
    """
    pair, terms, n = axes_for(axes, (1, 2), (12, 6)), result.strengths(), len(result.names)
    names, ties = result.names + result.inputs, terms[:, 0, :n].copy()
    terms[:, 0, :n] = 0
    later = result.lags == 1 and not result.inputs
    draw(pair[0], Picture.of_arrows(terms, names), "Who drives whom" + " a step later" * later)
    places = names if len(names) <= MAX_NODES else result.names
    draw(pair[1], Picture.of_ties(ties, places), "Who is tied to whom at the same instant")
    return pair


def comparison(
    truth: ArrayLike,
    estimate: ArrayLike,
    axes: Sequence[Axes] | None = None,
    *,
    names: Sequence[str] | None = None,
    directed: bool = True,
) -> np.ndarray:
    """A true `A`, of any lags, beside its estimate, on one scale. Pass `directed=False` for `P`."""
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
    pair, top = axes_for(axes, (1, 2), (10, 5)), max(np.abs(one.between).max() for one in pictures)
    draw(pair[0], pictures[0], "Truth", top)
    draw(pair[1], pictures[1], f"Estimate: {false} false, {missed} missed", top)
    return pair
