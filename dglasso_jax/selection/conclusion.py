"""From the best record to a `Selection`: its evidence, its ties, and the final DGLASSO fit."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from dglasso_jax._support.arrays import Array, Scalar, Square, Wide, diagonal, namespace, widened
from dglasso_jax._support.linalg import epsilon, outer, symmetrize
from dglasso_jax.estimation.result import Fit
from dglasso_jax.selection import prior
from dglasso_jax.selection.p_values import (
    Estimates,
    arrow_q_values,
    deviances,
    p_values,
    pooled_p_values,
    pooled_scores,
    q_values,
)
from dglasso_jax.selection.pilot import (
    Estimate,
    Request,
    columns_of,
    first_covariance,
    first_in_use,
    run_fit,
)
from dglasso_jax.selection.prior import Pairs, Support
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.record import score
from dglasso_jax.selection.result import Selection, ThresholdPath
from dglasso_jax.selection.search import Trial, diagonal_penalty
from dglasso_jax.selection.support import beside, within_slots
from dglasso_jax.selection.terms import Candidates
from dglasso_jax.selection.ties import tie_groups, tie_scores, weigh_ties
from dglasso_jax.ssm.model import replace, with_shapes

LEVELS = np.arange(1, 8.1, 0.5)


class Arrows(NamedTuple):
    """The evidence for each pair of a target and a source, which may be an input."""

    odds: Pairs  # the posterior log odds
    scores: Pairs
    p_values: Pairs
    best: Array  # the term with the most evidence
    shares: Wide  # each term's prior weight among those of its pair
    terms: Estimates


@functools.lru_cache(maxsize=16)
def _terms_by_source(candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """A row of terms for each source, and which of them are made from it."""
    involves = candidates.involves
    terms = np.argsort(~involves, axis=1, kind="stable")[:, : involves.sum(1).max()]
    return terms, np.take_along_axis(involves, terms, 1)


def _freedom(problem: Problem, support: Support) -> Scalar:
    return namespace(support).maximum(
        problem.rows - support.sum(dtype=problem.rows.dtype) / len(support), 2
    )


def _estimates(trial: Trial, found: Any) -> Estimates:
    errors = found.errors * namespace(found.errors).sqrt(trial.inflation)
    return Estimates(found.values / trial.quadratic.gain, errors / trial.quadratic.gain)


def weigh_arrows(problem: Problem, setup: Setup, trial: Trial) -> Arrows:
    candidates = setup.candidates
    xp = namespace(problem.rows)
    support, learnt, *_ = trial.record
    found = beside(trial.quadratic, support, setup)
    terms, made_from = _terms_by_source(candidates)
    factors = prior.evidence(learnt, deviances(found, problem.rows))
    odds, estimates = prior.term_odds(learnt, candidates), _estimates(trial, found)

    tried = xp.isfinite(odds)
    if setup.nonlinear == "auto":  # the scores are linear unless some nonlinear term was chosen
        tried &= ~candidates.is_nonlinear | (support & candidates.is_nonlinear).any()
    # A product is likely by itself, and any other term only if its pair is linked.
    own, link = prior.prices(learnt, candidates)
    weights = (
        xp.where(tried, xp.maximum(xp.exp(-0.5 * (own + link)), epsilon(odds) ** 2), 0)[:, terms]
        * made_from
    )
    weights /= xp.maximum(weights.sum(-1, keepdims=True), epsilon(odds) ** 2)
    t = estimates.scores[:, terms]
    freedom = _freedom(problem, support)
    best = xp.argmax(xp.square(t) + 2 * xp.log(weights), -1)
    place = (candidates.involves.cumsum(1) - 1)[candidates.terms.source, np.arange(odds.shape[1])]
    return Arrows(
        odds=prior.arrow_odds(learnt, factors, candidates),
        scores=pooled_scores(t, weights),
        p_values=pooled_p_values(p_values(t, freedom), weights),
        best=xp.asarray(terms)[np.arange(len(terms)), best],
        shares=weights[:, candidates.terms.source, place],
        terms=estimates,
    )


def by_source(support: Support, candidates: Candidates) -> Bool[Array, "Nx sources"]:
    terms, made_from = _terms_by_source(candidates)
    return (support[:, terms] & made_from).any(-1)


def _with_loadings_fixed(weights: Wide, support: Support, candidates: Candidates) -> Wide:
    """`weights` that keep the loadings of `support`, and forbid the others."""
    xp, loadings = namespace(weights), candidates.is_loading
    return xp.where(loadings & support, 0, xp.where(loadings, xp.inf, weights))


def at_false_discovery_rate(
    problem: Problem, candidates: Candidates, support: Support, arrows: Arrows
) -> Support:
    """`support` with just the pairs whose q-value is within the caller's rate."""
    xp = namespace(support)
    weights = problem.weights
    _, source, other, _ = candidates.terms
    weights = _with_loadings_fixed(weights, support, candidates)
    allowed, known = (by_source(M, candidates) for M in (xp.isfinite(weights), weights == 0))
    q = arrow_q_values(prior.chance_of(arrows.odds), allowed & ~known)
    wanted = allowed & (q <= problem.given.fdr)
    new = wanted & ~by_source(support, candidates)
    added = new[:, source] & (arrows.best[:, source] == np.arange(len(source)))
    return within_slots(
        (support | added) & wanted[:, source] & wanted[:, other], arrows.terms.scores, candidates
    )


