"""What stays fixed during a selection, and the first fit to run."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.linalg import (
    Scalar,
    Square,
    Wide,
    diagonal,
    identity_like,
    outer,
    symmetrize,
    widen,
)
from dglasso_jax.estimation import start
from dglasso_jax.estimation.fitting import set_up
from dglasso_jax.estimation.objective import Plan, Point
from dglasso_jax.estimation.task import Task
from dglasso_jax.selection.criterion import Family, families
from dglasso_jax.selection.terms import Basis, Candidates, lagged, nonlinear_columns
from dglasso_jax.ssm.model import replace
from dglasso_jax.ssm.series import positions

Switch = bool | Literal["auto"]

# For a pilot, the error in twice the nll need only be small beside the price of an edge.
DEVIANCE_ERROR = 1e-2
PILOT_ITERATIONS = 30


@dataclasses.dataclass(frozen=True)
class Setup:
    """The static part of a selection."""

    plan: Plan
    candidates: Candidates
    held: tuple[bool, bool, bool]  # whether the penalty on A, on B and on P is given
    unknown_noise: bool
    default_prior: bool  # Sigma0 was not given
    nonlinear: Switch
    robust: Switch

    @property
    def mostly_kernels(self) -> bool:
        return self.plan.mostly_kernels


class Problem(NamedTuple):
    """A weight multiplies a term's price: 0 keeps the term and `inf` forbids it."""

    task: Task
    columns: Float[Array, "K D"]  # every candidate, made from the observed past
    basis: Basis | None
    weights: Wide
    weights_P: Square
    shrinkage: Wide
    dispersion: Wide
    dispersion_P: Square
    variances: Float[Array, " Nx"]  # that each state's own last value leaves
    R_range: tuple[Array, Array] | None
    coincidence: Float[Array, "Nx lags+1 Nx"]
    rows: Scalar
    later_rows: Bool[Array, " K"]  # that count and are not the first of a recording
    tol: Scalar

    @property
    def sample_size(self) -> Scalar:
        return jnp.maximum(self.later_rows.sum(dtype=self.rows.dtype), 1)


class Request(NamedTuple):
    """One fit to run. Its matrices have a column for every candidate."""

    start: Point
    lambda_AB: Wide
    lambda_P: Square
    scales: Float[Array, " K"] | None
    learn_R: Bool[Array, ""]
    tol: Scalar
    max_iter: Int[Array, ""]


def coincidence(y: Float[Array, "K N"], rows: Scalar, lags: int) -> Float[Array, "N lags+1 N"]:
    """How much more often i is seen a lag after j is than if their gaps were independent.

    When a logger fails, all columns are lost at once, and a pair loses those rows only once.
    """
    seen = (~jnp.isnan(y)).astype(y.dtype)
    counts, past = jnp.maximum(seen.sum(0), 1), lagged(seen, jnp.arange(len(y)), lags)
    together = (seen.T @ jnp.hstack([seen, past])).reshape(len(counts), lags + 1, -1)
    return together * rows / outer(counts, counts)[:, None]


def diagonal_penalty(problem: Problem, variances: Float[Array, " Nx"]) -> Square:
    """The penalty on `P` before any tie is chosen, which keeps `Q` from collapsing.

    It is worth about one observation, and more as the variables approach the rows in number.
    """
    task, n = problem.task, len(variances)
    counts = (~jnp.isnan(task.series.y)).sum(0, dtype=variances.dtype)
    observed = counts > 0 if task.model.H is None else True
    light = (2 + n * jnp.minimum(n / counts.mean(), 1)) / 4 * variances * observed
    forbidden = jnp.where(jnp.isinf(problem.weights_P), jnp.inf, 0)
    return forbidden + jnp.diag(light * diagonal(problem.weights_P))


def without_ties(problem: Problem, lambda_P: Square) -> Square:
    """`lambda_P` for a first fit with noise: it forbids every tie that the caller does not keep.

    Noise blurs the time of a shock, so a free tie would take the place of an arrow's first lag. The
    search would then put that arrow a lag late, and the tie would hold it there.
    """
    allowed = (problem.weights_P == 0) | (identity_like(lambda_P) > 0)
    return jnp.where(allowed, lambda_P, jnp.inf)


def _first_penalties(weights: Wide, candidates: Candidates) -> Wide:
    """Those that leave only each variable's own last value, and the terms that are kept."""
    free = ((families(candidates) == Family.own_last) & jnp.isfinite(weights)) | (weights == 0)
    return jnp.where(free, 0, jnp.full_like(weights, np.inf))


def _as_weights(penalty: Array, held: Any) -> Array:
    """Of a penalty that is held, only the forbidden entries bear on the search."""
    return jnp.where(held & jnp.isfinite(penalty), 1, penalty)


