"""The cheap test that proposes hidden causes, and gives their first loadings.

A common cause ties all its columns to each other, and its memory makes arrows among them. So one
is suspected where a principal component of the shocks takes the place of several columns' ties, and
those columns have arrows enough to connect them.
"""

import math

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax._support.arrays import Scalar, Square
from dglasso_jax.native import Use
from dglasso_jax.selection.prior import coefficient_price
from dglasso_jax.selection.stepwise import Regression, subsets
from dglasso_jax.selection.ties import Mask, neighbour_price
from dglasso_jax.selection.variance import of_shared_shocks

Loadings = Float[np.ndarray, "N causes"]
Reach = Bool[np.ndarray, "N causes"]  # the columns that each cause drives

# With fewer columns than this, a cause cannot be told from the arrows and the tie between them.
LEAST_COLUMNS = 3
# A cause may leave at most this share of the ties among its columns.
TIES_LEFT = 2 / 3
ROTATIONS = 50


def varimax(loadings: Loadings) -> Loadings:
    """The rotation in which the squared loadings vary most, so that many are near zero."""
    rotated = loadings
    for _ in range(ROTATIONS * (loadings.shape[1] > 1)):
        U, _, Vt = np.linalg.svd(loadings.T @ (rotated**3 - rotated * np.square(rotated).mean(0)))
        rotated = loadings @ U @ Vt
    return rotated


def _pairs_within(reach: Reach, edges: Mask) -> Float[np.ndarray, " causes"]:
    return (reach * (1.0 * edges @ reach)).sum(0)


def is_common(reach: Reach, ties_without: Mask, ties_with: Mask) -> Bool[np.ndarray, " causes"]:
    """Whether each cause drives enough columns, and accounts for the ties among them.

    A state that adds ties only stands in for dynamics that the arrows miss.
    """
    without, left = (_pairs_within(reach, M) for M in (ties_without, ties_with))
    return (reach.sum(0) >= LEAST_COLUMNS) & (left <= TIES_LEFT * without)


def _components(C: Square, rows: Scalar, count: int | None) -> Loadings:
    """Of a covariance in which the part that each column shares with no other is one."""
    n = len(C)
    values, vectors = (M[..., ::-1] for M in np.linalg.eigh(C))
    if count is None:
        edge = (1 + math.sqrt(n / rows)) ** 2  # of Marchenko and Pastur's law
        count = min(int((values > edge).sum()), n // LEAST_COLUMNS)
    return varimax(vectors[:, :count] * np.sqrt(np.maximum(values[:count] - 1, 0.01)))


def _seem_common(
    C: Square, arrows: Mask, rows: Scalar, loadings: Loadings, kernels: Use
) -> Bool[np.ndarray, " causes"]:
    """Each shock is regressed on the others, and then also on each component without itself."""
    n, count = loadings.shape
    others, own = ~np.eye(n, dtype=bool), np.eye(n, dtype=bool).repeat(count, 1)
    mix = np.hstack([np.eye(n), (others[:, :, None] * loadings[:, None]).reshape(n, -1)])
    regression = Regression.of(mix.T @ C @ mix, C @ mix, np.diag(C), rows)
    price = coefficient_price(rows) + neighbour_price(n)

    def chosen(components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prices = np.where(np.hstack([others, components]), price, np.inf)
        found = subsets(regression, prices, np.hstack([others & False, components]), kernels)
        return found.support, rows * np.log(found.residual_variance) + price * found.support.sum(1)

    without, before = chosen(own & False)
    beside, after = chosen(own)
    takers = beside[:, n:][own].reshape(n, count) & (after < before)[:, None]
    large = np.abs(loadings) > np.abs(loadings).max(0) / 2
    reach = takers | large
    connected = _pairs_within(reach, arrows & others) >= reach.sum(0) - 1
    taken = (takers & large).sum(0) >= LEAST_COLUMNS
    return connected & taken & is_common(reach, without[:, :n], beside[:, :n])


def suspected_causes(
    Pi: Square, arrows: Mask, rows: Scalar, count: int | None, kernels: Use
) -> Loadings:
    """From the covariance of the shocks: `count` causes, or with `None` those that seem real."""
    own = np.sqrt(np.maximum(np.diag(Pi), 1e-12) / of_shared_shocks(Pi, rows))
    C = Pi / np.outer(own, own)
    loadings = _components(C, rows, count)
    if count is None and loadings.size:
        loadings = loadings[:, _seem_common(C, arrows, rows, loadings, kernels)]
    return loadings * own[:, None]
