"""The first stage of the search: the scales and the terms, by least squares.

It takes the observations as exact, and forecasts each gap from its column's own past. The
likelihood then has a closed form, so this stage fits nothing. `refining` allows for noise and gaps.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dglasso_jax._support.arrays import (
    Array,
    Flag,
    Scalar,
    Square,
    Wide,
    diagonal,
    inverse,
    log_det,
    namespace,
)
from dglasso_jax._support.control import blank, choose, repeat, shared_trace, when
from dglasso_jax.estimation.objective import Point
from dglasso_jax.estimation.result import Fit, Status
from dglasso_jax.selection.pilot import Estimate
from dglasso_jax.selection.prior import Prior
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.quadratic import Quadratic, least_squares
from dglasso_jax.selection.record import Record, Scales, score
from dglasso_jax.selection.scales import propose_scales
from dglasso_jax.selection.support import propose_terms

# The penalty that keeps a variance from vanishing follows it down to this share of its first value.
LEAST_VARIANCE = 1e-3


class Trial(NamedTuple):
    """A record with its score, and with what the next move starts from."""

    record: Record
    score: Scalar
    estimate: Estimate
    quadratic: Quadratic
    inflation: Wide  # of the variance of each term's score


def light_penalty(problem: Problem, variances: Array, scales: Array) -> Float[Array, " Nx"]:
    """The penalty on the diagonal of `P`, which keeps `Q` from collapsing.

    It is worth about one observation, and more as the variables approach the rows in number.
    """
    xp = namespace(variances)
    n = len(variances)
    counts = problem.counted.sum(0, dtype=variances.dtype)
    if problem.task.model.H is None:
        own = xp.square(problem.surprises / scales[:, None]).sum(0) / xp.maximum(counts, 1)
        # A few rows can be fitted exactly by chance.
        own = xp.maximum(own, xp.square(problem.table.filled).mean(0) / xp.maximum(counts, 1) ** 2)
        variances = xp.where(own > 0, xp.maximum(variances, LEAST_VARIANCE * own), 1)
    return (2 + n * xp.minimum(n / counts.mean(), 1)) / 4 * variances


def diagonal_penalty(problem: Problem, variances: Array, scales: Array) -> Square:
    """The penalty on `P` before any tie is chosen."""
    xp, weights = namespace(variances), problem.weights_P
    light = light_penalty(problem, variances, scales) * diagonal(weights)
    if problem.task.model.H is None:
        light *= problem.counted.any(0)
    return xp.where(xp.isinf(weights), weights, 0) + xp.diag(light)


def given_scales(problem: Problem) -> Scales:
    """The caller's scales, or ones. They cost nothing."""
    y, scales = problem.task.series.y, problem.task.series.scales
    return Scales(
        namespace(problem.rows).ones_like(y[:, 0]) if scales is None else scales, 0 * problem.rows
    )


def first_record(problem: Problem, setup: Setup) -> Record:
    """Each variable on its own last value, and on the terms that are kept."""
    xp, zero = namespace(problem.rows), 0 * problem.rows
    support = (setup.candidates.own_last & xp.isfinite(problem.weights)) | (problem.weights == 0)
    prior = Prior.before_data(setup.candidates, problem.weights, problem.rows)
    return Record(support, prior, given_scales(problem), noise=zero, removed=zero)


def _exact_likelihood(
    problem: Problem, residuals: Array, scales: Array
) -> tuple[Scalar, Square, Square]:
    """The nll of exact observations with every tie free; the shocks' covariance; and `Q`."""
    xp, seen = namespace(scales), problem.counted
    counts = seen.sum(0, dtype=scales.dtype)
    shocks = xp.where(seen, residuals, 0)
    roots = xp.sqrt(xp.maximum(counts, 1))
    Pi = shocks.T @ shocks / roots / roots[:, None]
    Q = Pi + xp.diag(2 * light_penalty(problem, diagonal(Pi), scales) / problem.rows)
    logs = xp.log(diagonal(Q))
    deviance = counts @ (logs + math.log(2 * math.pi) + 1) + counts.mean() * (
        log_det(Q) - logs.sum()
    )
    return deviance / 2 + xp.log(scales) @ seen.sum(1, dtype=scales.dtype), Pi, Q


