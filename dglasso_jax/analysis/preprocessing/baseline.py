"""What is taken out of a table before the graphs are sought: levels, trends, seasons and steps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from dglasso_jax.analysis.preprocessing.clock import TREND, Clock, Period, Term
from dglasso_jax.analysis.preprocessing.evidence import Evidence
from dglasso_jax.analysis.preprocessing.glitches import find_large_shocks
from dglasso_jax.analysis.preprocessing.levels import subject_levels
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.regression import regress, solve_normal
from dglasso_jax.analysis.preprocessing.seasons import with_harmonics, with_peaks
from dglasso_jax.analysis.preprocessing.steps import with_steps
from dglasso_jax.analysis.preprocessing.trials import (
    at_positions,
    has_shared_response,
    mean_by_position,
)
from dglasso_jax.analysis.settings import Settings

# An input follows a formula if its last values leave less than this share of its variance.
FORMULA = 1e-4


class Baseline(NamedTuple):
    """The mean of each column over time and subjects."""

    terms: list[Term]
    coefficients: Float[np.ndarray, "terms 2 N"]
    levels: Float[np.ndarray, "subjects N"]
    response: Float[np.ndarray, "positions N"]  # that all recordings share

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


def is_scheduled(inputs: Values) -> Bool[np.ndarray, " Nu"]:
    """Whether each standardised input is planned, as a step, a ramp, blocks or a wave is."""
    if len(inputs) < 10:
        return np.zeros(inputs.shape[1], bool)
    straight = np.median(np.abs(np.diff(inputs, 2, axis=0)), axis=0) < 1e-9
    windows = sliding_window_view(np.diff(inputs, axis=0), 5, axis=0).swapaxes(0, 1)
    past, now = windows[..., :-1], windows[..., -1:]
    surprises = now - past @ solve_normal(past.mT @ past, past.mT @ now)
    return straight | (np.square(surprises).mean((1, 2)) < FORMULA)


def _find_terms(evidence: Evidence, settings: Settings, forced: list[Term]) -> list[Term]:
    trend = [TREND] * (settings.trend is not False)
    periods: list[Period] = (
        evidence.clock.calendar_periods() if settings.season is None else [*settings.season]
    )
    terms = evidence.pruned(with_harmonics(evidence, trend, periods), forced)
    if settings.robust:
        terms = with_steps(evidence, terms, forced)
    if settings.season is None:
        # A strong wave can hide a trend or a step, and those make waves.
        tried = [term for term in trend if term not in terms] + terms
        if (longer := with_peaks(evidence, tried)) != tried:
            terms = evidence.pruned(longer, forced)
            terms = with_steps(evidence, terms, forced) if settings.robust else terms
    return terms


def _columns_showing(
    evidence: Evidence, terms: list[Term], forced: list[Term]
) -> Bool[np.ndarray, "terms N"]:
    if not terms:
        return np.zeros((0, evidence.z.shape[1]), bool)
    gains = evidence.gains(terms, terms)
    # A term that others have costs a column only its parameters. Those of a step include its row.
    prices = [evidence.column_price(term) * (1 + (term.first_row is not None)) for term in terms]
    shows = gains >= np.minimum(gains.max(1), prices)[:, None]
    shows |= np.array([term in forced for term in terms])[:, None]
    # A season is one shape, so a column that shows one of its harmonics keeps them all.
    shapes = [(term.period, term.first_row) for term in terms]
    return np.array([[one == other for other in shapes] for one in shapes]) @ shows


def _fit_terms(
    evidence: Evidence, table: Values, settings: Settings
) -> tuple[list[Term], Float[np.ndarray, "2*terms N"]]:
    """Choose the seasons, the trend and the steps, and fit them to each column of `table`."""
    forced = [TREND] * bool(settings.trend) + [Term(period) for period in settings.season or []]
    terms, (K, columns) = _find_terms(evidence, settings, forced), table.shape
    shows = _columns_showing(evidence, terms, forced)
    if columns > evidence.z.shape[1]:
        shows = np.ones((len(terms), columns), bool)
    X = np.column_stack([evidence.centred(evidence.clock.basis(terms).reshape(K, -1)), np.ones(K)])
    used = np.vstack([np.repeat(shows, 2, axis=0), np.ones(columns, bool)])
    return terms, regress(evidence.centred(table) / evidence.sizes, X / evidence.sizes, used)[:-1]


def fit_baseline(
    z: Values, inputs: Values, clock: Clock, recordings: Recordings, settings: Settings
) -> Baseline:
    """The baseline of the standardised variables `z`, and then of the inputs.

    An effect survives only if its source and its target lose the same terms. So with inputs, a
    term is removed from every column or from none. A measured input is then judged by its
    anomalies, so that it cannot stand in for the season. A scheduled one has no anomalies, so
    only what it leaves unexplained counts as a season or a trend.
    """
    table, n, scheduled = np.hstack([z, inputs]), z.shape[1], inputs[:, is_scheduled(inputs)]
    sizes = recordings.sizes(z) if settings.robust else np.ones((len(z), 1))
    evidence = Evidence(z, scheduled, clock, recordings, sizes)
    response = np.zeros((0, table.shape[1]))
    if settings.robust and has_shared_response(evidence):
        response = mean_by_position(evidence.centred(table), recordings, sizes)
        table = table - at_positions(response, clock.positions)
        evidence = Evidence(table[:, :n], scheduled, clock, recordings, sizes)
    terms, coefficients = _fit_terms(evidence, table, settings)

    # A crisis can hide a season or pass for a step, so the terms are sought again without it.
    large = settings.robust and find_large_shocks(evidence.residuals(terms), recordings)
    if np.any(large):
        calm = np.where(np.pad(large, ((0, 0), (0, inputs.shape[1]))), np.nan, table)
        evidence = Evidence(calm[:, :n], scheduled, clock, recordings, sizes)
        terms, coefficients = _fit_terms(evidence, calm, settings)

    anomalies = table - clock.basis(terms).reshape(len(z), -1) @ coefficients
    mean = regress(anomalies / sizes, 1 / sizes)[0]
    of_subjects = recordings.subject_means(sizes)
    levels = mean + of_subjects * subject_levels((anomalies - mean) / sizes, recordings)
    return Baseline(terms, coefficients.reshape(len(terms), 2, table.shape[1]), levels, response)
