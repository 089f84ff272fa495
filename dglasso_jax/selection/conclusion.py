"""From the best record to a `Selection`: its evidence, its ties, and the final DGLASSO fit."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from dglasso_jax._support.arrays import Array, Scalar, Square, Wide, diagonal, namespace, widened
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
from dglasso_jax.selection.ties import ChosenTies, choose_ties
from dglasso_jax.ssm.model import replace, with_shapes


def adaptive_penalty(support: Bool[Array, "N M"], sizes: Array, weights: Array) -> Array:
    """The adaptive lasso (Zou, 2006) on `support`: a score of `z` shrinks by `1 / z^2` of it."""
    xp = namespace(sizes)
    return xp.where(weights == 0, 0, xp.where(support & (sizes > 0), weights / sizes, xp.inf))


def _penalty_on_terms(problem: Problem, setup: Setup, support: Support, values: Wide) -> Wide:
    xp, candidates, D = namespace(values), setup.candidates, support.shape[1]
    counts = np.diff([0, candidates.width, candidates.linear, D])
    is_held = np.repeat([setup.held.A, setup.held.B, False], counts)
    adaptive = adaptive_penalty(support, xp.abs(values), problem.weights)
    penalty = xp.where(is_held, widened(problem.task.lambda_AB, D), adaptive)
    # A cause could escape a penalty on its loadings by growing.
    return with_loadings_fixed(penalty, support, candidates)


def _penalty_on_ties(problem: Problem, trial: Trial, chosen: ChosenTies, freedom: Scalar) -> Square:
    xp, estimate = namespace(freedom), trial.estimate
    roots = xp.sqrt(diagonal(estimate.point.P))
    sizes = 2 * chosen.scores * outer(roots, roots) / xp.sqrt(freedom)  # each pair is in P twice
    adaptive = adaptive_penalty(chosen.ties.support, sizes, problem.weights_P)
    light = diagonal_penalty(problem, diagonal(estimate.Pi), trial.record.scales.values)
    return xp.where(np.eye(len(roots), dtype=bool), light, adaptive)


def _final_request(
    problem: Problem, setup: Setup, trial: Trial, support: Support, values: Wide, ties: ChosenTies
) -> Request:
    task, point = problem.task, trial.estimate.point
    if task.init is not None:
        point = point._replace(AB=widened(task.init[0], support.shape[1]), P=task.init[1])
    lambda_P = _penalty_on_ties(problem, trial, ties, degrees_of_freedom(problem, support))
    return Request(
        start=point,
        lambda_AB=_penalty_on_terms(problem, setup, support, values),
        lambda_P=symmetrize(task.lambda_P) if setup.held.P else lambda_P,
        scales=trial.record.scales.values,
        learn_R=np.full(len(point.R), setup.plan.options.learn_R and setup.noise == "present"),
    )


def _as_fit(problem: Problem, setup: Setup, estimate: Estimate, held: Array, final: bool) -> Fit:
    point, width = estimate.point, setup.candidates.width
    Sigma0 = first_covariance(problem, setup, point.P, final)
    fields = {"A": point.AB[:, :width], "P": point.P, "Sigma0": Sigma0}
    if len(held) > width:
        fields["B"] = point.AB[:, held[width:]]
    if setup.plan.options.learn_R:
        fields["R"] = point.R
    model = with_shapes(problem.task.model, setup.candidates.lags, len(held) - width)
    return dataclasses.replace(estimate.fit, model=replace(model, **fields))


def conclude(problem: Problem, setup: Setup, trial: Trial, rejected: Bool[Array, ""]) -> Selection:
    xp, candidates = namespace(problem.rows), setup.candidates
    n, width = candidates.variables, candidates.width
    support = trial.record.support
    freedom = degrees_of_freedom(problem, support)
    arrows = weigh_arrows(problem, setup, trial)
    if problem.given.fdr is not None:
        support = at_false_discovery_rate(problem, candidates, support, arrows)
    chosen = choose_ties(problem, setup, trial, by_source(support, candidates)[:, :n], freedom)
    record = trial.record._replace(support=support, ties=chosen.ties)

    terms = candidates.without_changes(support)
    estimates = term_estimates(trial, beside(trial.quadratic, terms, setup))
    request = _final_request(problem, setup, trial, terms, estimates.values, chosen)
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
        probabilities_P=chosen.probabilities,
        scores_A=arrows.scores[:, :n],
        scores_P=chosen.scores,
        p_values_A=arrows.p_values[:, :n],
        p_values_P=p_values(chosen.scores, freedom),
        lags_A=xp.asarray(candidates.terms.lag)[arrows.best[:, :n]],
        estimates=Estimates(*(M[:, held] for M in estimates)),
        shares=arrows.shares[:, held],
        freedom=freedom,
        criterion=score(record, final.nll, candidates),
        cutoff=0 * freedom,
        R_rejected=rejected,
        path=threshold_paths(setup, arrows, chosen),
        basis=problem.table.basis and candidates.basis_of(problem.table.basis, nonlinear),
        u=columns_of(problem, setup, held[width:]) * problem.given.divisors
        if candidates.nonlinear
        else None,
        scales=request.scales if setup.robust else None,
    )
