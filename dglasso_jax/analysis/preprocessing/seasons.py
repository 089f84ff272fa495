"""The waves of a season: those of the calendar or the caller, and the peaks of the spectrum."""

import math

import numpy as np

from dglasso_jax.analysis.preprocessing.clock import Period, Term
from dglasso_jax.analysis.preprocessing.evidence import Evidence, largest_eigenvalue
from dglasso_jax.analysis.preprocessing.recordings import Values

MAX_PEAKS, PEAK_CYCLES = 4, 4
# A table has at most one wave for this many rows.
ROWS_PER_WAVE = 10


def _room(evidence: Evidence) -> int:
    return max(len(evidence.z) // ROWS_PER_WAVE, 1)


def _is_new(evidence: Evidence, wave: Term, terms: list[Term], cycles: float = 0.25) -> bool:
    """Whether, over the data, `wave` drifts by this many cycles from every wave in `terms`."""
    own, *others = (
        term.harmonic / evidence.clock.rows_in(term.period)
        for term in [wave, *terms]
        if term.period is not None
    )
    return all(abs(own - other) * len(evidence.z) > cycles for other in others)


def with_harmonics(evidence: Evidence, terms: list[Term], periods: list[Period]) -> list[Term]:
    for period in periods:
        waves = evidence.clock.harmonics(period, max(_room(evidence) // len(periods), 1))
        terms = terms + [wave for wave in waves if _is_new(evidence, wave, terms)]
    return terms


def _peaks(evidence: Evidence, terms: list[Term]) -> list[float]:
    """The periods with most power: outright, and beside each column's autoregression."""
    residuals, K = evidence.residuals(terms), len(evidence.z)
    size = 2 ** math.ceil(math.log2(2 * K))
    series, lowest = np.nan_to_num(residuals), math.ceil(PEAK_CYCLES * size / K)
    power = np.abs(np.fft.rfft(series, size, axis=0)) ** 2
    outright = power / np.maximum(power.mean(0), 1e-12)
    relative = power / evidence.autoregression.spectrum(residuals, size)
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


def _frequency_price(evidence: Evidence) -> float:
    """BIC's, since the information on a frequency grows as `K^3` (Djuric, 1998)."""
    return 3 * math.log(len(evidence.z))


def _peak_surplus(evidence: Evidence, terms: list[Term], period: float) -> float:
    """Linked columns share their slow swings, even where their changes hide that in noise."""
    wave = Term(period)
    gains = evidence.gains([*terms, wave], [wave])[0]
    eigenvalue = max(evidence.eigenvalue, largest_eigenvalue(evidence.residuals([*terms, wave])))
    return evidence.surplus(wave, gains, eigenvalue) - _frequency_price(evidence)


def _simplest(evidence: Evidence, terms: list[Term], period: float) -> float:
    """A whole number of rows in place of `period`, if the criterion prefers naming that."""
    whole = float(round(period))
    exact, rounded = (evidence.deviance([*terms, Term(each)]).sum() for each in (period, whole))
    saved = _frequency_price(evidence) - 2 * math.log(whole)
    return whole if rounded - exact < saved * evidence.eigenvalue else period


def with_peaks(evidence: Evidence, terms: list[Term]) -> list[Term]:
    """`terms`, and the harmonics of each spectral peak that pays for having been searched for."""
    if len(evidence.recordings.lengths) > 1 or len(evidence.z) < 8 * PEAK_CYCLES:
        return terms
    for _ in range(MAX_PEAKS):
        # A peak right beside a wave shows only that the wave's size or phase drifts.
        periods = [
            p for p in _peaks(evidence, terms) if _is_new(evidence, Term(p), terms, cycles=2)
        ]
        surpluses = [_peak_surplus(evidence, terms, period) for period in periods]
        if max(surpluses, default=0) <= 0 or len(terms) >= _room(evidence):
            break
        period = _simplest(evidence, terms, periods[int(np.argmax(surpluses))])
        waves = evidence.clock.harmonics(period, _room(evidence) - len(terms))
        waves = [wave for wave in waves if _is_new(evidence, wave, terms)]
        terms = evidence.pruned([*terms, *waves], [*terms, Term(period)])
    return terms
