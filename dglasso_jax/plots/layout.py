"""The places of the nodes on a ring."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dglasso_jax.plots.picture import Picture

Places = Float[np.ndarray, "nodes 2"]

# Up to this many nodes stay in the order of the columns.
FEW_NODES = 6


def ring_places(pictures: Sequence[Picture]) -> Places:
    """Clockwise from the top, in an order that keeps the strong edges of all `pictures` short."""
    n = max(len(picture.names) for picture in pictures)
    weights = np.zeros((n, n))
    for M in (picture.between for picture in pictures):
        weights[: len(M), : M.shape[1]] += np.square(M / (np.abs(M).max() or 1))
    order = list(range(n)) if n <= FEW_NODES else _shortest_order(weights + weights.T)
    angles = np.pi / 2 - 2 * np.pi * np.argsort(order) / n
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _shortest_order(weights: Float[np.ndarray, "nodes nodes"]) -> list[int]:
    """Move one node at a time to where the weighted length of the edges is least."""
    n = len(weights)
    apart = np.abs(np.subtract.outer(range(n), range(n)))
    lengths = np.sqrt(np.minimum(apart, n - apart))
    order = list(range(n))
    last = None
    while order != last:
        last = order
        for node in last:
            rest = [other for other in order if other != node]
            tries = np.array([order, *([*rest[:at], node, *rest[at:]] for at in range(n))])
            costs = (weights[tries[:, :, None], tries[:, None]] * lengths).sum((1, 2))
            order = tries[np.argmax(costs <= costs.min() + 1e-9)].tolist()
    return order
