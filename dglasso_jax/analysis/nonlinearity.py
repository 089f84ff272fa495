"""Effects that the linear model misses: products of two last values that predict a residual."""

import math

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.analysis.preprocessing.regression import solve_normal

# The test costs rows x variables^3, so it takes the last rows that fit into this.
MAX_WORK, LEAST_ROWS = 10**8, 100
# A product counts if chance reaches its score in about one table of a thousand.
CERTAINTY = 10.0


def product_scores(residuals: Values, past: Values) -> Float[np.ndarray, "N N"]:
    """At `[i, j]`, the best score of j times any variable for the residual of i; mostly zero.

    `past` holds the variables at each lag, whose linear part is taken out of the products. The
    standard errors come from the products' own spread, so bursts of variance do not pass.
    """
    n, width = residuals.shape[1], past.shape[1]
    rows = min(MAX_WORK // (n * n * (width + n)), len(past))
    if rows < LEAST_ROWS + 2 * width:
        return np.zeros((n, n))
    e, X = np.nan_to_num(residuals[-rows:]), np.column_stack([past[-rows:], np.ones(rows)])
    one, other = np.triu_indices(n)
    both = np.hstack([e, X[:, one] * X[:, other]])
    e, products = np.hsplit(both - X @ solve_normal(X.T @ X, X.T @ both), [n])
    squares = np.square(e.T @ products) / np.maximum(np.square(e).T @ np.square(products), 1e-12)
    scores = np.zeros((n, n, n))
    scores[:, one, other] = scores[:, other, one] = np.sqrt(squares)
    return np.where(np.square(scores) > CERTAINTY + 2 * math.log(squares.size), scores, 0).max(2)
