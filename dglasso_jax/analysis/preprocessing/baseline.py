"""What is taken out of a table before the graphs are sought: levels, trends and seasons."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from dglasso_jax.analysis.preprocessing.clock import Clock, Term
from dglasso_jax.analysis.preprocessing.levels import subject_levels
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.regression import regress, solve_normal
from dglasso_jax.analysis.preprocessing.seasons import Evidence, Wanted, find_terms

# An input follows a formula if its last values leave less than this share of its variance.
FORMULA = 1e-4


class Baseline(NamedTuple):
    """The mean of each column over time and subjects."""

    terms: list[Term]
    coefficients: Float[np.ndarray, "terms 2 N"]
    levels: Float[np.ndarray, "subjects N"]

    @classmethod
    def none(cls, n: int) -> "Baseline":
        return cls([], np.zeros((0, 2, n)), np.zeros((1, n)))

    def at(self, clock: Clock, subjects: np.ndarray) -> Values:
        return np.tensordot(clock.basis(self.terms), self.coefficients) + self.levels[subjects]

    def scaled(self, factors: Float[np.ndarray, " N"]) -> "Baseline":
        return Baseline(self.terms, self.coefficients * factors, self.levels * factors)


def is_scheduled(inputs: Values) -> Bool[np.ndarray, " Nu"]:
    """Whether each standardised input is planned, as a step, a ramp, blocks or a wave is."""
    if len(inputs) < 10:
        return np.zeros(inputs.shape[1], bool)
    straight = np.median(np.abs(np.diff(inputs, 2, axis=0)), axis=0) < 1e-9
    windows = sliding_window_view(np.diff(inputs, axis=0), 5, axis=0).swapaxes(0, 1)
    past, now = windows[..., :-1], windows[..., -1:]
    surprises = now - past @ solve_normal(past.mT @ past, past.mT @ now)
    return straight | (np.square(surprises).mean((1, 2)) < FORMULA)


def fit_baseline(
    z: Values, inputs: Values, clock: Clock, recordings: Recordings, wanted: Wanted
) -> Baseline:
    """The baseline of the standardised variables `z`, and then of the inputs.

    An effect survives only if its source and its target lose the same terms. So with inputs, a
    term is removed from every column or from none. A measured input is then judged by its
    anomalies, so that it cannot stand in for the season. A scheduled one has no anomalies, so
    only what it leaves unexplained counts as a season or a trend.
    """
    evidence = Evidence(z, inputs[:, is_scheduled(inputs)], clock, recordings)
    table = np.hstack([z, inputs])
    terms, shows = find_terms(evidence, wanted)
    if inputs.size:
        shows = np.ones((len(terms), table.shape[1]), bool)
    basis = clock.basis(terms).reshape(len(z), -1)
    X = np.column_stack([evidence.centred(basis), np.ones(len(z))])
    used = np.vstack([np.repeat(shows, 2, axis=0), np.ones(table.shape[1], bool)])
    coefficients = regress(evidence.centred(table), X, used)[:-1]

    left = table - basis @ coefficients
    mean = np.nanmean(left, axis=0)
    levels = mean + subject_levels(left - mean, recordings)
    return Baseline(terms, coefficients.reshape(len(terms), 2, table.shape[1]), levels)
