"""The result for one subject: the shared fit, with that subject's rows and effects."""

import dataclasses
from collections.abc import Hashable
from statistics import NormalDist
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import erfc

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.baseline import Baseline, at_positions
from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.study import Terms
from dglasso_jax.analysis.results.bootstrap import Bootstrap
from dglasso_jax.analysis.results.effects import Effects
from dglasso_jax.analysis.results.fields import Chances, Details, Fields, Matrix
from dglasso_jax.analysis.results.terms import embed

Result = TypeVar("Result", bound=Fields)
Rows = Bool[np.ndarray, " K"]

LEVEL = 0.95


def subject_keys(graphs: Fields) -> list[Hashable]:
    level = graphs._subject_level
    return [] if level is None else list(graphs.table.index.get_level_values(level).unique())


def _number_of(graphs: Fields, key: Hashable) -> int:
    if not (keys := subject_keys(graphs)):
        raise ValueError("this table has no subjects; name the column that tells them apart in by")
    spellings: list[list] = [keys, list(map(str, keys)), list(pd.to_numeric(keys, errors="coerce"))]
    for spelt in spellings:
        if key in spelt:
            return spelt.index(key)
    raise ValueError(f"no subject is called {key!r}; they are {listed(list(map(str, keys)), 12)}")


def _own_baseline(graphs: Fields, rows: Rows) -> Baseline:
    """The same curve on the clock of the subject's own table, which may begin later."""
    terms, coefficients, _, response = graphs._scaling.baseline
    first = np.cumsum(rows) - 1
    kept = [term.first_row is None or rows[term.first_row] for term in terms]
    terms = [
        term if term.first_row is None else term._replace(first_row=int(first[term.first_row]))
        for term, keep in zip(terms, kept, strict=True)
        if keep
    ]
    clock, coefficients = Clock.of(graphs.table.index[rows]), coefficients[kept]
    curve = graphs._scaling.baseline.at(graphs._clock)[rows] - at_positions(
        response, clock.positions
    )
    basis = clock.basis(terms).reshape(len(curve), -1)
    left = curve - basis @ coefficients.reshape(-1, curve.shape[1])
    change = np.linalg.lstsq(basis - basis.mean(0), left - left.mean(0))[0]
    change[np.abs(change) < 1e-9] = 0
    level = (left - basis @ change).mean(0, keepdims=True)
    return Baseline(terms, coefficients + change.reshape(coefficients.shape), level, response)


def _definite(shared: Matrix, change: Matrix) -> Matrix:
    """`shared + change`, or as much of that as keeps it safely positive definite."""
    W = np.linalg.inv(np.linalg.cholesky(shared))
    return shared + change / max(-2 * np.linalg.eigvalsh(W @ change @ W.T)[0], 1)


def _own_weights(
    graphs: Fields, deviations: Terms, sizes: Float[np.ndarray, " N"]
) -> tuple[Terms, Terms]:
    """The subject's weights, and what turns a strength into one."""
    n = len(sizes)
    weights = graphs.weights()
    units = graphs._scaling.units(graphs.lags + 1)
    roots = np.sqrt(np.diag(graphs.P))
    own = np.outer(roots / sizes, roots / sizes)
    weights += deviations * units
    weights[:, 0, :n] = _definite(graphs.P / np.outer(roots, roots), -deviations[:, 0, :n]) * own
    units[:, 0, :n] = own
    return weights, units


def _evidence(graphs: Fields, weights: Terms, errors: Terms, varies: np.ndarray) -> dict[str, Any]:
    """An effect that varies is judged by the subject's own posterior, and any other as shared."""
    n, shared = len(weights), graphs._details
    scores = np.where(varies, np.abs(weights) / np.where(varies, errors, 1), shared.scores)
    p_values = np.where(varies, erfc(scores * 0.5**0.5), shared.p_values)
    reach = NormalDist().inv_cdf((1 + LEVEL) / 2) * errors
    bands = Bootstrap(
        np.where(varies, 1 - p_values, weights != 0), weights - reach, weights + reach
    )

    lagged = varies.copy()
    lagged[:, 0, :n] = False
    own, best = lagged.sum(1) > 0, np.where(lagged | (weights != 0), scores, 0)
    best[:, 0, :n] = 0
    best, tied = best.max(1), varies[:, 0, :n]
    doubts = erfc(best * 0.5**0.5)
    return {
        "scores_A": np.where(own[:, :n], best[:, :n], graphs.scores_A),
        "p_values_A": np.where(own[:, :n], doubts[:, :n], graphs.p_values_A),
        "scores_P": scores[:, 0, :n],
        "p_values_P": p_values[:, 0, :n],
        "bootstrap": Bootstrap(*(M[:, [1, 0], :n].swapaxes(0, 1) for M in bands)),
        "_details": Details(weights, scores, p_values, shared.common, bands),
        "_chances": Chances(
            np.where(own, 1 - doubts, graphs._chances.arrows),
            np.where(tied, 1 - p_values[:, 0, :n], graphs._chances.ties),
        ),
    }


def one_subject(graphs: Result, effects: Effects, key: Hashable) -> Result:
    number = _number_of(graphs, key)
    fitted = graphs._scaling.columns.fitted
    n = len(graphs.A)
    rows, sizes = graphs._recordings.subjects == number, np.ones(n)
    usual = np.exp(np.log(graphs._scales[rows]).mean())
    sizes[fitted] = effects.sizes[number] * usual
    weights, units = _own_weights(graphs, embed(effects.deviations[number], fitted), sizes)
    errors = embed(effects.errors[number], fitted)
    varies = embed(effects.variances, fitted) > 0
    outliers = graphs._outliers[rows[graphs._outliers[:, 0]]]
    return dataclasses.replace(
        graphs,
        **_evidence(graphs, weights, errors * units, varies),
        table=graphs.table[rows],
        A=weights[:, 1, :n],
        P=weights[:, 0, :n],
        warnings=[],
        _scaling=graphs._scaling._replace(baseline=_own_baseline(graphs, rows)),
        _scales=graphs._scales[rows] / usual,
        _outliers=np.column_stack([(np.cumsum(rows) - 1)[outliers[:, 0]], outliers[:, 1]]),
        _replicates=None,
        _origin=graphs._origin and graphs._origin._replace(part="subject"),
    )
