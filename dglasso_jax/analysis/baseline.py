"""What is taken out of a table before the graphs are sought: levels, trends and seasons."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.clock import Clock, Term
from dglasso_jax.analysis.levels import subject_levels
from dglasso_jax.analysis.recordings import Recordings, Values
from dglasso_jax.analysis.regression import regress
from dglasso_jax.analysis.seasons import Evidence, Wanted, find_terms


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


def fit_baseline(
    z: Values, inputs: Values, clock: Clock, recordings: Recordings, wanted: Wanted
) -> Baseline:
    """The baseline of the standardised variables `z`, and then of the inputs.

    An effect survives only if its source and its target lose the same terms. So with inputs, a
    term is removed from every column or from none.
    """
    evidence, table = Evidence(z, inputs, clock, recordings), np.hstack([z, inputs])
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
