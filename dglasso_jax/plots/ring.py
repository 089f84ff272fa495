"""A graph as a ring of nodes."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch, Patch, Rectangle

from dglasso_jax.plots.picture import Picture
from dglasso_jax.plots.style import NEGATIVE, PLAIN, POSITIVE, SIGNED

Places = Float[np.ndarray, "nodes 2"]

# Above this many edges the weak ones fade, so that the strong ones can be followed.
CROWDED = 40
# Above this many nodes the names stand like spokes, so that neighbours do not overlap.
SPOKES = 10
DASHES = (0, (3, 1.6))


def draw_ring(ax: Axes, picture: Picture, top: float) -> None:
    """`top` is the strength that gets the full width. Inputs keep their places among the ties."""
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(picture.names)) / len(picture.names)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    drawn = range(picture.strengths.shape[1])
    nodes = [_node(ax, picture, places, i) for i in drawn]
    M = picture.between if picture.directed else np.tril(picture.between)
    pairs = sorted(np.argwhere(M).tolist(), key=lambda pair: abs(M[pair[0], pair[1]]))
    for i, j in pairs:
        share = min(abs(M[i, j]) / top, 1)
        opacity = 0.12 + 0.88 * share if len(pairs) > CROWDED else 1
        _edge(ax, picture, places, nodes, (i, j), share, opacity)
    _key(ax, picture, top if pairs else None)
    _frame(ax, picture.names, places)


def _node(ax: Axes, picture: Picture, places: Places, i: int) -> Patch:
    (x, y), n, M = places[i], len(places), picture.strengths
    radius, outline = min(0.1, 1.1 / n), {"ec": "0.25", "zorder": 3}
    shape: Patch
    if i >= len(M):
        shape = Rectangle((x - radius, y - radius), 2 * radius, 2 * radius, fc="0.85", **outline)  # type: ignore[arg-type]
    else:
        fill = SIGNED(0.5 + 0.5 * np.clip(M[i, i], -1, 1)) if picture.directed else "white"
        shape = Circle((x, y), radius, fc=fill, **outline)  # type: ignore[arg-type]
    style: dict[str, Any] = {
        "ha": "center" if abs(x) < 0.1 else "left" if x > 0 else "right",
        "va": "center" if abs(y) < 0.9 else "bottom" if y > 0 else "top",
    }
    if n > SPOKES:
        left = x < -1e-9
        turn = np.degrees(np.arctan2(y, x)) + 180 * left
        style = {
            "ha": "right" if left else "left",
            "va": "center",
            "rotation": turn,
            "rotation_mode": "anchor",
        }
    out = 1.06 + radius
    ax.text(out * x, out * y, picture.names[i], fontsize=8 if n > SPOKES else 10, **style, **PLAIN)
    return ax.add_patch(shape)


def _edge(
    ax: Axes,
    picture: Picture,
    places: Places,
    nodes: list[Patch],
    pair: tuple[int, int],
    share: float,
    opacity: float,
) -> None:
    (i, j), n, directed = pair, len(places), picture.directed
    positive, head = picture.strengths[i, j] > 0, 10 + 9 * share
    # Short edges bow inwards, clear of the nodes between; the two directions bow differently.
    bend = (0.4 * (1 - 2 * ((i - j) % n) / n) if n > 6 else 0) + 0.12 * directed
    curve: dict[str, Any] = {
        "posA": places[j],
        "posB": places[i],
        "connectionstyle": f"arc3,rad={bend}",
        "patchA": nodes[j],
        "patchB": nodes[i],
        "color": POSITIVE if positive else NEGATIVE,
        "alpha": opacity,
    }
    line: dict[str, Any] = {
        "lw": 0.6 + 3 * share,
        "ls": "-" if positive else DASHES,
        "capstyle": "butt",
    }
    ax.add_patch(
        FancyArrowPatch(arrowstyle="-", shrinkB=2 + 0.35 * head * directed, **line, **curve)
    )
    if directed:  # a head of its own stays solid and sharp on a wide or dashed line
        tip = "-|>,head_length=0.55,head_width=0.27"
        ax.add_patch(FancyArrowPatch(arrowstyle=tip, lw=0, mutation_scale=head, **curve))
    if pair in picture.labels and opacity > 0.4:
        # Nearer the target than the middle, where the edges across the ring all meet.
        step, along = places[i] - places[j], 0.62
        x, y = places[j] + along * step + 2 * along * (1 - along) * bend * step[::-1] * [1, -1]
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": curve["color"], "lw": 0.5}
        ax.text(
            x, y, picture.labels[pair], ha="center", va="center", fontsize=7, bbox=box, zorder=4
        )


def _key(ax: Axes, picture: Picture, top: float | None) -> None:
    mark: dict[str, Any] = {"ls": "", "ms": 9, "mec": "0.25"}
    keys = [
        Line2D([], [], color=POSITIVE, lw=2, label="positive"),
        Line2D([], [], color=NEGATIVE, lw=2, ls=DASHES, label="negative"),
    ]
    if top is not None:
        keys.append(Line2D([], [], color="0.4", lw=3.6, label=f"{top:.2g}"))
    if picture.directed:
        keys.append(Line2D([], [], marker="o", mfc=SIGNED(0.85), label="own past", **mark))
    if picture.inputs:
        keys.append(Line2D([], [], marker="s", mfc="0.85", label="input", **mark))
    if any(i != j for i, j in picture.labels):
        keys.append(Line2D([], [], ls="", marker="$2$", color="0.1", mew=0, label="lags, if not 1"))
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "columnspacing": 1}
    ax.legend(handles=keys, ncols=len(keys), frameon=False, fontsize=8, handletextpad=0.4, **place)


def _frame(ax: Axes, names: list[str], places: Places) -> None:
    """Leave room for the names."""
    lengths, extents = np.array([len(name) for name in names])[:, None], np.abs(places)
    if len(names) > SPOKES:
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
