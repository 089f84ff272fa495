"""The moves that add a season, a step, a trend or a trials' response to the baseline.

Each proposes a plan, by a cheap test on every column's own past. Whether the plan is kept is for
the score to say, beside the arrows.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from dglasso_jax.analysis.preprocessing.baseline import Detrender, Plan
from dglasso_jax.analysis.preprocessing.clock import TREND, Period, Term
from dglasso_jax.analysis.preprocessing.regression import Regression, regress
from dglasso_jax.analysis.settings import Settings

Move = Callable[[Plan], Plan | None]

# A peak's period must fit this often into the table.
PEAK_CYCLES = 4
# A table has at most one wave for this many rows.
ROWS_PER_WAVE = 10
# A level needs this many rows on each side of its step.
LEAST_SUPPORT = 5


def _pruned(table: Detrender, plan: Plan, terms: list[Term]) -> Plan:
    """`plan` with those of `terms` that pay. A trend is allowed for in any case."""
    found = table.weigh(terms)
    while failed := [term for term in terms if found[term][1] <= 0 and term not in table.forced]:
        # Waves hardly bear on each other, but a step and a trend do, so those go one at a time.
        worst = [term for term in failed if term.period] or [
            min(failed, key=lambda term: found[term][1])
        ]
        found = table.weigh(terms := [term for term in terms if term not in worst])
    return table.completed(plan._replace(terms=terms), [found[term][0] for term in terms])


def _with_harmonics(
    table: Detrender, terms: list[Term], period: Period, drift: float
) -> list[Term]:
    """Only waves that, over the table, drift by `drift` cycles from all the others are added."""
    K, clock = len(table.z), table.clock
    old = [term.harmonic / clock.rows_in(term.period) for term in terms if term.period]
    waves = clock.harmonics(period, max(K // ROWS_PER_WAVE - len(old), 1))
    distances = (np.abs(wave.harmonic / clock.rows_in(period) - np.array(old)) for wave in waves)
    return terms + [
        wave for wave, far in zip(waves, distances, strict=True) if (far * K > drift).all()
    ]


def _best_cuts(table: Detrender, fit: Regression) -> set[int]:
    """Where a step would gain most, in one column and in all.

    This is the likelihood ratio of Tsay (1988), for autoregressions with no memory and with some.
    """
    subjects, white = table.subjects, fit.whitening
    left = np.repeat(subjects.lengths, subjects.lengths) - subjects.positions
    rows, cuts = np.arange(len(left)), set()
    allowed = (np.minimum(subjects.positions, left) >= LEAST_SUPPORT)[:, None] * table.varies

    def from_here_on(values: np.ndarray) -> np.ndarray:
        totals = np.vstack([np.cumsum(values[::-1], 0)[::-1], 0 * values[:1]])
        return totals[:-1] - totals[rows + left]

    weights = np.square(white.weights)
    later = from_here_on(weights)
    earlier = 1 - later / np.maximum(later[rows - subjects.positions], 1e-300)
    for slope, shocks in (
        (0, np.nan_to_num(fit.residuals) * white.weights),
        (white.slopes, white(fit.residuals)),
    ):
        along = slope * shocks * white.weights + (1 - slope) * from_here_on(shocks * white.weights)
        size = np.square(1 - slope) * later * earlier + slope * (2 - slope) * weights
        ratios = (
            allowed * np.square(along) / np.maximum(np.abs(size) * np.square(shocks).mean(0), 1e-12)
        )
        if ratios.max() > 2 * math.log(len(rows)):  # which naming the row alone would cost
            cuts |= {int(ratios.sum(1).argmax()), int(ratios.max(1).argmax())}
    return cuts


def _refined(fit: Regression, frequency: float) -> float:
    """The period near `1 / frequency` that fits best, by Gauss-Newton; whole if that is as good."""
    K, white = len(fit.residuals), fit.whitening
    times = 2 * np.pi * (np.arange(K) - K / 2)
    for _ in range(4):
        wave = np.column_stack([np.cos(frequency * times), np.sin(frequency * times), np.ones(K)])
        (a, b, _), _, left, _ = regress(fit.residuals, wave, white)
        slopes, left = white(times[:, None] * (wave[:, :1] * b - wave[:, 1:2] * a)), white(left)
        precisions = 1 / np.maximum(np.square(left).mean(0), 1e-20)
        information = max(np.square(slopes).sum(0) @ precisions, 1e-300)
        frequency += np.clip((slopes * left).sum(0) @ precisions / information, -0.5 / K, 0.5 / K)
    period = max(1 / max(frequency, 1 / K), 2)
    is_whole = information * (1 / round(period) - frequency) ** 2 < 3 * math.log(K) - 2 * math.log(
        period
    )
    return float(round(period) if is_whole else period)


def _peaks(table: Detrender, fit: Regression) -> set[float]:
    """The periods with most power in the residuals and in their shocks, if it is beyond chance."""
    K = len(table.z)
    if len(table.recordings.lengths) > 1 or K < 8 * PEAK_CYCLES:
        return set()
    size = 2 ** math.ceil(math.log2(2 * K))
    lowest, tops = math.ceil(PEAK_CYCLES * size / K), set()
    for view in (
        np.nan_to_num(fit.residuals) * fit.whitening.weights,
        fit.whitening(fit.residuals),
    ):
        power = np.square(np.abs(np.fft.rfft(view, size, axis=0)[lowest:]))
        gains = 2 * power / np.maximum(np.square(view).sum(0), 1e-12) - 2 * table.coefficient_price
        if (total := np.maximum(gains, 0).sum(1)).max() > 2 * math.log(K):
            tops.add(lowest + int(total.argmax()))
    return {_refined(fit, top / size) for top in tops}


def _longer(table: Detrender, plan: Plan, options: list[list[Term]]) -> Plan | None:
    """`plan` with the option that gains most, if any of its new terms pays."""

    def gain(terms: list[Term]) -> float:
        return sum(
            max(surplus, 0)
            for term, (_, surplus) in table.weigh(terms).items()
            if term in terms and term not in plan.terms
        )

    best = max((terms for terms in options if terms != plan.terms), key=gain, default=None)
    if best is None or not gain(best):
        return None
    longer = _pruned(table, plan, best)
    return longer if set(longer.terms) - set(plan.terms) else None


def _season(table: Detrender, period: Period, plan: Plan) -> Plan | None:
    is_new = all(term.period != period for term in plan.terms)
    return _longer(table, plan, [_with_harmonics(table, plan.terms, period, drift=0.25)] * is_new)


def _peak(table: Detrender, plan: Plan) -> Plan | None:
    """A peak right beside a wave shows only that the wave's size or phase drifts."""
    periods = sorted(_peaks(table, table.fit(plan.terms)))
    return _longer(
        table, plan, [_with_harmonics(table, plan.terms, each, drift=2) for each in periods]
    )


