"""How many lags and common factors a table needs, from subset searches on one Gram matrix.

Gaps are filled by forecasts here. That is rough, but `select` then judges every term exactly.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.native import Use
from dglasso_jax.selection.p_values import BULK, MARGIN
from dglasso_jax.selection.quadratic import Regression
from dglasso_jax.selection.stepwise import subsets

MAX_LAGS, MAX_FACTORS = 12, 5
# Lags are sought up to these shares of a recording and of all rows, and this many regressors.
RECORDING_SHARE, ROW_SHARE, MAX_TERMS = 8, 10, 600
# A long series shows every small misfit, so for each step back a term must explain this share of a
# column's surprise. Noise leaves a long tail of weak own lags, which need more.
LEAST_EFFECT, LEAST_OWN_EFFECT = 0.005, 0.02
# Factors are kept if the first holds this share of the shocks, and they remove this of the edges.
LEAST_COMMON, EXPLAINED_AWAY = 0.3, 1 / 3
MAX_ROWS = 50_000

_subsets = compiled_quickly("kernels")(subsets)


class Structure(NamedTuple):
    lags: int
    longest_link: int  # between two columns, whatever lags were asked for
    factors: Float[np.ndarray, "N r"]  # the weights that make them from the variables
    shrinkage: Float[np.ndarray, " N"]
    scores: Float[np.ndarray, "N lags+1 N+Nu"]  # of each source at each lag, from zero


class Found(NamedTuple):
    support: Bool[np.ndarray, "N depth+1 N+Nu"]
    scores: Float[np.ndarray, "N depth+1 N+Nu"]
    coefficients: Float[np.ndarray, "N terms"]  # of all that was chosen, the factors included


class Search:
    """Regressions of each variable on the variables, the inputs and the factors, at every lag."""

    def __init__(
        self,
        z: Values,
        u: Values,
        recordings: Recordings,
        depth: int,
        weights: np.ndarray,
        factors: int | None,
        kernels: Use,
    ) -> None:
        self.depth, self.weights, self.kernels = depth, weights, kernels
        self.n, self.sources = z.shape[1], z.shape[1] + u.shape[1]
        self.own = np.eye(self.n, self.sources, dtype=bool)[:, None]
        # Rows in which both columns of a pair were filled in are no evidence.
        seen, z = 1.0 * ~np.isnan(np.hstack([z, u])), recordings.filled(z)
        together = seen[1:, : self.n].T @ seen[:-1] * len(z)
        self.inflation = np.maximum(together / np.outer(seen.sum(0)[: self.n], seen.sum(0)), 1)
        count = min(MAX_FACTORS, self.n // 4) if factors is None else factors
        self.components = np.linalg.eigh(z.T @ z / len(z)).eigenvectors[:, ::-1][:, :count]

        # Every search has the same terms, so that one program serves them all.
        table = np.hstack([z, u, z @ self.components])
        rows = np.flatnonzero(recordings.positions >= depth)[-MAX_ROWS:]
        windows = table[rows[:, None] - np.arange(depth + 1)].reshape(len(rows), -1)
        self.rows, self.gram = len(rows), windows.T @ windows / max(len(rows), 1)

    def _prices(self, factors: int) -> Float[np.ndarray, "N depth+1 N+Nu+r"]:
        """They are generous, so that a far lag cannot stand in for several weak near ones."""
        lag = np.arange(self.depth + 1)[:, None]
        single = np.where(
            self.own & (lag == 1), 2, 2 + 2 * np.log(self.sources * np.maximum(lag, 1))
        )
        prices = np.full((self.n, len(lag), self.sources + self.components.shape[1]), np.inf)
        prices[..., : self.sources] = single * self.weights[:, None]
        prices[:, 1:, self.sources : self.sources + factors] = -1
        prices[:, 0, : self.n] = np.inf  # only an input acts at once
        return prices

    def run(self, factors: int = 0, shrinkage: np.ndarray | float = 0.0) -> Found:
        """The terms that score more than chance does in about one table of forty."""
        n, gram, prices = self.n, self.gram, self._prices(factors)
        ridge = np.zeros_like(prices)
        ridge[..., :n] = ~self.own[..., :n] * shrinkage
        moments: Any = gram, gram[:n], np.diag(gram)[:n], np.float64(self.rows)
        costs: Any = prices.reshape(1, n, -1), ridge.reshape(n, -1)
        found = jax.device_get(_subsets(Regression(*moments), costs[0], costs[1], self.kernels))

        support, values, errors = (M.reshape(prices.shape)[..., : self.sources] for M in found[:3])
        scores = np.abs(values) / errors / np.sqrt(self.inflation[:, None])
        certain = np.square(scores) > 4 + 2 * math.log(n * self.sources * self.depth)
        return Found(support & certain, scores, np.where(found.support[0], found.values[0], 0))

    def shock_correlations(self, found: Found) -> Float[np.ndarray, "N N"]:
        shocks = np.eye(*found.coefficients.shape) - found.coefficients
        covariance = shocks @ self.gram @ shocks.T
        deviations = np.sqrt(np.maximum(np.diag(covariance), 1e-12))
        return covariance / np.outer(deviations, deviations)


def _longest_lag(search: Search, found: Found, among: np.ndarray | bool = True) -> int:
    lag = np.arange(search.depth + 1)[:, None]
    least = lag * np.where(search.own, LEAST_OWN_EFFECT, LEAST_EFFECT)
    matters = among & found.support & (np.square(found.scores) > least * search.rows)
    return int(np.flatnonzero(matters.any((0, 2))).max(initial=1))


def _between(search: Search) -> Bool[np.ndarray, "N 1 N+Nu"]:
    return ~search.own & (np.arange(search.sources) < search.n)


def _count_factors(search: Search, found: Found) -> int:
    """The directions in which the shocks vary more than those of unlinked series would."""
    edge = (1 + math.sqrt(search.n / search.rows)) ** 2  # of Marchenko and Pastur's law
    sizes = np.linalg.eigvalsh(search.shock_correlations(found))
    crowded = (found.support & _between(search)).sum() >= search.n / 2
    wide = sizes[-1] > LEAST_COMMON * search.n
    return min(int((sizes > edge).sum()), search.components.shape[1]) if crowded and wide else 0


def _is_misfit(search: Search, found: Found, lags: int) -> bool:
    """Whether the scores of the terms left out spread more than chance allows."""
    scores = found.scores[:, 1 : lags + 1]
    bulk = scores[_between(search) & (scores < BULK)]
    return bool(bulk.size and np.square(bulk).mean() > 1 + MARGIN / math.sqrt(bulk.size))


def _depth(recordings: Recordings, n: int) -> int:
    """The longest lag that the data can be asked about."""
    length, K = recordings.usual_length, len(recordings.starts)
    by_length = max(length // RECORDING_SHARE, 2 if length >= RECORDING_SHARE else 1)
    return min(by_length, K // ROW_SHARE, MAX_TERMS // n, MAX_LAGS)


def find_structure(
    z: Values,
    u: Values,
    recordings: Recordings,
    weights: np.ndarray,
    lags: int | None,
    factors: int | None,
    least_lags: int,
    kernels: Use,
) -> Structure:
    """`lags` and `factors` are chosen if `None`. `weights` is `inf` for a forbidden pair."""
    n = z.shape[1]
    depth = max(_depth(recordings, n), lags or least_lags)
    search = Search(z, u, recordings, depth, weights, factors, kernels)
    found, shrinkage = search.run(), np.zeros(n)
    count = _count_factors(search, found) if factors is None else factors
    if count:
        held = search.run(count)
        edges, fewer = ((each.support & _between(search)).sum() for each in (found, held))
        if factors is None and fewer > (1 - EXPLAINED_AWAY) * edges:
            count = 0
        else:
            found = held
    components = search.components[:, :count]
    if count and _is_misfit(search, found, lags or min(_longest_lag(search, found), 3)):
        # The factors have not caught all that is common, so that share of a source counts as noise.
        z = recordings.filled(z)
        common = z @ components @ components.T
        shrinkage = np.square(common).sum(0) / np.maximum(np.square(z).sum(0), 1e-12)
        found = search.run(count, shrinkage)
    lags = lags or max(_longest_lag(search, found), least_lags)
    link = _longest_lag(search, found, ~search.own)
    return Structure(lags, link, components, shrinkage, found.scores[:, : lags + 1])
