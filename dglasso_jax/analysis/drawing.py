"""A signed matrix as a ring of nodes or as a heat map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch

Matrix = Float[np.ndarray, "N N"]

# Okabe and Ito's blue and vermilion, which every common form of colour blindness tells apart.
POSITIVE, NEGATIVE = "#0072B2", "#D55E00"
SIGNED = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "white", POSITIVE], N=255)
MAX_NODES, MAX_LABELS, MAX_LETTERS = 20, 60, 26
# Above this many edges the weak ones fade, so that the strong ones can be followed.
CROWDED = 40
# Names are never mathematics, whatever dollar signs they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def short(name: str) -> str:
    half = MAX_LETTERS // 2
    return name if len(name) <= MAX_LETTERS else f"{name[: half - 1]}\u2026{name[-half:]}"


def draw(
    ax: Axes, M: Matrix, names: Sequence[str], directed: bool, top: float | None = None
) -> None:
    """Draw `M[i, j]` as the edge j -> i. `top` is the size that gets the full width or colour."""
    between = np.abs(M - np.diag(np.diag(M))).max()
    top = top or between or np.abs(M).max() or 1
    (_ring if len(M) <= MAX_NODES else _heat_map)(
        ax, M, [short(name) for name in names], directed, top
    )


def _ring(ax: Axes, M: Matrix, names: list[str], directed: bool, top: float) -> None:
    n = len(M)
    angles = np.pi / 2 - 2 * np.pi * np.arange(n) / n
    places, radius = np.column_stack([np.cos(angles), np.sin(angles)]), min(0.1, 1.1 / n)
    nodes = []
    for i, (name, (x, y)) in enumerate(zip(names, places, strict=True)):
        fill = SIGNED(0.5 + 0.5 * np.clip(M[i, i], -1, 1)) if directed else "white"
        nodes.append(ax.add_patch(Circle((x, y), radius, fc=fill, ec="0.25", zorder=3)))
        style: dict[str, Any] = {
            "ha": "center" if abs(x) < 0.1 else "left" if x > 0 else "right",
            "va": "center" if abs(y) < 0.9 else "bottom" if y > 0 else "top",
        }
        if n > 10:  # spokes, so that neighbours do not overlap
            turn = np.degrees(angles[i]) + 180 * (x < -1e-9)
            style = {
                "ha": "right" if x < -1e-9 else "left",
                "va": "center",
                "rotation": turn,
                "rotation_mode": "anchor",
            }
        out = 1.04 + radius
        ax.text(out * x, out * y, name, fontsize=8 if n > 10 else 10, **style, **PLAIN)

    pairs = np.argwhere(
        (M != 0) & (~np.eye(n, dtype=bool) if directed else np.tri(n, k=-1, dtype=bool))
    )
    for i, j in sorted(pairs.tolist(), key=lambda pair: abs(M[pair[0], pair[1]])):
        share = min(abs(M[i, j]) / top, 1)
        colour, width = POSITIVE if M[i, j] > 0 else NEGATIVE, 0.6 + 3 * share
        curve: dict[str, Any] = {
            "connectionstyle": f"arc3,rad={_bend((i - j) % n, n, directed)}",
            "patchA": nodes[j],
            "patchB": nodes[i],
            "color": colour,
            "alpha": 0.12 + 0.88 * share if len(pairs) > CROWDED else 1,
        }
        head = 10 + 9 * share
        dashes = "-" if M[i, j] > 0 else (0, (3, 1.6))
        ax.add_patch(
            FancyArrowPatch(
                places[j],
                places[i],
                arrowstyle="-",
                lw=width,
                ls=dashes,
                shrinkB=2 + 0.35 * head * directed,
                capstyle="butt",
                **curve,
            )
        )
        if directed:  # a head of its own stays solid and sharp on a wide or dashed line
            ax.add_patch(
                FancyArrowPatch(
                    places[j],
                    places[i],
                    arrowstyle="-|>,head_length=0.55,head_width=0.27",
                    lw=0,
                    mutation_scale=head,
                    **curve,
                )
            )

    keys = [
        Line2D([], [], color=POSITIVE, lw=2, label="positive"),
        Line2D([], [], color=NEGATIVE, lw=2, ls=(0, (3, 1.6)), label="negative"),
    ]
    if len(pairs):
        keys.append(Line2D([], [], color="0.4", lw=3.6, label=f"{top:.2g}"))
    if directed:
        keys.append(
            Line2D([], [], ls="", marker="o", ms=9, mfc=SIGNED(0.85), mec="0.25", label="own past")
        )
    ax.legend(
        handles=keys,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        fontsize=8,
        columnspacing=1,
    )
    lengths = np.array([len(name) for name in names])[:, None]
    spokes = np.abs(places) * (1.2 + 0.036 * lengths)
    level = np.abs(places) * 1.2 + np.where(np.abs(places[:, :1]) < 0.1, 0.03, 0.06) * lengths * [
        1,
        0,
    ]
    reach, height = np.maximum((spokes if n > 10 else level).max(0), 1.35)
    # Widening the limits, not shrinking the box, keeps the title and the key inside the figure.
    ax.update_datalim([(-reach, -height), (reach, height)])
    ax.margins(0)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()


def _bend(ahead: int, n: int, directed: bool) -> float:
    """The curvature of an edge to the node `ahead` places clockwise.

    Short edges bow inwards, clear of the nodes between; the two directions bow differently.
    """
    inwards = 0.4 * (1 - 2 * ahead / n) if n > 6 else 0
    return inwards + 0.12 * directed


def _heat_map(ax: Axes, M: Matrix, names: list[str], directed: bool, top: float) -> None:
    shown = M if directed else M - np.diag(np.diag(M))
    colours = ScalarMappable(Normalize(-top, top), SIGNED)
    ax.imshow(shown, cmap=SIGNED, vmin=-top, vmax=top, interpolation="nearest", aspect="auto")
    ticks = range(0, len(M), -(-len(M) // MAX_LABELS))
    labels, size = [names[i] for i in ticks], min(8, 270 / len(ticks))
    ax.set_xticks(ticks, labels, rotation=90, fontsize=size, **PLAIN)
    ax.set_yticks(ticks, labels, fontsize=size, **PLAIN)
    ax.tick_params(length=0)
    if directed:
        ax.set(xlabel="source", ylabel="target")
    ax.figure.colorbar(
        colours,
        ax=ax,
        shrink=0.6,
        extend="both" if np.abs(shown).max() > top else "neither",
    )
