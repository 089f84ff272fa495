"""From the last round to a `Selection`: the ties, the final fit, and the evidence for each pair."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.linalg import (
    Scalar,
    Square,
    Wide,
    diagonal,
    epsilon,
    identity_like,
    outer,
    symmetrize,
    widen,
)
from dglasso_jax.estimation.result import Fit
from dglasso_jax.selection.noise import Verdict, criterion_of
from dglasso_jax.selection.p_values import Estimates, p_values, pooled_p_values, pooled_scores
from dglasso_jax.selection.pilot import Pilot, first_in_use
from dglasso_jax.selection.problem import Problem, Request, Setup
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.rounds import Round, adaptive_penalty
from dglasso_jax.selection.search import term_prices
from dglasso_jax.selection.terms import Candidates, Terms
from dglasso_jax.selection.ties import choose_ties, tie_scores
from dglasso_jax.ssm.model import replace, with_coefficients, with_shapes

# The default Sigma0 of `fit` is kept for a state whose mean square is within this factor of one.
ORDINARY_SIZE = 100.0


def _freedom(problem: Problem, done: Round) -> Scalar:
    support = done.choice.support
    return jnp.maximum(
        problem.sample_size - support.sum(dtype=problem.rows.dtype) / len(support), 2
    )


@compiled_quickly("setup")
def plan_final_fit(
    problem: Problem, done: Round, setup: Setup
) -> tuple[Problem, Request, tuple[Square, dict]]:
    """Choose the ties. Returns the final fit to run, and their scores and paths."""
    (pilot, request, choice, *_), candidates, task = done, setup.candidates, problem.task
    (held_A, held_B, held_P), weights, freedom = (
        setup.held,
        problem.weights_P,
        _freedom(problem, done),
    )
    links = (choice.support[:, None] & candidates.involves).any(2)
    share = outer(choice.visible, choice.visible) * problem.coincidence[:, 0]
    share, kernels = jnp.clip(share, epsilon(share), 1), setup.plan.layout.kernels
    scores = tie_scores(
        pilot.Pi, pilot.shocks, freedom, share / problem.dispersion_P, weights, kernels
    )
    ties = choose_ties(scores, freedom, weights, links | links.T)

    roots = jnp.sqrt(diagonal(pilot.point.P))
    sizes = 2 * scores * outer(roots, roots) / jnp.sqrt(freedom)  # each pair is in P twice
    tuned = adaptive_penalty(ties.support, sizes, weights)
    tuned = jnp.where(identity_like(sizes), request.lambda_P, tuned)
    D = request.lambda_AB.shape[1]
    is_held = np.repeat(
        [held_A, held_B, False], np.diff([0, candidates.width, candidates.linear, D])
    )
    final = request._replace(
        start=pilot.point,
        lambda_AB=jnp.where(is_held, widen(task.lambda_AB, D), request.lambda_AB),
        lambda_P=symmetrize(task.lambda_P) if held_P else tuned,
        learn_R=request.learn_R & (not setup.unknown_noise),  # the trial has settled it
        tol=problem.tol,
        max_iter=jnp.int32(setup.plan.options.max_iter),
    )
    if setup.default_prior:  # so that `fit` gives the same answer at the chosen penalties
        squares = diagonal(task.model.Sigma0)
        ordinary = (squares < ORDINARY_SIZE) & (squares > 1 / ORDINARY_SIZE)
        model = replace(task.model, Sigma0=jnp.diag(jnp.where(ordinary, 1, squares)))
        problem = problem._replace(task=task._replace(model=model))
    paths = ({} if held_A else {"A": choice.thresholds}) | ({} if held_P else ties.paths)
    return problem, final, (scores, paths)


def _terms_of_pairs(candidates: Candidates) -> np.ndarray:
    """For each variable, the terms that are made from it. All have equally many."""
    return np.nonzero(candidates.involves)[1].reshape(candidates.variables, -1)


def _prior_weights(problem: Problem, done: Round, setup: Setup) -> Float[Array, "Nx Nx T"]:
    """For each pair, the chance that its edge is each of its terms, if it has one."""
    candidates, support = setup.candidates, done.choice.support
    prices = term_prices(problem, support, candidates)
    tried = jnp.isfinite(problem.weights)
    if setup.nonlinear == "auto":  # the evidence is linear unless some nonlinear term was chosen
        is_linear = np.arange(support.shape[1]) < candidates.linear
        tried &= is_linear | (support & ~is_linear).any()
    prices, tried = (M[:, _terms_of_pairs(candidates)] for M in (prices, tried))
    weights = jax.nn.softmax(-0.5 * prices, where=tried)
    return jnp.where(tried, jnp.maximum(weights, epsilon(weights) ** 2), 0)


def _as_fit(pilot: Pilot, held: Any, candidates: Candidates) -> Fit:
    model = with_shapes(pilot.fit.model, candidates.lags, len(held) - candidates.width)
    return dataclasses.replace(pilot.fit, model=with_coefficients(model, pilot.point.AB[:, held]))


@compiled_quickly("setup")
def conclude(
    problem: Problem,
    verdict: Verdict,
    final: tuple[Request, Pilot],
    ties: tuple[Square, dict],
    setup: Setup,
) -> Selection:
    done, candidates, (request, fitted) = verdict.winner, setup.candidates, final
    choice, freedom, width = done.choice, _freedom(problem, done), candidates.width
    terms, weights = _terms_of_pairs(candidates), _prior_weights(problem, done, setup)
    scores = choice.estimates.scores[:, terms]
    best = jnp.argmax(jnp.square(scores) + 2 * jnp.log(weights), -1)
    shares: Wide = jnp.zeros_like(problem.weights).at[:, terms].max(weights)

    nonlinear = first_in_use(request.lambda_AB[:, candidates.linear :], candidates.slots)
    held = jnp.concatenate([jnp.arange(candidates.linear), candidates.linear + nonlinear])
    basis = problem.basis and problem.basis._replace(
        terms=Terms(*(M[nonlinear] for M in problem.basis.terms)),
        linear_parts=problem.basis.linear_parts[:, nonlinear],
    )
    return Selection(
        fit=_as_fit(fitted, held, candidates),
        lambda_A=request.lambda_AB[:, :width],
        lambda_B=request.lambda_AB[:, held[width:]],
        lambda_P=request.lambda_P,
        links=((fitted.point.AB != 0)[:, None] & candidates.involves).any(2),
        scores_A=pooled_scores(scores, weights),
        scores_P=ties[0],
        p_values_A=pooled_p_values(p_values(scores, freedom), weights),
        p_values_P=p_values(ties[0], freedom),
        lags_A=jnp.asarray(candidates.terms.lag[terms])[np.arange(len(terms)), best],
        estimates=Estimates(*(M[:, held] for M in choice.estimates)),
        shares=shares[:, held],
        freedom=freedom,
        cutoff=choice.cutoff,
        criterion=criterion_of(problem, done, setup),
        R_rejected=jnp.asarray(verdict.rejected),
        pilot=_as_fit(done.pilot, held, candidates),
        path=ties[1],
        basis=basis,
        u=problem.columns[:, held[width:]] if candidates.nonlinear else None,
        scales=request.scales if setup.robust else None,
    )
