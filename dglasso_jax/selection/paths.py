"""`Selection.path`: how the score would change with a threshold on the edges."""

from typing import Any

import numpy as np

from dglasso_jax._support.arrays import Array, Square, namespace
from dglasso_jax.selection.evidence import Arrows
from dglasso_jax.selection.problem import Setup
from dglasso_jax.selection.result import ThresholdPath

LEVELS = np.arange(1, 8.1, 0.5)


def threshold_path(scores: Array, odds: Array, among: Array) -> ThresholdPath:
    """The score if just the edges above each level were kept, from their posterior log odds."""
    xp = namespace(scores)
    levels = xp.asarray(LEVELS, scores.dtype)
    kept = among & (scores > levels[:, None, None])
    # An edge that every level keeps would only swamp the others.
    values = xp.where(kept & ~kept[-1], -2 * odds, 0).sum((1, 2))
    return ThresholdPath(levels, values - values.min(), kept.sum((1, 2)), levels[xp.argmin(values)])


def threshold_paths(
    setup: Setup, arrows: Arrows, scores_P: Square, odds_P: Square, groups: dict[str, Array]
) -> dict[str, Any]:
    """The threshold path of the arrows and of each group of ties, unless that graph is held."""
    xp = namespace(scores_P)
    n = setup.candidates.observed
    paths = {}
    if not setup.held.A:
        paths["A"] = threshold_path(
            arrows.scores[:n, :n], arrows.odds[:n, :n], ~np.eye(n, dtype=bool)
        )
    for name, group in () if setup.held.P else groups.items():
        paths[name] = threshold_path(scores_P, odds_P, xp.triu(group))
    return paths
