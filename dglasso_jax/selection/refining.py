"""The second stage of the search, for noise and gaps: pilot fits and new terms take turns.

Every record is scored by a pilot in which all ties are free, and is kept only if its score is the
lowest so far. One loop serves the gaps and then the noise, so that a trace holds one fit for both.
"""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from dglasso_jax._support.arrays import Array, Flag, diagonal, inverse, namespace, widened
from dglasso_jax._support.control import choose, repeat, when
from dglasso_jax.estimation.objective import Point
from dglasso_jax.selection import noise
from dglasso_jax.selection.functions import Form
from dglasso_jax.selection.pilot import Pilot, Request, first_point, run_fit
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.quadratic import around
from dglasso_jax.selection.record import Record, score
from dglasso_jax.selection.search import Trial, diagonal_penalty
from dglasso_jax.selection.support import propose_terms

MAX_FITS = 5
# A new search tells nothing new if under this share of the terms changed.
NEGLIGIBLE = 0.05
# The iterations of a pilot that is scored, and of one that only proposes terms.
ITERATIONS, ROUGH_ITERATIONS = 30, 8


class Purpose(enum.IntEnum):
    """What a pilot is for.

    Noise blurs the time of a shock, so a free tie can take the place of an arrow's first lag. Where
    that may have happened, the terms under noise are first proposed by a pilot with no ties. So are
    those beside hidden causes, whose place free ties would take.
    """

    keep = 0  # keep its record if the score falls
    test_noise = 1  # go on to an untied pilot if the score falls
    untied = 2  # only propose terms


class Move(NamedTuple):
    record: Record
    start: Point
    purpose: Int[Any, ""]


class State(NamedTuple):
    best: Trial
    move: Move
    fits: Int[Array, ""]  # since the noise was last changed
    again: Flag
    noise_untried: Flag
    rejected: Flag  # noise fitted better, but swallowed the signal


def _fit(problem: Problem, setup: Setup, move: Move, exact: Point) -> Pilot:
    xp, record = namespace(problem.rows), move.record
    untied = move.purpose == Purpose.untied
    allowed = ~untied | (problem.weights_P == 0) | np.eye(len(exact.P), dtype=bool)
    light = diagonal_penalty(problem, diagonal(inverse(exact.P)), record.scales.values)
    request = Request(
        start=move.start,
        lambda_AB=xp.where(record.support, 0, xp.full_like(problem.weights, xp.inf)),
        lambda_P=xp.where(allowed, light, xp.inf),
        scales=record.scales.values,
        learn_R=(record.noise > 0) & noise.is_unknown(problem),
    )
    return run_fit(problem, setup, request, xp.where(untied, ROUGH_ITERATIONS, ITERATIONS))


def _examine(problem: Problem, setup: Setup, trial: Trial, pilot: Pilot) -> tuple[Trial, Record]:
    """`trial` with the quadratic around its pilot, and the record that this proposes."""
    record = trial.record
    quadratic, rows = around(problem, setup, pilot, record.scales.values)
    found = propose_terms(problem, setup, quadratic, rows, record.support, record.prior)
    proposed = record._replace(support=found.support, prior=found.prior)
    return trial._replace(quadratic=quadratic, inflation=found.inflation), proposed


def _with_noise(
    problem: Problem, setup: Setup, record: Record, start: Point, purpose: Purpose
) -> Move:
    if setup.noise == "unknown":
        first = noise.first_variances(problem, start.P)
        start = start._replace(R=namespace(first).where(noise.is_unknown(problem), first, start.R))
    record = noise.with_noise(problem, setup, record)
    return Move(record, start, noise.may_be_late(problem, setup, record) * np.int32(purpose))


def _is_disbelieved(problem: Problem, setup: Setup, trial: Trial, exact: Point) -> Flag:
    if setup.noise != "unknown" or problem.task.model.H is not None:
        return np.False_
    return (trial.record.noise > 0) & noise.swallows_the_signal(trial.estimate.point.P, exact.P)


def _is_unsettled(setup: Setup, now: State, proposed: Record) -> Flag:
    """Whether `proposed` is worth a pilot. In the first search under noise, any change is."""
    record = now.move.record
    changes = (proposed.support != record.support).sum()
    new_noise = (now.fits == 0) & ((record.noise > 0) | (setup.noise == "present"))
    return (changes > NEGLIGIBLE * record.support.sum() * ~new_noise) & (now.fits < MAX_FITS)


