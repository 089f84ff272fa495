"""Colours, labels and axes that all the pictures share."""

from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

# Okabe and Ito's blue and vermilion, which every common form of colour blindness tells apart.
POSITIVE, NEGATIVE = "#0072B2", "#D55E00"
SIGNED = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "white", POSITIVE], N=255)
MAX_LETTERS = 26
# Names are never mathematics, whatever dollar signs they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def short(name: str) -> str:
    half = MAX_LETTERS // 2
    return name if len(name) <= MAX_LETTERS else f"{name[: half - 1]}\u2026{name[-half:]}"


def axes_for(
    given: Any, shape: tuple[int, int], size: tuple[float, float], **shared: bool
) -> np.ndarray:
    if given is None:
        import matplotlib.pyplot as plt

        _, given = plt.subplots(*shape, figsize=size, layout="constrained", **shared)  # type: ignore[call-overload]
    axes = np.ravel(given)
    if len(axes) != shape[0] * shape[1]:
        raise ValueError(f"axes must hold {shape[0] * shape[1]} matplotlib axes, not {len(axes)}")
    return axes