def _term_weights(task: Task, setup: Setup) -> Wide:
    """A nonlinear term has the weight of its sources' linear terms, but is never kept for them."""
    candidates, (held_A, held_B, _) = setup.candidates, setup.held
    of_A, of_B = jnp.split(task.lambda_AB, [candidates.width], axis=1)
    of_A, of_B = _as_weights(of_A, held_A), jnp.where(of_B == 0, 0, _as_weights(of_B, held_B))
    _, source, other, lag = (M[candidates.linear :] for M in candidates.terms)
    first, free = (lag - 1) * candidates.variables, jnp.where(of_A == 0, 1, of_A)
    return jnp.hstack([of_A, of_B, jnp.maximum(free[:, first + source], free[:, first + other])])


def _columns(task: Task, candidates: Candidates) -> tuple[Float[Array, "K D"], Basis | None]:
    (y, u, starts, _), basis = task.series, None
    places = positions(starts, len(y))
    states = (
        jnp.nan_to_num(y) if task.model.H is None else jnp.zeros((len(y), candidates.variables))
    )
    parts = [lagged(states.astype(y.dtype), places, candidates.lags)] + ([] if u is None else [u])
    if candidates.nonlinear:
        nonlinear, basis = nonlinear_columns(candidates, y, places)
        parts.append(nonlinear)
    return jnp.where(jnp.arange(len(y))[:, None] < task.rows, jnp.hstack(parts), 0), basis


def _in_own_units(task: Task, variances: Float[Array, " Nx"]) -> Task:
    """`task` with a prior as wide as the states are, so that no choice depends on the units."""
    if task.model.H is None:
        squares = jnp.nanmean(jnp.square(task.series.y - task.model.mu0), 0)
        variances = jnp.where(squares > 0, squares, variances)
    return task._replace(model=replace(task.model, Sigma0=jnp.diag(variances)))


@compiled_quickly("setup")
def build_problem(
    task: Task, shrinkage: Array, dispersion: Float[Array, "2 Nx Nx"], setup: Setup
) -> tuple[Problem, Request]:
    """The problem, and its first fit: each variable on its last value and on the kept terms."""
    plan, candidates, model = setup.plan, setup.candidates, task.model
    profile = start.profile(model, task.series, plan.layout.gaps, not setup.unknown_noise)
    if setup.unknown_noise:
        task = task._replace(model=replace(model, R=start.NOISE_FLOOR * profile.variance))
    weights = _term_weights(task, setup)
    weights_P = _as_weights(symmetrize(task.lambda_P), setup.held[2])
    unpenalised = task._replace(lambda_P=jnp.where(jnp.isinf(weights_P), weights_P, 0))
    objective, point = set_up(unpenalised, plan, profile)
    if setup.unknown_noise and model.H is None:
        point = point._replace(R=jnp.zeros_like(point.R))
    variances = 1 / diagonal(start.scaled_start(task.model, profile, jnp.zeros_like(point.P))[1])
    if setup.default_prior:
        task = _in_own_units(task, variances)

    n, rows, (_, source, other, _) = candidates.variables, objective.data.rows, candidates.terms
    together = jnp.ones((n, candidates.lags + 1, n), rows.dtype)
    if plan.layout.gaps and model.H is None:
        together = coincidence(task.series.y, rows, candidates.lags)
    K, (of_arrows, of_ties) = len(task.series.y), dispersion
    problem = Problem(
        task,
        *_columns(task, candidates),
        weights=weights,
        weights_P=weights_P,
        shrinkage=jnp.where(candidates.of_others & (weights > 0), shrinkage[source], 0),
        dispersion=jnp.where(
            source >= 0, jnp.maximum(of_arrows[:, source], of_arrows[:, other]), 1
        ),
        dispersion_P=symmetrize(of_ties),
        variances=variances,
        R_range=objective.R_range,
        coincidence=together,
        rows=rows,
        later_rows=(positions(task.series.starts, K) > 0) & (jnp.arange(K) < task.rows),
        tol=objective.tol,
    )
    scales, lambda_P = task.series.scales, diagonal_penalty(problem, variances)
    if candidates.lags > 1 and not setup.unknown_noise:
        lambda_P = without_ties(problem, lambda_P)
    return problem, Request(
        start=point._replace(AB=widen(point.AB, weights.shape[1])),
        lambda_AB=_first_penalties(weights, candidates),
        lambda_P=lambda_P,
        scales=jnp.ones_like(task.series.y[:, 0]) if setup.robust and scales is None else scales,
        learn_R=jnp.asarray(plan.options.learn_R and not setup.unknown_noise),
        tol=jnp.maximum(objective.tol, jnp.sqrt(DEVIANCE_ERROR / rows / n)),
        max_iter=jnp.minimum(objective.max_iter, PILOT_ITERATIONS),
    )
