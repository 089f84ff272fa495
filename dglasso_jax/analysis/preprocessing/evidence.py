"""What a term of the baseline takes off the deviance of each column's own autoregression.

A persistent or oscillating column gains little from a wave, a trend or a step, since its own past
already explains it.
"""

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.clock import Clock, Term
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.regression import Autoregression, regress
from dglasso_jax.selection.criterion import parameter_price, subset_cost

Vector = Float[np.ndarray, " N"]

NEIGHBOURS = 5  # on each side of a term, in cycles over the whole table
# The response to a scheduled input is followed for at most this many rows.
MAX_RESPONSE = 24


def largest_eigenvalue(values: Values) -> float:
    """That of the correlation matrix, which says how many columns repeat the same evidence."""
    values = np.nan_to_num(values)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-12)
    return max(np.linalg.eigvalsh(values.T @ values)[-1], 1)


def net_gain(gains: Vector, price: float, eigenvalue: float = 1) -> float:
    """What the best subset of `gains` takes off the criterion, if each member costs `price`."""
    n, counts = len(gains), np.arange(1, len(gains) + 1)
    repeats = 1 + (eigenvalue - 1) * (counts - 1) / max(n - 1, 1)
    return (np.cumsum(np.sort(gains)[::-1] - price) / repeats - subset_cost(counts, n)).max()


class Evidence:
    """Standardised columns, with the subjects' means and the inputs' effects set aside.

    Each row counts in inverse proportion to the square of its subject's size.
    """

    def __init__(
        self, z: Values, inputs: Values, clock: Clock, recordings: Recordings, sizes: Values
    ) -> None:
        self.clock, self.recordings, self.sizes = clock, recordings, sizes
        self.autoregression = Autoregression(~np.isnan(z), recordings)
        reach = np.clip(recordings.usual_length // 16, self.autoregression.order, MAX_RESPONSE)
        lagged = recordings.lagged(inputs, range(reach + 1))
        self.z, self.held = self.centred(z), self.centred(lagged)
        self.eigenvalue = largest_eigenvalue(np.diff(self.z / sizes, axis=0))
        # In a column that mostly keeps its value, a step or a response is the signal itself.
        self.varies = (np.diff(z, axis=0) == 0).mean(0) < 0.5
        self._deviances: dict[frozenset[Term], Vector] = {}
        self._spectra: dict[frozenset[Term], np.ndarray] = {}

    def centred(self, values: Values) -> Values:
        return values - self.recordings.subject_means(values)[self.recordings.subjects]

    def residuals(self, terms: list[Term]) -> Values:
        basis = self.centred(self.clock.basis(terms).reshape(len(self.z), -1))
        X = np.column_stack([basis, self.held, np.ones(len(self.z))])
        X, z = X / self.sizes, self.z / self.sizes
        return z - X @ regress(z, X)

    def deviance(self, terms: list[Term]) -> Vector:
        if (key := frozenset(terms)) not in self._deviances:
            self._deviances[key] = self.autoregression.deviance(self.residuals(terms))
        return self._deviances[key]

    def dispersion(self, terms: list[Term], term: Term) -> Vector:
        """How far the power around `term` exceeds the autoregression's, in what `terms` leave.

        A slow mode that columns share lies beyond a few own lags. It raises the neighbouring
        frequencies too, which a true season or trend does not.
        """
        if len(self.recordings.lengths) > 1:
            return np.ones(self.z.shape[1])
        if (key := frozenset(terms)) not in self._spectra:
            residuals = self.residuals(terms)
            power = np.abs(np.fft.rfft(np.nan_to_num(residuals), axis=0)) ** 2 / np.isfinite(
                residuals
            ).sum(0)
            self._spectra[key] = power / self.autoregression.spectrum(residuals, len(residuals))
        ratios, period = self._spectra[key], term.period
        centre = 0 if period is None else len(self.z) * term.harmonic / self.clock.rows_in(period)
        distances = np.abs(np.arange(len(ratios)) - centre)[1:]
        near = ratios[1:][(distances > 0.5) & (distances <= NEIGHBOURS)]
        return np.maximum(near.mean(0), 1) if len(near) else np.ones(self.z.shape[1])

    def gains(self, terms: list[Term], tested: list[Term]) -> Float[np.ndarray, "tested N"]:
        """The deviance that each of `tested` saves in each column, beside the rest of `terms`."""
        without = [self.deviance([other for other in terms if other != term]) for term in tested]
        spent = 2 * len(terms) / np.maximum(self.autoregression.freedom, 2 * len(terms) + 1)
        dispersion = np.array([self.dispersion(terms, term) for term in tested])
        counted = np.array([self.varies | (term.first_row is None) for term in tested])
        return (np.array(without) - self.deviance(terms)) * (1 - spent) / dispersion * counted

    def column_price(self, term: Term) -> float:
        return term.parameters * parameter_price(len(self.z), np)

    def surplus(self, term: Term, gains: Vector, eigenvalue: float | None = None) -> float:
        """What `term` takes off the criterion, in the columns where it does most.

        Its first use pays BIC's whole price: `log K` for each coefficient, and `2 log K` more for a
        slope, whose information grows as `K^3` (Djuric, 1998). A step counts as a slope, and also
        names its row.
        """
        price = self.column_price(term)
        whole = (2 if term.period else 3 if term.first_row is None else 5) * np.log(len(self.z))
        return net_gain(gains, price, eigenvalue or self.eigenvalue) - (whole - price)

    def pruned(self, terms: list[Term], forced: list[Term]) -> list[Term]:
        """`terms` without those that do not pay their price beside the others."""
        tested = [term for term in terms if term not in forced]
        gains = self.gains(terms, tested) if tested else np.zeros((0, 0))
        failed = [
            term for term, own in zip(tested, gains, strict=True) if self.surplus(term, own) <= 0
        ]
        return [term for term in terms if term not in failed]
