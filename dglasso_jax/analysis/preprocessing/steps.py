"""Steps in level, found one at a time."""

import numpy as np

from dglasso_jax.analysis.preprocessing.clock import Term
from dglasso_jax.analysis.preprocessing.evidence import Evidence
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values

MAX_STEPS = 12
# A level needs this many rows on each side of its step.
LEAST_SUPPORT = 5


def _likely_rows(residuals: Values, recordings: Recordings) -> set[int]:
    """Where a step would best explain the levels, or their changes: in one column, and in all.

    This is the likelihood ratio of Tsay (1988), for autoregressions with no memory and with some.
    """
    x, first = np.nan_to_num(residuals), np.diff(recordings.subjects, prepend=-1) != 0
    whole = Recordings(first, recordings.subjects)
    before, sizes = whole.positions, np.repeat(whole.lengths, whole.lengths)
    after, rows = (sizes - before)[:, None], set()
    allowed = (before >= LEAST_SUPPORT) & (after[:, 0] >= LEAST_SUPPORT)
    last = recordings.lagged(recordings.filled(residuals), range(1, 2))
    for slope in (0, (x * last).sum(0) / np.maximum(np.square(last).sum(0), 1e-12)):
        shocks = np.where(np.isnan(residuals), 0, x - slope * last)
        later = np.vstack([np.cumsum(shocks[::-1], 0)[::-1], 0 * shocks[:1]])
        tail = later[:-1] - later[np.arange(len(x)) + after[:, 0]]
        weight = np.square(1 - slope) * after * (before / sizes)[:, None] + slope * (2 - slope)
        ratios = np.square(slope * shocks + (1 - slope) * tail) / np.maximum(np.abs(weight), 1e-12)
        ratios *= allowed[:, None] / np.maximum(np.square(shocks).mean(0), 1e-12)
        if ratios.max() > 2 * np.log(len(x)):  # which naming the row alone would cost
            rows |= {int(ratios.sum(1).argmax()), int(ratios.max(1).argmax())}
    return rows


def with_steps(evidence: Evidence, terms: list[Term], forced: list[Term]) -> list[Term]:
    """`terms`, and each step that lowers the criterion. A step may make a trend needless."""
    for _ in range(MAX_STEPS):
        rows = _likely_rows(evidence.residuals(terms) * evidence.varies, evidence.recordings)
        steps = [step for row in sorted(rows) if (step := Term(None, first_row=row)) not in terms]
        base = [term for term in terms if term in forced or term != Term(None)]
        # A trend that was found first may only have stood in for the step.
        gains = [evidence.gains([*base, step], [step])[0] for step in steps]
        surpluses = [evidence.surplus(step, own) for step, own in zip(steps, gains, strict=True)]
        if max(surpluses, default=0) <= 0:
            break
        step = steps[int(np.argmax(surpluses))]
        longer = evidence.pruned([*terms, step], [*forced, step])
        if step not in evidence.pruned(longer, [term for term in longer if term != step]):
            break
        terms = longer
    return evidence.pruned(terms, [*forced, *(term for term in terms if term.first_row is None)])