def _step(table: Detrender, plan: Plan) -> Plan | None:
    steps = [Term(None, first_row=row) for row in sorted(_best_cuts(table, table.fit(plan.terms)))]
    return _longer(table, plan, [[*plan.terms, step] for step in steps if step not in plan.terms])


def _trend(table: Detrender, plan: Plan) -> Plan | None:
    return _longer(table, plan, [[TREND, *plan.terms]] * (TREND not in plan.terms))


def _response(table: Detrender, plan: Plan) -> Plan | None:
    cost = 0.0 if plan.response else table.response_cost(table.fit(plan.terms).residuals)
    return plan._replace(response=cost) if cost else None


def first_plan(table: Detrender, settings: Settings) -> Plan:
    """What the caller has asked to remove, with the harmonics that pay."""
    terms = [TREND] * bool(settings.trend)
    for period in settings.season or []:
        terms = _with_harmonics(table, terms, period, drift=0.25)
    return _pruned(table, Plan([], np.zeros(0, bool)), terms)


def baseline_moves(table: Detrender, settings: Settings) -> list[Move]:
    moves: list[Move] = []
    if settings.season is None:
        moves += [
            functools.partial(_season, table, each) for each in table.clock.calendar_periods()
        ]
    others = {
        _response: settings.robust,
        _peak: settings.season is None,
        _step: settings.robust,
        _trend: settings.trend is None,
    }
    return moves + [functools.partial(move, table) for move, wanted in others.items() if wanted]
