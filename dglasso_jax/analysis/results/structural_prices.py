"""What each term costs in the equations of a structural VAR. A negative price forces it in."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.analysis.preprocessing.study import Terms, among_fitted
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.selection import prior
from dglasso_jax.selection.terms import candidates_for
from dglasso_jax.selection.variance import of_shared_shocks

Support = Bool[np.ndarray, "N lags+1 N+Nu"]

# Of a variable's ties, only this many of the strongest may become its same-step edges.
MAX_NEIGHBOURS = 12
# Same-step effects without a cycle are a stronger claim than free ties. The misfit of that model is
# taken to be this many times as large, a figure that was chosen on the public tables.
ACYCLIC_MISFIT = 4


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
    # The ties of common factors are everywhere, and carry no effect from one column to another.
    carriers = tied & (not graphs._details.common.any())
    allowed = np.tensordot(_near(carriers), weights != 0, 1) | (
        scores**2 > prior.coefficient_price(rows)
    )
    allowed[:, 0, :n] = tied | tied.T
    return allowed


def as_columns(terms: Terms) -> Float[np.ndarray, "N D"]:
    """A table of terms with the variables at every lag first, and then the inputs."""
    n = len(terms)
    return np.hstack([terms[..., :n].reshape(n, -1), terms[..., n:].reshape(n, -1)])


def misfit_of(Q: np.ndarray, sources: int, rows: Any) -> Float[np.ndarray, "N N+Nu"]:
    """What misfit adds to the variance of each pair's terms: the most that the search allows."""
    shared = np.pad(of_shared_shocks(Q, rows), (0, sources - len(Q)), constant_values=1)
    return prior.misfit(rows) * shared * (1 - np.eye(len(Q), sources))


@np.errstate(all="ignore")
def linear_prices(
    graphs: Fields, allowed: Support, taken: Support, misfit: np.ndarray, rows: Any
) -> Float[np.ndarray, "N D"]:
    """Those of the search's own prior, with lag zero as one more lag, learnt from `taken`."""
    n, slots, sources = allowed.shape
    given = graphs._constraints.copy()
    given[:, 0, :n][np.isinf(graphs._same_step) | np.eye(n, dtype=bool)] = np.inf
    variances = as_columns(np.where(np.isnan(given), 1 + misfit[:, None], given))

    labels = tuple((column, slot + 1) for slot in range(slots) for column in range(sources - n))
    terms, width = candidates_for(n, slots, labels, False), variances.shape[1]
    unused = (0, 0), (0, len(terms.terms.form) - width)
    first = prior.Prior.before_data(terms, np.pad(variances, unused, constant_values=np.inf), rows)
    factors = np.pad(np.where(as_columns(taken), prior.CERTAIN, -prior.CERTAIN), unused)
    learnt = prior.learn(first, factors, terms)
    prices = prior.next_prices(learnt, np.zeros(factors.shape, bool), terms)[:, :width]
    return np.where(as_columns(allowed) | (prices < 0), prices, np.inf)


def nonlinear_prices(
    graphs: Fields, allowed: Support, misfit: np.ndarray, rows: float
) -> Float[np.ndarray, "N D"]:
    """Those of the nonlinear terms that the fit holds."""
    basis, coefficients = graphs._nonlinear
    n = len(allowed)
    open_ = ~np.isinf(graphs._constraints)
    _, source, other, lag = basis.terms
    usable = (
        _near(allowed[:, 0, :n]) @ (coefficients != 0)
        & open_[:, lag, source]
        & open_[:, lag, other]
    )
    price = prior.coefficient_price(rows) + 2 * np.log(n)
    return np.where(usable, price * (1 + misfit[:, source]), np.inf)
