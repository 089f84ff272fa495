"""Least squares for all the columns of a table at once, each with its own gaps and memory."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.selection.problem import own_past

Regressors = Float[np.ndarray, "K D"]


def solve_normal(
    gram: Float[np.ndarray, "... D D"], cross: Float[np.ndarray, "... D M"]
) -> np.ndarray:
    """Solve the normal equations, with the least ridge that lets dependent regressors through."""
    sizes = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = np.where(sizes > 0, 1e-10 * sizes, 1)
    return np.linalg.solve(gram + ridge[..., None] * np.eye(gram.shape[-1]), cross)


def largest_eigenvalue(values: Values) -> float:
    """That of the correlation matrix, which says how many columns repeat the same evidence."""
    values = np.nan_to_num(values)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-12)
    return max(np.linalg.eigvalsh(values.T @ values)[-1], 1)


class Whitening:
    """Turns each column into its shocks, as an autoregression of order one with the rows' scales.

    A cell is predicted from the last one that was seen in its recording, however far back.
    """

    def __init__(self, values: Values, recordings: Recordings, scales: np.ndarray) -> None:
        seen, rows = ~np.isnan(values), np.arange(len(values))[:, None]
        self.slopes = np.clip(
            own_past(values / scales[:, None], recordings.positions)[0], -0.999, 0.999
        )
        self.last = np.roll(np.maximum.accumulate(np.where(seen, rows, -1)), 1, axis=0)
        follows = (self.last < rows) & (rows - self.last <= recordings.positions[:, None])
        self.carried = np.where(follows, self.slopes ** np.abs(rows - self.last), 0)
        variances = (1 - np.square(self.carried)) / (1 - np.square(self.slopes))
        self.weights = seen / np.sqrt(variances) / scales[:, None]

    def __call__(self, values: Values) -> Values:
        values = np.nan_to_num(values)
        return (values - self.carried * np.take_along_axis(values, self.last, 0)) * self.weights

    def like(self, column: int, X: Regressors) -> Regressors:
        """What that does to one column, done to each of `X`."""
        return (X - self.carried[:, [column]] * X[self.last[:, column]]) * self.weights[:, [column]]


class Regression(NamedTuple):
    coefficients: Float[np.ndarray, "D N"]
    scores: Float[np.ndarray, "D N"]  # the squared t statistics
    residuals: Values
    whitening: Whitening


def regress(
    values: Values,
    X: Regressors,
    whitening: Whitening,
    wanted: Bool[np.ndarray, "D N"] | bool = True,
) -> Regression:
    """Each column on the regressors that it wants, by generalised least squares."""
    D, n = (X.shape[1], values.shape[1])
    shocks = whitening(values)
    grams = np.empty((n, D, D))
    cross = np.empty((n, D))
    wanted = np.broadcast_to(wanted, (D, n))
    for column in range(n):
        white = whitening.like(column, X) * wanted[:, column]
        grams[column], cross[column] = white.T @ white, shocks[:, column] @ white
    inverses = solve_normal(grams, np.eye(D))
    coefficients = (inverses @ cross[..., None])[..., 0]
    left = np.maximum(np.square(shocks).sum(0) - (coefficients * cross).sum(1), 1e-12)
    variances = left / np.maximum((whitening.weights > 0).sum(0) - D, 1)
    scores = np.square(coefficients) / np.diagonal(inverses, axis1=1, axis2=2) / variances[:, None]
    return Regression(coefficients.T, scores.T, values - X @ coefficients.T, whitening)
