"""From the best record to a `Selection`: its evidence, its ties, and the final DGLASSO fit."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from dglasso_jax._support.arrays import Array, Square, Wide, diagonal, namespace, widened
from dglasso_jax._support.linalg import outer, symmetrize
from dglasso_jax.estimation.result import Fit
from dglasso_jax.selection import prior
from dglasso_jax.selection.evidence import (
    at_false_discovery_rate,
    by_source,
    degrees_of_freedom,
    term_estimates,
    weigh_arrows,
    with_loadings_fixed,
)
from dglasso_jax.selection.p_values import (
    Estimates,
    p_values,
    q_values,
)
from dglasso_jax.selection.paths import threshold_paths
from dglasso_jax.selection.pilot import (
    Estimate,
    Request,
    columns_of,
    first_covariance,
    first_in_use,
    run_fit,
)
from dglasso_jax.selection.prior import Support
from dglasso_jax.selection.problem import Problem, Setup
from dglasso_jax.selection.record import score
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.search import Trial, diagonal_penalty
from dglasso_jax.selection.support import beside
from dglasso_jax.selection.ties import tie_groups, tie_scores, weigh_ties
from dglasso_jax.ssm.model import replace, with_shapes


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
        2 * scores * outer(roots, roots) / xp.sqrt(degrees_of_freedom(problem, support))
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
    lambda_AB = with_loadings_fixed(lambda_AB, support, candidates)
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


def conclude(problem: Problem, setup: Setup, trial: Trial, rejected: Bool[Array, ""]) -> Selection:
    candidates = setup.candidates
    xp = namespace(problem.rows)
    fdr = problem.given.fdr
    record = trial.record
    n, width, weights_P = candidates.variables, candidates.width, problem.weights_P
    arrows = weigh_arrows(problem, setup, trial)
    support = record.support
    freedom = degrees_of_freedom(problem, record.support)
    if fdr is not None:
        support = at_false_discovery_rate(problem, candidates, support, arrows)
    terms = candidates.without_changes(support)
    estimates = term_estimates(trial, beside(trial.quadratic, terms, setup))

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
        path=threshold_paths(setup, arrows, scores_P, odds_P, groups),
        basis=problem.table.basis and candidates.basis_of(problem.table.basis, nonlinear),
        u=columns_of(problem, setup, held[width:]) * problem.given.divisors
        if candidates.nonlinear
        else None,
        scales=request.scales if setup.robust else None,
    )
