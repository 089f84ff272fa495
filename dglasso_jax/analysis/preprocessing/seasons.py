"""Which seasons and trends the data show.

A wave or a trend is kept if an autoregression fits a column clearly better with it removed. A
persistent or oscillating system gains little, since its own past already explains it.
"""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax.analysis.preprocessing.clock import TREND, Clock, Period, Term
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.regression import Autoregression, regress

# The deviance that a term must save in one column, and what each further column adds to that.
# Near a unit root chance saves more than a chi-square does; these are about its 0.5% points there.
WAVE_GAIN, TREND_GAIN, PEAK_GAIN = (12.0, 3.0), (16.0, 4.5), (18.0, 4.0)
# Once one column shows a term, another needs only this.
FURTHER_GAIN = 6.0
NEIGHBOURS = 5  # on each side of a term, in cycles over the whole table
MAX_PEAKS, PEAK_CYCLES = 4, 4
# The deviance that rounding a period may cost: three standard errors.
WHOLE_LOSS = 9.0
# The response to a scheduled input is followed for at most this many rows.
MAX_RESPONSE = 24
# A table has at most one wave for this many rows.
ROWS_PER_WAVE = 10


class Wanted(NamedTuple):
    """What the caller asked for."""

    periods: list[Period] | None  # None if the data decide
    trend: bool | None

    @classmethod
    def of(cls, season: Any, trend: Any) -> "Wanted":
        if trend not in ("auto", "linear", None):
            raise ValueError(f"trend must be 'auto', 'linear' or None, not {trend!r}")
        trended = None if trend == "auto" else trend == "linear"
        if season is None or (isinstance(season, str) and season == "auto"):
            return cls(None if season else [], trended)
        periods = list(season) if isinstance(season, Sequence | np.ndarray) else [season]
        if not all(
            isinstance(period, Real) and 2 <= float(period) < math.inf for period in periods
        ):
            raise ValueError(
                "season must be 'auto', None, or one or more periods of at least 2 rows, not "
                f"{season!r}"
            )
        return cls(list(dict.fromkeys(map(float, periods))), trended)


def overlap_of(values: Values) -> float:
    """How many columns tell the same story, at most."""
    values = np.nan_to_num(values)
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-12)
    return max(np.linalg.eigvalsh(values.T @ values)[-1], 1)


def surplus(gains: Float[np.ndarray, " N"], needed: tuple[float, float], overlap: float) -> float:
    """How far one term's gains pass the test: in the best column, or in all together."""
    (first, further), n = needed, len(gains)
    together = (gains.sum() - further * n) / overlap + further
    return max(gains.max() - 2 * math.log(n), together) - first


