"""A graph as a ring of nodes."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Polygon, Rectangle, RegularPolygon

from dglasso_jax.plots.layout import Places
from dglasso_jax.plots.picture import Picture
from dglasso_jax.plots.style import NEGATIVE, NONLINEAR, PLAIN, POSITIVE, SIGNED

Curve = Float[np.ndarray, "points 2"]

# Beyond this many edges for each node, the weaker ones are drawn thin and grey.
EDGES_PER_NODE = 1.5
# Above this many nodes the names stand like spokes, so that neighbours do not overlap.
SPOKES = 10
DASHES = (0, (3, 1.6))
FAINT = {"color": "0.82", "lw": 0.6}


def draw_ring(ax: Axes, picture: Picture, places: Places, top: float) -> None:
    """`top` is the strength that gets the full width."""
    radius, edges = min(0.1, 1.1 / len(places)), picture.edges
    for i in range(picture.strengths.shape[1]):
        _node(ax, picture, places, i, radius)
    faint = max(len(edges) - max(int(EDGES_PER_NODE * len(places)), 15), 0)
    curves = [_curve(places, pair, picture.heads[pair], radius) for pair in edges]
    ax.add_collection(LineCollection(curves[:faint], **FAINT, zorder=1), autolim=False)  # type: ignore[arg-type]
    for rank, (pair, curve) in enumerate(zip(edges, curves, strict=True)):
        if rank >= faint:
            _edge(ax, picture, pair, curve, min(abs(picture.strengths[pair]) / top, 1))
        elif picture.heads[pair]:
            _head(ax, curve, 0.05, str(FAINT["color"]), 1)
    _key(ax, picture, top if edges else None, faint)
    _frame(ax, picture.names, places)


def _node(ax: Axes, picture: Picture, places: Places, i: int, radius: float) -> None:
    x, y = places[i]
    M = picture.strengths
    outline: dict[str, Any] = {"ec": "0.25", "zorder": 3}
    if i >= len(M) + picture.inputs:
        ax.add_artist(
            RegularPolygon((x, y), 4, radius=1.25 * radius, fc="white", ls="--", **outline)
        )
    elif i >= len(M):
        ax.add_artist(
            Rectangle((x - radius, y - radius), 2 * radius, 2 * radius, fc="0.85", **outline)
        )
    else:
        fill = SIGNED(0.5 + 0.5 * np.clip(M[i, i], -1, 1)) if picture.own_past else "white"
        outline |= {"ec": NONLINEAR, "lw": 2} if picture.nonlinear[i, i] else {}
        ax.add_artist(Circle((x, y), radius, fc=fill, **outline))
    style: dict[str, Any] = {
        "ha": "center" if abs(x) < 0.1 else "left" if x > 0 else "right",
        "va": "center" if abs(y) < 0.9 else "bottom" if y > 0 else "top",
        "fontsize": 10,
    }
    if len(places) > SPOKES:
        left = x < -1e-9
        style = {"ha": "right" if left else "left", "va": "center", "fontsize": 8}
        style |= {"rotation": np.degrees(np.arctan2(y, x)) + 180 * left, "rotation_mode": "anchor"}
    ax.text((1.06 + radius) * x, (1.06 + radius) * y, picture.names[i], **style, **PLAIN)


def _curve(places: Places, pair: tuple[int, int], directed: bool, radius: float) -> Curve:
    """From the source's rim to the target's."""
    end, start = places[list(pair)]
    # Short edges bow inwards, clear of the nodes between; the two directions bow differently.
    turn = (np.arctan2(*start[::-1]) - np.arctan2(*end[::-1])) / (2 * np.pi) % 1
    bend = (0.4 * (1 - 2 * turn) if len(places) > 6 else 0) + 0.12 * directed
    control = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
    t = np.linspace(0, 1, 200)[:, None]
    curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end
    return curve[np.minimum(*(np.hypot(*(curve - rim).T) for rim in (start, end))) > 1.1 * radius]


def _head(ax: Axes, curve: Curve, size: float, colour: str, level: int = 2) -> Curve:
    """Draw an arrowhead at the end of `curve`, and return the part of the curve before it."""
    shaft = curve[: max(int((np.hypot(*(curve - curve[-1]).T) > size).sum()) + 1, 1)]
    across = 0.45 * (curve[-1] - shaft[-1])[::-1] * [1, -1]
    corners = [curve[-1], shaft[-1] + across, shaft[-1] - across]
    ax.add_artist(Polygon(corners, color=colour, lw=0, zorder=level))
    return shaft


def _wavy(curve: Curve) -> Curve:
    steps = np.gradient(curve, axis=0)
    sizes = np.hypot(*steps.T)[:, None]
    return curve + 0.014 * np.sin(60 * sizes.cumsum(0)) * steps[:, ::-1] * [1, -1] / sizes


def _edge(ax: Axes, picture: Picture, pair: tuple[int, int], curve: Curve, share: float) -> None:
    positive, curved = picture.strengths[pair] > 0, picture.nonlinear[pair]
    colour = NONLINEAR if curved else POSITIVE if positive else NEGATIVE
    shaft = _head(ax, curve, 0.07 + 0.05 * share, colour) if picture.heads[pair] else curve
    line: dict[str, Any] = {"lw": 0.7 + 3 * share, "ls": "-" if positive or curved else DASHES}
    shaft = _wavy(shaft) if curved and len(shaft) > 1 else shaft
    ax.add_artist(Line2D(*shaft.T, color=colour, solid_capstyle="butt", **line))
    if pair in picture.labels:
        # Nearer the target than the middle, where the edges across the ring all meet.
        x, y = shaft[int(0.62 * len(shaft))]
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": colour, "lw": 0.5}
        place: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 4, "in_layout": False}
        ax.text(x, y, picture.labels[pair], fontsize=7, bbox=box, **place)


def _key(ax: Axes, picture: Picture, top: float | None, faint: int) -> None:
    mark = {"ls": "", "ms": 9, "mec": "0.25"}
    lagged = any(i != j for i, j in picture.labels)
    entries: list[tuple[Any, str, dict[str, Any]]] = [
        (True, "positive", {"color": POSITIVE, "lw": 2}),
        (True, "negative", {"color": NEGATIVE, "lw": 2, "ls": DASHES}),
        (picture.nonlinear.any(), "nonlinear (wavy)", {"color": NONLINEAR, "lw": 2}),
        (top, f"{top or 0:.2g}", {"color": "0.4", "lw": 3.7}),
        (faint, f"{faint} weaker", FAINT),
        (picture.own_past, "own past", {"marker": "o", "mfc": SIGNED(0.85), **mark}),
        (picture.inputs, "input", {"marker": "s", "mfc": "0.85", **mark}),
        (picture.causes, "hidden cause", {"marker": "D", "mfc": "white", **mark, "ms": 7}),
        (lagged, "numbers: lags, if not 1", {"ls": ""}),
    ]
    keys = [Line2D([], [], label=label, **style) for shown, label, style in entries if shown]
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "columnspacing": 1}
    ax.legend(handles=keys, ncols=4, frameon=False, fontsize=8, handletextpad=0.4, **place)


def _frame(ax: Axes, names: list[str], places: Places) -> None:
    """Leave room for the names."""
    lengths = np.array([len(name) for name in names])[:, None]
    extents = np.abs(places[: len(names)])
    if len(places) > SPOKES:
        extents = extents * (1.2 + 0.036 * lengths)
    else:
        extents = 1.2 * extents + np.where(extents[:, :1] < 0.1, 0.03, 0.06) * lengths * [1, 0]
    reach, height = np.maximum(extents.max(0), 1.35)
    # Widening the limits, not shrinking the box, keeps the title and the key inside the figure.
    ax.update_datalim([(-reach, -height), (reach, height)])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
