"""Hidden causes as states of the model: columns that are missing in every row.

A cause has a memory, and no parent and no tie. Its loadings are its terms in the other equations,
which the search chooses as it does any others. The causes come after the observed variables.
"""

import dataclasses

import numpy as np
from jaxtyping import Int

from dglasso_jax._support.arrays import Array, widened
from dglasso_jax.estimation.objective import Point
from dglasso_jax.estimation.result import Fit
from dglasso_jax.selection.p_values import Estimates
from dglasso_jax.selection.problem import Problem, Setup, build_problem
from dglasso_jax.selection.result import Causes, Selection
from dglasso_jax.selection.search import Trial, first_record
from dglasso_jax.selection.suspects import Loadings
from dglasso_jax.selection.terms import Candidates, candidates_for
from dglasso_jax.ssm.model import Model, replace, with_shapes

FIRST_MEMORY = 0.5


def bordered(M: Array, count: int, edge: float = 0, corner: Array = 1) -> Array:
    """`M` with `count` more rows and columns, which hold `edge` but for their diagonal."""
    whole = np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, count)] * 2, constant_values=edge)
    whole[..., range(-count, 0), range(-count, 0)] = corner
    return whole


def _observed_terms(candidates: Candidates) -> Int[np.ndarray, " D"]:
    """The places in `A` of the terms whose source is observed."""
    return np.flatnonzero(candidates.terms.source[: candidates.width] < candidates.observed)


def with_causes(problem: Problem, setup: Setup, count: int) -> tuple[Problem, Setup]:
    """The same problem with `count` states that no column observes."""
    task, old, model = problem.task, setup.candidates, problem.task.model
    n = old.variables
    y: Array = np.pad(task.series.y, ((0, 0), (0, count)), constant_values=np.nan)
    candidates = candidates_for(n + count, old.lags, old.inputs, old.nonlinear, count)
    lambda_AB: Array = np.where(candidates.is_loading[:, : candidates.linear], 1, np.inf)
    lambda_AB[:n, _observed_terms(candidates)] = task.lambda_AB[:, : old.width]
    lambda_AB[:n, candidates.width :] = task.lambda_AB[:, old.width :]
    lambda_AB[range(n, n + count), range(n, n + count)] = 0
    model = replace(
        model,
        P=bordered(model.P, count),
        R=np.pad(model.R, (0, count)) if model.R.ndim == 1 else bordered(model.R, count),
        mu0=np.pad(model.mu0, (0, count)),
        Sigma0=bordered(model.Sigma0, count),
    )
    task = task._replace(
        model=with_shapes(model, old.lags, len(old.inputs)),
        series=task.series._replace(y=y),
        lambda_AB=lambda_AB,
        lambda_P=bordered(task.lambda_P, count, np.inf, 0),
    )
    setup = dataclasses.replace(setup.with_gaps(), candidates=candidates)
    given = problem.given._replace(
        dispersion=bordered(problem.given.dispersion, count, 1),
        known_noise=np.pad(problem.given.known_noise, (0, count)),
    )
    return build_problem(task, given, setup), setup


def first_trial(problem: Problem, setup: Setup, plain: Trial, loadings: Loadings) -> Trial:
    """Each variable on its own last value and on every cause, with the scales of `plain`."""
    n, count = loadings.shape
    candidates = setup.candidates
    record = first_record(problem, setup)
    record = record._replace(
        support=record.support | (candidates.is_loading & (candidates.terms.lag == 1)),
        scales=plain.record.scales,
        removed=plain.record.removed,
    )
    memory = np.append(problem.table.persistence[:n], np.full(count, FIRST_MEMORY))
    AB = widened(np.diag(memory), record.support.shape[1]) * record.support
    # A cause of variance one has shocks of this variance, and only they show in the loadings.
    fresh = 1 - FIRST_MEMORY**2
    AB[:n, n : n + count] = loadings / fresh**0.5
    P = bordered(np.diag(np.diag(plain.estimate.point.P)), count, corner=1 / fresh)
    estimate = plain.estimate._replace(point=Point(AB, P, problem.given.known_noise))
    return plain._replace(record=record, estimate=estimate)


def _causes_of(model: Model, n: int) -> Causes:
    """Each is scaled to a variance of one, and signed so that its largest loading is positive."""
    memory, shocks = np.diag(model.A)[n:], 1 / np.diag(model.P)[n:]
    sizes = np.sqrt(shocks / np.maximum(1 - memory**2, 0.002))
    loadings = np.reshape(model.A[:n], (n, model.lags, -1))[..., n:]
    flat = loadings.reshape(-1, len(memory))
    signs = np.where(flat.max(0) >= -flat.min(0), 1, -1)
    return Causes(loadings * sizes * signs, memory, shocks / sizes**2)


def without_causes(chosen: Selection, candidates: Candidates) -> Selection:
    """`chosen` over the observed variables, with the rest of its fit as `causes`."""
    n, of_A = candidates.observed, _observed_terms(candidates)
    of_AB = np.append(of_A, np.arange(candidates.width, chosen.shares.shape[1]))

    def observed(fit: Fit) -> Fit:
        model = fit.model
        blocks = {name: getattr(model, name) for name in ("P", "R", "mu0", "Sigma0")}
        blocks = {name: M[(slice(n),) * M.ndim] for name, M in blocks.items()}
        B = None if model.B is None else model.B[:n]
        return dataclasses.replace(fit, model=replace(model, A=model.A[:n, of_A], B=B, **blocks))

    pairs = "lambda_P links lags_A scores_A scores_P p_values_A p_values_P"
    pairs += " probabilities probabilities_P"
    basis = chosen.basis
    return dataclasses.replace(
        chosen,
        **{name: getattr(chosen, name)[:n, :n] for name in pairs.split()},
        fit=observed(chosen.fit),
        pilot=observed(chosen.pilot),
        lambda_A=chosen.lambda_A[:n, of_A],
        lambda_B=chosen.lambda_B[:n],
        probabilities_B=chosen.probabilities_B[:n],
        estimates=Estimates(*(M[:n, of_AB] for M in chosen.estimates)),
        shares=chosen.shares[:n, of_AB],
        basis=basis and basis._replace(means=basis.means[:n], deviations=basis.deviations[:n]),
        causes=_causes_of(chosen.fit.model, n),
    )