class Evidence:
    """Standardised columns, with the subjects' means and the inputs' effects set aside."""

    def __init__(self, z: Values, inputs: Values, clock: Clock, recordings: Recordings) -> None:
        self.clock, self.recordings = clock, recordings
        self.known: dict[frozenset[Term], np.ndarray] = {}
        self.ratios: dict[frozenset[Term], np.ndarray] = {}
        self.yardstick = Autoregression(~np.isnan(z), recordings)
        reach = np.clip(recordings.usual_length // 16, self.yardstick.order, MAX_RESPONSE)
        lagged = recordings.lagged(inputs, range(reach + 1))
        self.z, self.held = self.centred(z), self.centred(lagged)
        self.overlap = overlap_of(np.diff(self.z, axis=0))

    def centred(self, values: Values) -> Values:
        return values - self.recordings.subject_means(values)[self.recordings.subjects]

    def residuals(self, terms: list[Term]) -> Values:
        basis = self.centred(self.clock.basis(terms).reshape(len(self.z), -1))
        X = np.column_stack([basis, self.held, np.ones(len(self.z))])
        return self.z - X @ regress(self.z, X)

    def deviance(self, terms: list[Term]) -> Float[np.ndarray, " N"]:
        if (key := frozenset(terms)) not in self.known:
            self.known[key] = self.yardstick.deviance(self.residuals(terms))
        return self.known[key]

    def excess(self, terms: list[Term], term: Term) -> Float[np.ndarray, " N"]:
        """How far the power around `term` exceeds the autoregression's, in what `terms` leave.

        A slow mode that columns share lies beyond a few own lags. It raises the neighbouring
        frequencies too, which a true season or trend does not.
        """
        if len(self.recordings.lengths) > 1:
            return np.ones(self.z.shape[1])
        if (key := frozenset(terms)) not in self.ratios:
            left = self.residuals(terms)
            power = np.abs(np.fft.rfft(np.nan_to_num(left), axis=0)) ** 2 / np.isfinite(left).sum(0)
            self.ratios[key] = power / self.yardstick.spectrum(left, len(left))
        ratios, (period, harmonic) = self.ratios[key], term
        centre = 0 if period is None else len(self.z) * harmonic / self.clock.rows_in(period)
        distances = np.abs(np.arange(len(ratios)) - centre)[1:]
        near = ratios[1:][(distances > 0.5) & (distances <= NEIGHBOURS)]
        return np.maximum(near.mean(0), 1) if len(near) else np.ones(self.z.shape[1])

    def gains(self, terms: list[Term], tested: list[Term]) -> Float[np.ndarray, "tested N"]:
        """The deviance that each of `tested` saves in each column, beside the rest of `terms`."""
        without = [self.deviance([other for other in terms if other != term]) for term in tested]
        spent = 2 * len(terms) / np.maximum(self.yardstick.freedom, 2 * len(terms) + 1)
        excess = np.array([self.excess(terms, term) for term in tested])
        return (np.array(without) - self.deviance(terms)) * (1 - spent) / excess

    def peak_surplus(self, terms: list[Term], period: float) -> float:
        """Linked columns share their slow swings, even where their changes hide that in noise."""
        wave = Term(period)
        gains = self.gains([*terms, wave], [wave])[0]
        if (first := surplus(gains, PEAK_GAIN, self.overlap)) <= 0:
            return first
        return min(first, surplus(gains, PEAK_GAIN, overlap_of(self.residuals([*terms, wave]))))

    def peaks(self, terms: list[Term]) -> list[float]:
        """The periods with most power: outright, and beside each column's autoregression."""
        left, K = self.residuals(terms), len(self.z)
        size = 2 ** math.ceil(math.log2(2 * K))
        series, lowest = np.nan_to_num(left), math.ceil(PEAK_CYCLES * size / K)
        power = np.abs(np.fft.rfft(series, size, axis=0)) ** 2
        outright = power / np.maximum(power.mean(0), 1e-12)
        relative = power / self.yardstick.spectrum(left, size)
        tops = {int(np.square(view[lowest:]).sum(1).argmax()) for view in (outright, relative)}
        return [_refined(series, (lowest + top) / size, 1 / size) for top in sorted(tops)]


def _refined(series: Values, frequency: float, spacing: float) -> float:
    """The period of most power near `frequency`."""
    rows = np.arange(len(series))

    def power(frequencies: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * np.outer(frequencies, rows)
        each = np.square(np.cos(angles) @ series) + np.square(np.sin(angles) @ series)
        return np.sqrt(np.square(each / np.maximum(np.square(series).sum(0), 1e-12)).sum(1))

    for width in (spacing / 2, spacing / 16):  # the top of a parabola through three points
        below, here, above = power(frequency + width * np.arange(-1, 2))
        shift = 0.5 * (above - below) / max(2 * here - below - above, 1e-12)
        frequency += width * np.clip(shift, -1, 1)
    return max(float(1 / frequency), 2)


def _simplest(evidence: Evidence, terms: list[Term], period: float) -> float:
    """A whole number of rows in place of `period`, if that fits as well beside `terms`."""
    whole = float(round(period))
    exact, rounded = (evidence.deviance([*terms, Term(each)]).sum() for each in (period, whole))
    return whole if rounded - exact < WHOLE_LOSS * evidence.overlap else period


def _shown(evidence: Evidence, terms: list[Term], forced: list[Term]) -> list[Term]:
    tested = [term for term in terms if term not in forced]
    if not tested:
        return terms
    failed = [
        term
        for term, gains in zip(tested, evidence.gains(terms, tested), strict=True)
        if surplus(gains, TREND_GAIN if term == TREND else WAVE_GAIN, evidence.overlap) <= 0
    ]
    return [term for term in terms if term not in failed]


def _with_peaks(evidence: Evidence, terms: list[Term], spare: int) -> list[Term]:
    """`terms`, and the harmonics of each spectral peak that pays for having been searched for."""
    for _ in range(MAX_PEAKS):
        # A peak right beside a wave shows only that the wave's size or phase drifts.
        periods = [p for p in evidence.peaks(terms) if _is_new(evidence, Term(p), terms, cycles=2)]
        surpluses = [evidence.peak_surplus(terms, period) for period in periods]
        if max(surpluses, default=0) < 2 * math.log(len(evidence.z)) or len(terms) >= spare:
            break
        period = _simplest(evidence, terms, periods[int(np.argmax(surpluses))])
        harmonics = [
            term
            for term in evidence.clock.harmonics(period, spare - len(terms))
            if _is_new(evidence, term, terms)
        ]
        terms = _shown(evidence, [*terms, *harmonics], [*terms, Term(period)])
    return terms


def _is_new(evidence: Evidence, wave: Term, terms: list[Term], cycles: float = 0.25) -> bool:
    """Whether, over the data, `wave` drifts by this many cycles from every wave in `terms`."""
    own, *others = (
        harmonic / evidence.clock.rows_in(period)
        for period, harmonic in [wave, *terms]
        if period is not None
    )
    return all(abs(own - other) * len(evidence.z) > cycles for other in others)


def find_terms(
    evidence: Evidence, wanted: Wanted
) -> tuple[list[Term], Bool[np.ndarray, "terms N"]]:
    """The trend and the waves to remove, and from which columns."""
    clock, (K, n) = evidence.clock, evidence.z.shape
    spare = max(K // ROWS_PER_WAVE, 1)
    periods = clock.calendar_periods() if wanted.periods is None else wanted.periods
    forced = [TREND] * bool(wanted.trend) + [Term(period) for period in wanted.periods or []]
    terms = [TREND] * (wanted.trend is not False)
    for period in periods:
        terms += [
            wave
            for wave in clock.harmonics(period, max(spare // len(periods), 1))
            if _is_new(evidence, wave, terms)
        ]
    terms = _shown(evidence, terms, forced)
    if wanted.periods is None and len(evidence.recordings.lengths) == 1 and K >= 8 * PEAK_CYCLES:
        # A strong wave can hide a trend, and a trend makes waves.
        trend = [TREND] * (wanted.trend is not False and TREND not in terms)
        known, terms = terms, _with_peaks(evidence, trend + terms, spare)
        terms = known if terms == trend + known else _shown(evidence, terms, forced)
    if not terms:
        return [], np.zeros((0, n), bool)
    gains = evidence.gains(terms, terms)
    shows = gains >= np.minimum(gains.max(1, keepdims=True), FURTHER_GAIN)
    shows |= np.array([term in forced for term in terms])[:, None]
    # A season is one shape, so a column that shows one of its harmonics keeps them all.
    alike = np.array([[one.period == other.period for other in terms] for one in terms])
    return terms, alike @ shows