def _from_own_past(problem: Problem, move: Move) -> Move:
    """A start that cannot overflow over a long gap, as one from least squares can."""
    xp, start = namespace(problem.rows), move.start
    AB = widened(xp.diag(problem.table.persistence), start.AB.shape[1])
    return move._replace(start=start._replace(AB=AB))


def _step(problem: Problem, setup: Setup, exact: Point, now: State) -> State:
    """Fit the move and keep it if the score falls. Then choose the next: new terms, or noise."""
    record, purpose = now.move.record, now.move.purpose
    pilot = _fit(problem, setup, now.move, exact)
    total = score(record, pilot.estimate.nll, setup.candidates)
    trial = now.best._replace(record=record, score=total, estimate=pilot.estimate)

    untied = purpose == Purpose.untied
    falls = ~untied & (total < now.best.score)
    disbelieved = _is_disbelieved(problem, setup, trial, exact)
    kept = falls & ~disbelieved & (purpose == Purpose.keep)
    passed = falls & ~disbelieved & (purpose == Purpose.test_noise)
    inexact = (record.noise > 0) | _always_inexact(problem, setup)
    trial, proposed = when(
        (kept & inexact) | untied, lambda _: _examine(problem, setup, trial, pilot), (trial, record)
    )
    best = choose(kept, trial, now.best)

    overflowed = (now.fits == 0) & ~namespace(total).isfinite(total)
    goes_on = overflowed | passed | untied | (kept & _is_unsettled(setup, now, proposed))
    onward = Move(proposed, pilot.estimate.point, passed * np.int32(Purpose.untied))
    onward = choose(overflowed, _from_own_past(problem, now.move), onward)
    noisy = _with_noise(problem, setup, best.record, best.estimate.point, Purpose.test_noise)
    return State(
        best,
        move=choose(goes_on, onward, noisy),
        fits=(now.fits + 1) * goes_on,
        again=goes_on | now.noise_untried,
        noise_untried=goes_on & now.noise_untried,
        rejected=now.rejected | (falls & disbelieved),
    )


def _always_inexact(problem: Problem, setup: Setup) -> bool:
    return setup.plan.layout.gaps or setup.noise == "present" or problem.task.model.H is not None


def _as_lags(record: Record, setup: Setup) -> Record:
    """`record` with each change as its two lags, which is how a fit holds it."""
    candidates, xp = setup.candidates, namespace(record.support)
    variances = xp.where(candidates.terms.form == Form.change, xp.inf, record.prior.variances)
    support = candidates.without_changes(record.support)
    return record._replace(support=support, prior=record.prior._replace(variances=variances))


def _first_point(problem: Problem, setup: Setup, exact: Point) -> Point:
    task, xp = problem.task, namespace(problem.rows)
    if task.model.H is None and task.init is None and task.model.R.ndim == 1:
        return exact._replace(
            R=problem.given.known_noise if setup.noise == "unknown" else task.model.R
        )
    start = jax.tree.map(xp.asarray, first_point(task, setup.plan))
    return start._replace(
        AB=widened(start.AB, exact.AB.shape[1]), R=start.R * (setup.noise != "unknown")
    )


def second_stage(
    problem: Problem, setup: Setup, first: Trial, suspected: Flag
) -> tuple[Trial, Flag]:
    """The best trial, and whether a learnt noise was rejected. Noise is tried if `suspected`."""
    inexact = _always_inexact(problem, setup)
    if setup.noise == "none" and not inexact:
        return first, np.False_
    record = _as_lags(first.record, setup)
    exact = _first_point(problem, setup, first.estimate.point)
    move = Move(record, exact, np.int32(Purpose.keep))
    if setup.noise == "present" or problem.task.model.H is not None:
        move = _with_noise(problem, setup, record, exact, Purpose.untied)
    elif setup.candidates.hidden:
        move = move._replace(purpose=np.int32(Purpose.untied))

    # A pilot's nll counts the first rows too, so it is compared only with another's.
    unscored = first._replace(score=first.score + np.inf)
    start = State(unscored, move, np.int32(0), suspected | inexact, suspected, np.False_)
    end = repeat(lambda now: _step(problem, setup, exact, now), lambda now: now.again, start)
    noisy = end.best.record.noise > 0
    return choose(noisy | inexact, end.best, first), end.rejected & ~noisy