def by_least_squares(problem: Problem, setup: Setup, record: Record) -> Trial:
    """The best terms near those of `record`, at its scales."""
    xp, scales = namespace(problem.rows), record.scales.values
    quadratic, rows = least_squares(problem, setup, scales)
    found = propose_terms(problem, setup, quadratic, rows, record.support, record.prior)
    record = record._replace(support=found.support, prior=found.prior)
    shocks = rows.responses - rows.columns.times(found.coefficients)
    if problem.task.model.H is None:
        shocks, (nll, Pi, Q) = shocks * problem.counted, _exact_likelihood(problem, shocks, scales)
    else:  # least squares cannot see the states, so this only gives the second stage its shapes
        nll = xp.inf + problem.rows
        Pi, Q = [xp.eye(shocks.shape[1], dtype=scales.dtype)] * 2

    AB = setup.candidates.without_changes(found.coefficients, -1)
    point = Point(AB, inverse(Q), xp.zeros_like(problem.surprises[0]))
    history = xp.full(setup.plan.options.max_iter + 1, nll)
    fit = Fit(None, nll, history, np.int32(0), xp.zeros_like(nll), Status.converged)  # type: ignore[arg-type]
    estimate = Estimate(point, nll, shocks, Pi, fit)
    return Trial(record, score(record, nll, setup.candidates), estimate, quadratic, found.inflation)


def _scales_for(problem: Problem, setup: Setup, shocks: Array) -> tuple[Scales, Flag]:
    """The scales that `shocks` suggest, and whether they lower the score, with the terms held."""
    y = problem.task.series.y
    xp = namespace(shocks)
    seen = problem.counted & (y != xp.roll(y, 1, 0))  # a repeated value is no draw of any size
    plain = given_scales(problem)
    found, worthwhile = propose_scales(
        shocks / plain.values[:, None], seen, problem.table.positions
    )
    found = found._replace(values=plain.values * found.values)

    def score_at(scales: Scales) -> Scalar:
        nll = _exact_likelihood(problem, shocks / scales.values[:, None], scales.values)[0]
        return 2 * nll + scales.cost  # the rest of the score is the same either way

    if setup.robust is True:
        return found, np.True_
    better = when(worthwhile, lambda _: score_at(found) < score_at(plain), np.False_)
    return choose(better, found, plain), better


class Scaling(NamedTuple):
    best: Any  # a Trial, or None before the first
    record: Record  # to search from
    shocks: Array  # to take its scales from
    turns: Int[Array, ""]
    again: Flag


def first_stage(problem: Problem, setup: Setup, start: Record) -> Trial:
    """Choose the scales and then the terms. If there are scales, do both once more.

    Edges that were chosen without scales fit the largest shocks, and so hide them. The first scales
    therefore come from what each column's own past leaves.
    """
    if not setup.robust:
        return by_least_squares(problem, setup, start)

    @shared_trace
    def search(record: Record, shocks: Array) -> tuple[Trial, Flag]:
        scales, scaled = _scales_for(problem, setup, shocks)
        return by_least_squares(problem, setup, record._replace(scales=scales)), scaled

    if problem.task.model.H is not None:
        return search(start, problem.surprises)[0]

    def step(now: Scaling) -> Scaling:
        trial, scaled = search(now.record, now.shocks)
        is_first = now.turns == 0
        best = (
            trial
            if now.best is None
            else choose(is_first | (trial.score < now.best.score), trial, now.best)
        )
        shocks = trial.estimate.shocks * trial.record.scales.values[:, None]
        return Scaling(best, trial.record, shocks, now.turns + 1, scaled & is_first)

    nothing = blank(search, start, problem.surprises)
    first = Scaling(nothing and nothing[0], start, problem.surprises, np.int32(0), np.True_)
    return repeat(step, lambda now: now.again, first).best