def threshold_path(scores: Array, odds: Array, among: Array) -> ThresholdPath:
    """The score if just the edges above each level were kept, from their posterior log odds."""
    xp = namespace(scores)
    levels = xp.asarray(LEVELS, scores.dtype)
    kept = among & (scores > levels[:, None, None])
    # An edge that every level keeps would only swamp the others.
    values = xp.where(kept & ~kept[-1], -2 * odds, 0).sum((1, 2))
    return ThresholdPath(levels, values - values.min(), kept.sum((1, 2)), levels[xp.argmin(values)])


def adaptive_penalty(support: Bool[Array, "N M"], sizes: Array, weights: Array) -> Array:
    """The adaptive lasso (Zou, 2006) on `support`: a score of `z` shrinks by `1 / z^2` of it."""
    xp = namespace(sizes)
    return xp.where(weights == 0, 0, xp.where(support & (sizes > 0), weights / sizes, xp.inf))


def _final_request(
    problem: Problem,
    setup: Setup,
    trial: Trial,
    support: Support,
    values: Wide,
    ties: Array,
    scores: Square,
) -> Request:
    xp = namespace(values)
    task = problem.task
    candidates = setup.candidates
    point = trial.estimate.point
    roots, D = xp.sqrt(diagonal(point.P)), support.shape[1]
    sizes = (
        2 * scores * outer(roots, roots) / xp.sqrt(_freedom(problem, support))
    )  # each pair is in P twice
    light = diagonal_penalty(problem, diagonal(trial.estimate.Pi), trial.record.scales.values)
    lambda_P = xp.where(
        np.eye(len(roots), dtype=bool), light, adaptive_penalty(ties, sizes, problem.weights_P)
    )
    is_held = np.repeat(
        [setup.held.A, setup.held.B, False], np.diff([0, candidates.width, candidates.linear, D])
    )
    lambda_AB = adaptive_penalty(support, xp.abs(values), problem.weights)
    lambda_AB = xp.where(is_held, widened(task.lambda_AB, D), lambda_AB)
    # A cause could escape a penalty on its loadings by growing.
    lambda_AB = _with_loadings_fixed(lambda_AB, support, candidates)
    if task.init is not None:
        point = point._replace(AB=widened(task.init[0], D), P=task.init[1])
    return Request(
        start=point,
        lambda_AB=lambda_AB,
        lambda_P=symmetrize(task.lambda_P) if setup.held.P else lambda_P,
        scales=trial.record.scales.values,
        learn_R=np.full(len(point.R), setup.plan.options.learn_R and setup.noise == "present"),
    )


