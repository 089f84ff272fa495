"""What is taken out of a table before the graphs are sought, and what that costs in the score."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dglasso_jax.analysis.preprocessing.clock import TREND, Clock, Term
from dglasso_jax.analysis.preprocessing.levels import subject_levels
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.regression import (
    Regression,
    Whitening,
    largest_eigenvalue,
    regress,
)
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.selection.prior import (
    coefficient_price,
    learn_chance,
    log_bayes_factor,
    log_odds,
    softplus,
)
from dglasso_jax.selection.problem import own_past
from dglasso_jax.selection.scales import propose_scales
from dglasso_jax.selection.variance import of_persistence

Response = Float[np.ndarray, "positions N"]

# A response is sought only where this many recordings could share it.
LEAST_TRIALS = 5


def at_positions(response: Response, positions: Int[np.ndarray, " K"]) -> Values:
    return np.pad(response, ((0, 1), (0, 0)))[np.minimum(positions, len(response))]


class Baseline(NamedTuple):
    """The mean of each column over time and subjects."""

    terms: list[Term]
    coefficients: Float[np.ndarray, "terms 2 N"]
    levels: Float[np.ndarray, "subjects N"]
    response: Response  # the mean course of a trial

    @classmethod
    def none(cls, n: int) -> "Baseline":
        return cls([], np.zeros((0, 2, n)), np.zeros((1, n)), np.zeros((0, n)))

    def at(self, clock: Clock) -> Values:
        """A subject that was not fitted gets the mean level."""
        levels = np.vstack([self.levels, self.levels.mean(0)])[clock.subjects]
        response = at_positions(self.response, clock.positions)
        return np.tensordot(clock.basis(self.terms), self.coefficients) + levels + response

    def scaled(self, multipliers: Float[np.ndarray, " N"]) -> "Baseline":
        return Baseline(self.terms, *(M * multipliers for M in self[1:]))


class Plan(NamedTuple):
    """Which terms to remove from which columns."""

    terms: list[Term]
    shows: Bool[np.ndarray, "terms N"]
    response: float = 0.0  # the cost of removing the mean course of a trial, or zero to leave it


class Detrender:
    """The standardised variables `z` and inputs `u` of a table, ready to lose any baseline."""

    def __init__(
        self, z: Values, u: Values, clock: Clock, recordings: Recordings, settings: Settings
    ) -> None:
        self.whole, self.clock, self.recordings = np.hstack([z, u]), clock, recordings
        self.subjects = Recordings(
            np.diff(recordings.subjects, prepend=-1) != 0, recordings.subjects
        )
        self.z, self.given = self.centred(z), settings.season
        self.forced = [TREND] * bool(settings.trend) + [Term(period) for period in self.given or []]
        # In a column that mostly keeps its value, a step or a response is the signal itself.
        self.varies = (np.diff(z, axis=0) == 0).mean(0) < 0.5

        self.persistence, filled = own_past(self.z, recordings.positions)
        surprises = filled - self.persistence * np.roll(filled, 1, 0)
        seen = np.abs(recordings.changes(z)) > 0
        with np.errstate(all="ignore"):
            scales, worthwhile = propose_scales(surprises, seen, recordings.positions)
        self.scales = scales.values if settings.robust and worthwhile else np.ones(len(z))
        shocks = surprises * seen / self.scales[:, None]
        self.repeats, squares = largest_eigenvalue(shocks), np.square(shocks)
        # What each cell would gain if it were let off as one large shock.
        self.shock_gains = squares * seen.sum(0) / np.maximum(squares.sum(0) - squares, 1e-300)
        self.nuisance = [TREND] * (settings.trend is not False)
        self._fits: dict[tuple[Term, ...], Regression] = {}
        self.coefficient_price = float(coefficient_price(np.float64(len(z))))

    def centred(self, values: Values) -> Values:
        return values - self.recordings.subject_means(values)[self.recordings.subjects]

    def _regress(
        self, terms: list[Term], values: Values, shows: np.ndarray | None = None
    ) -> Regression:
        """By Cochrane and Orcutt's iteration, from no memory. The last regressor is a constant."""
        K, n = values.shape
        X = np.column_stack([self.centred(self.clock.basis(terms).reshape(K, -1)), np.ones(K)])
        wanted = True if shows is None else np.vstack([shows.repeat(2, 0), np.ones(n, bool)])
        fit = regress(values, X, Whitening(0 * values, self.recordings, self.scales), wanted)
        return regress(values, X, Whitening(fit.residuals, self.recordings, self.scales), wanted)

    def _beside_trend(self, terms: list[Term]) -> list[Term]:
        return list(dict.fromkeys([*self.nuisance, *terms]))

    def fit(self, terms: list[Term]) -> Regression:
        """The variables on `terms`, and on any trend that may yet be removed."""
        if (key := tuple(self._beside_trend(terms))) not in self._fits:
            self._fits = dict(list(self._fits.items())[-3:]) | {
                key: self._regress(list(key), self.z)
            }
        return self._fits[key]

    def weigh(self, terms: list[Term]) -> dict[Term, tuple[Bool[np.ndarray, " N"], float]]:
        """For each term, the columns in which it pays, and what it should take off the score."""
        scores, found = self.fit(terms).scores, {}
        for slot, term in enumerate(self._beside_trend(terms)):
            is_step = term.first_row is not None
            gains = scores[2 * slot : 2 * slot + 2].sum(0)
            if is_step:  # it must explain more than a shock in its row would (Tsay, 1988)
                gains = gains * (self.varies & (gains > self.shock_gains[term.first_row]))
            # A step must be clear in a column, since each that has it is reported.
            shows = gains > term.parameters * self.coefficient_price * (1 + is_step)
            found[term] = shows, gains @ shows - self.price(term, shows)
        return found

    def price(self, term: Term, shows: Bool[np.ndarray, " N"]) -> float:
        """What it costs to remove `term` from some columns.

        For its first use BIC charges `log K` a coefficient, and `3 log K` for a slope or a
        frequency, whose information grows as `K^3` (Djurić, 1998). A step counts as a slope, and
        names its row. Columns whose shocks go together repeat each other's evidence, and one that
        wanders has trends and steps by chance, so those pay more.
        """
        searched = isinstance(term.period, float) and self.given is None and term.harmonic == 1
        logs = 2 + 3 * searched if term.period else 3 if term.first_row is None else 5
        K, count = len(self.z), int(shows.sum())
        total = (
            self.repeats * logs * math.log(K)
            + (count - 1) * term.parameters * self.coefficient_price
        )
        total += 2 * math.log(math.comb(len(shows), count))
        return total * (
            1 if term.period else of_persistence(self.persistence[shows].max(initial=0), 1, K)
        )

    def _response(self, values: Values) -> Response:
        """The weighted mean over the recordings, at each position that enough of them reach."""
        positions = self.recordings.positions
        weights = self.scales[:, None] ** -2 + 0 * values
        mean = self.recordings._replace(subjects=positions).subject_means
        return (mean(weights * values) / np.maximum(mean(weights), 1e-300))[: self._trial_length()]

    def _trial_length(self) -> int:
        return int((np.bincount(self.recordings.positions) >= LEAST_TRIALS).sum())

    def completed(self, plan: Plan, shows: list[np.ndarray]) -> Plan:
        """`plan` for these columns. A season is one shape, so each gets all its harmonics or none.

        An effect survives only if its source and its target lose the same terms. So with inputs,
        a term is removed from every column or from none.
        """
        _, columns = self.whole.shape
        n = self.z.shape[1]
        terms = plan.terms
        whole = np.ones((len(terms), columns), bool)
        for slot, term in enumerate(terms if columns == n else []):
            kin = [
                (other, own)
                for other, own in zip(terms, shows, strict=True)
                if other.shape == term.shape
            ]
            whole[slot] = np.any([own | (other in self.forced) for other, own in kin], axis=0)
        return plan._replace(shows=whole)

    def response_cost(self, values: Values) -> float:
        """What a response costs, or zero if it would not pay for that.

        Each position of each column has a coefficient with some learnt chance. Summing over which
        do leaves the cost as the gain of fitting them all, less twice their log Bayes factor.
        """
        if not self._trial_length():
            return 0.0
        positions = self.recordings.positions
        response = at_positions(self._response(values), positions) + 0 * values
        white = Whitening(values - response, self.recordings, self.scales)
        gains = np.square(white(response)) / np.maximum(
            np.square(white(values - response)).mean(0), 1e-12
        )
        gains = np.array(
            [np.bincount(positions, column)[: self._trial_length()] for column in gains.T]
        )
        factors = log_bayes_factor(gains * self.varies[:, None], self.coefficient_price)
        odds = log_odds(learn_chance(factors, np.isfinite(factors), 0.5))
        evidence = 2 * (
            softplus(odds + factors) - softplus(odds)
        ).sum() - self.repeats * 3 * math.log(len(values))
        return gains.sum() - evidence if evidence > 0 else 0.0

    def cost(self, plan: Plan) -> float:
        """That of `plan` in the score."""
        n, each = self.z.shape[1], zip(plan.terms, plan.shows, strict=True)
        return plan.response + sum(self.price(term, shows[:n]) for term, shows in each)

    def baseline(self, plan: Plan) -> Baseline:
        """That of the variables, and then of the inputs."""
        table = self.whole
        K, columns = self.whole.shape
        recordings = self.recordings
        response = self._response(self.centred(table)) if plan.response else np.zeros((0, columns))
        table = table - at_positions(response, recordings.positions)
        coefficients = self._regress(plan.terms, self.centred(table), plan.shows).coefficients[:-1]
        anomalies = table - self.clock.basis(plan.terms).reshape(K, -1) @ coefficients

        sizes = recordings.sizes(self.z * (self.scales != 1).any())[:, None]
        weights = sizes[recordings.subjects] ** -2 + 0 * anomalies
        mean = np.nansum(weights * anomalies, 0) / np.nansum(weights, 0)
        levels = mean + sizes * subject_levels(
            (anomalies - mean) / sizes[recordings.subjects], recordings
        )
        return Baseline(
            plan.terms, coefficients.reshape(len(plan.terms), 2, columns), levels, response
        )
