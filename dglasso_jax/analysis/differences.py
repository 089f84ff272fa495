"""Whether an edge differs between groups: Welch's (1951) test, with errors by the jackknife.

Each group's estimate is that of least squares on the same terms. Its variance comes from leaving
out one stretch of time at a time. This is for groups that each hold a single subject.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import fdtrc

from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.analysis.preprocessing.regression import solve_normal
from dglasso_jax.analysis.preprocessing.study import Study, Terms
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.hidden import known_so_far

Support = Bool[np.ndarray, "N lags+1 N+Nu"]
Units = Int[np.ndarray, " K"]

STRETCHES = 40


class Estimates(NamedTuple):
    """Tables of terms, with NaN where the rows are too few. A tie is in Fisher's z."""

    values: Terms
    variances: Terms
    units: Terms  # how many were left out in turn


def _precisions(columns: Values, units: Units) -> Float[np.ndarray, "1+units D D"] | None:
    """The inverse Gram matrix of the complete rows, and then that without each unit."""
    whole = ~np.isnan(columns).any(1)
    parts = [columns[whole & (units == unit)] for unit in np.unique(units[whole])]
    if len(parts) < 2 or whole.sum() - max(map(len, parts)) <= columns.shape[1]:
        return None
    grams = np.array([part.T @ part for part in parts])
    grams = grams.sum(0) - np.pad(grams, ((1, 0), (0, 0), (0, 0)))
    return solve_normal(grams, np.eye(columns.shape[1]))


def _jackknife(draws: Float[np.ndarray, "1+units ..."]) -> tuple[np.ndarray, ...]:
    count = len(draws) - 1
    return draws[0], (count - 1) * draws[1:].var(0), np.full(draws.shape[1:], count)


def estimate(study: Study, graphs: Fields, support: Support) -> Estimates:
    """The terms of `support`, which covers all the variables, in the data's units."""
    n, slots, _ = support.shape
    recordings = study.recordings
    fitted = study.scaling.columns.fitted
    scales = graphs._scales
    table = study.whole_table()
    past = recordings.lagged(table, range(slots)).reshape(len(table), slots, -1)
    past[recordings.positions[:, None] < np.arange(slots)] = np.nan
    past /= scales[:, None, None]
    causes = recordings.lagged(known_so_far(graphs), range(1, slots))
    held = np.hstack([np.ones((len(table), 1)), causes])
    units = STRETCHES * np.arange(len(table)) // len(table)

    usable = support & ~np.isnan(table).all(0) & fitted[:, None, None]
    arrows, ties = usable.copy(), usable[:, 0, :n]
    arrows[:, 0, :n] = False
    found = np.full((3, *support.shape), np.nan)
    residuals = np.full((len(table), n), np.nan)
    for target in np.flatnonzero(fitted):
        own = past[:, arrows[target]]
        columns = np.column_stack([past[:, 0, target], own, held / scales[:, None]])
        if (W := _precisions(columns, units)) is not None:
            rows = W[:, 0] / W[:, :1, 0]
            in_units = study.scaling.units(slots)[target][arrows[target]]
            found[:, target, arrows[target]] = _jackknife(-rows[:, 1 : 1 + own.shape[1]] * in_units)
            residuals[:, target] = columns @ rows[0]
    for i, j in np.argwhere(np.tril(ties, -1)):
        others = np.setdiff1d(np.flatnonzero(ties[i] | ties[j]), [i, j])
        if (W := _precisions(residuals[:, [i, j, *others]], units)) is not None:
            partial = -W[:, 0, 1] / np.sqrt(W[:, 0, 0] * W[:, 1, 1])
            found[:, i, 0, j] = found[:, j, 0, i] = _jackknife(np.arctanh(partial))
    return Estimates(found[0], found[1], found[2])


def welch_p_values(groups: list[Estimates]) -> Terms:
    """For each term, the chance of such unlike estimates if the groups share its value."""
    values, variances, units = map(np.array, zip(*groups, strict=True))
    with np.errstate(all="ignore"):
        weights, count = 1 / variances, np.isfinite(variances).sum(0)
        shares = weights / np.nansum(weights, 0)
        spread = np.nansum(weights * np.square(values - np.nansum(shares * values, 0)), 0)
        doubt = np.nansum(np.square(1 - shares) / (units - 1), 0) / (count**2 - 1)
        F = spread / (count - 1) / (1 + 2 * (count - 2) * doubt)
        return np.where(count > 1, fdtrc(count - 1, 1 / (3 * doubt), F), np.nan)


def adjusted(p_values: Float[np.ndarray, " M"]) -> Float[np.ndarray, " M"]:
    """By Benjamini and Hochberg (1995). The least of them is Simes's test of all at once."""
    order, result = np.argsort(p_values), np.ones(len(p_values))
    scaled = p_values[order] * np.isfinite(p_values).sum() / np.arange(1, len(order) + 1)
    result[order] = np.fmin(np.fmin.accumulate(scaled[::-1])[::-1], 1)
    return result