def _as_fit(problem: Problem, setup: Setup, estimate: Estimate, held: Array, final: bool) -> Fit:
    AB, P, R, _ = estimate.point
    width = setup.candidates.width
    fields = {"A": AB[:, :width], "P": P} | (
        {"B": AB[:, held[width:]]} if len(held) > width else {}
    )
    fields |= {"R": R} if setup.plan.options.learn_R else {}
    fields |= {"Sigma0": first_covariance(problem, setup, P, final)}
    model = with_shapes(problem.task.model, setup.candidates.lags, len(held) - width)
    return dataclasses.replace(estimate.fit, model=replace(model, **fields))


def _paths(
    setup: Setup, arrows: Arrows, scores_P: Square, odds_P: Square, groups: dict[str, Array]
) -> dict[str, Any]:
    """The threshold path of the arrows and of each group of ties, unless that graph is held."""
    xp = namespace(scores_P)
    n = setup.candidates.observed
    paths = {}
    if not setup.held.A:
        paths["A"] = threshold_path(
            arrows.scores[:n, :n], arrows.odds[:n, :n], ~np.eye(n, dtype=bool)
        )
    for name, group in () if setup.held.P else groups.items():
        paths[name] = threshold_path(scores_P, odds_P, xp.triu(group))
    return paths


def conclude(problem: Problem, setup: Setup, trial: Trial, rejected: Bool[Array, ""]) -> Selection:
    candidates = setup.candidates
    xp = namespace(problem.rows)
    fdr = problem.given.fdr
    record = trial.record
    n, width, weights_P = candidates.variables, candidates.width, problem.weights_P
    arrows = weigh_arrows(problem, setup, trial)
    support = record.support
    freedom = _freedom(problem, record.support)
    if fdr is not None:
        support = at_false_discovery_rate(problem, candidates, support, arrows)
    terms = candidates.without_changes(support)
    estimates = _estimates(trial, beside(trial.quadratic, terms, setup))

    scores_P = tie_scores(problem, setup, trial, freedom)
    groups = tie_groups(weights_P, by_source(support, candidates)[:, :n])
    ties, odds_P = weigh_ties(scores_P, freedom, weights_P, list(groups.values()))
    free, eye = xp.isfinite(ties.odds), np.eye(n, dtype=bool)
    chances_P = xp.where((weights_P == 0) | eye, 1, prior.chance_of(odds_P))
    if fdr is not None:
        ties = ties._replace(support=free & (q_values(chances_P, free) <= fdr))
    record = record._replace(support=support, ties=ties)

    request = _final_request(problem, setup, trial, terms, estimates.values, ties.support, scores_P)
    final = run_fit(problem, setup, request).estimate
    nonlinear = first_in_use(request.lambda_AB[:, candidates.linear :], candidates.slots)
    held = xp.concatenate([xp.arange(candidates.linear), candidates.linear + nonlinear])
    return Selection(
        fit=_as_fit(problem, setup, final, held, final=True),
        pilot=_as_fit(problem, setup, trial.estimate, held, final=False),
        lambda_A=request.lambda_AB[:, :width],
        lambda_B=request.lambda_AB[:, held[width:]],
        lambda_P=request.lambda_P,
        links=by_source(final.point.AB != 0, candidates)[:, :n],
        probabilities=prior.chance_of(arrows.odds[:, :n]),
        probabilities_B=prior.chance_of(arrows.odds[:, n:]),
        probabilities_P=chances_P,
        scores_A=arrows.scores[:, :n],
        scores_P=scores_P,
        p_values_A=arrows.p_values[:, :n],
        p_values_P=p_values(scores_P, freedom),
        lags_A=xp.asarray(candidates.terms.lag)[arrows.best[:, :n]],
        estimates=Estimates(*(M[:, held] for M in estimates)),
        shares=arrows.shares[:, held],
        freedom=freedom,
        criterion=score(record, final.nll, candidates),
        cutoff=0 * freedom,
        R_rejected=rejected,
        path=_paths(setup, arrows, scores_P, odds_P, groups),
        basis=problem.table.basis and candidates.basis_of(problem.table.basis, nonlinear),
        u=columns_of(problem, setup, held[width:]) * problem.given.divisors
        if candidates.nonlinear
        else None,
        scales=request.scales if setup.robust else None,
    )
