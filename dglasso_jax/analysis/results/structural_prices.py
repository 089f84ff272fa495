"""What each term costs in the equations of a structural VAR. A negative price forces it in."""

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.analysis.preprocessing.study import Terms, among_fitted
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.selection.criterion import LEAST_EFFECT, parameter_price

Support = Bool[np.ndarray, "N lags+1 N+Nu"]

# Of a variable's ties, only this many of the strongest may become its same-step edges.
MAX_NEIGHBOURS = 12


def _near(tied: Bool[np.ndarray, "N N"]) -> Bool[np.ndarray, "N N"]:
    return tied | tied.T | np.eye(len(tied), dtype=bool)


def candidates(graphs: Fields, rows: float) -> Support:
    """The ties within the step, and at later ones the terms for which the fit has some evidence.

    A direct effect also shows in the fit, in its target or in a variable that is tied to that. So
    the fit's allowances for uneven shocks and unlike subjects carry over.
    """
    fitted, n = graphs._scaling.columns.fitted, len(graphs._same_step)
    scores, weights = (among_fitted(M, fitted) for M in (graphs._details.scores, graphs.weights()))
    ties = np.where(np.eye(n, dtype=bool) | (weights[:, 0, :n] == 0), 0, scores[:, 0, :n])
    tied = (ties > 0) & (ties >= np.sort(ties, 1)[:, -min(MAX_NEIGHBOURS, n), None])
    allowed = np.tensordot(_near(tied), weights != 0, 1) | (scores**2 > parameter_price(rows, np))
    allowed[:, 0, :n] = tied | tied.T
    return allowed


def linear_prices(graphs: Fields, allowed: Support, taken: Support, rows: float) -> Terms:
    """The criterion's, if the terms `taken` show how crowded each lag is."""
    n = len(allowed)
    own = np.broadcast_to(np.eye(n, allowed.shape[2], dtype=bool)[:, None], allowed.shape)
    count, size = (
        np.where(own, (M & own).sum((0, 2), keepdims=True), (M & ~own).sum((0, 2), keepdims=True))
        for M in (taken, np.ones_like(taken))
    )
    prices = parameter_price(rows, np) + 2 * np.log(np.maximum((size - count + 1) / (count + 1), 1))
    given = graphs._constraints.copy()
    given[:, 0, :n][np.isinf(graphs._same_step) | np.eye(n, dtype=bool)] = np.inf
    return np.where(np.isnan(given), np.where(allowed, prices, np.inf), given - 1)


def with_least_effect(prices: Terms, rows: float) -> Terms:
    """An edge between two variables must also explain a least share of its target's variance."""
    between = ~np.eye(len(prices), prices.shape[2], dtype=bool)[:, None] & (prices > 0)
    return np.where(between, np.maximum(prices, LEAST_EFFECT * rows), prices)


def nonlinear_prices(graphs: Fields, allowed: Support, rows: float) -> Float[np.ndarray, "N D"]:
    """Those of the nonlinear terms that the fit holds."""
    (basis, coefficients), n = graphs._nonlinear, len(allowed)
    open_, (_, source, other, lag) = ~np.isinf(graphs._constraints), basis.terms
    usable = (
        _near(allowed[:, 0, :n]) @ (coefficients != 0)
        & open_[:, lag, source]
        & open_[:, lag, other]
    )
    return np.where(usable, parameter_price(rows, np) + 2 * np.log(n), np.inf)
