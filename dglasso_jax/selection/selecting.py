"""Penalties from the data alone."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from dglasso_jax._support import checks
from dglasso_jax._support.batching import in_groups
from dglasso_jax._support.compilation import compiled, compiled_quickly
from dglasso_jax._support.control import outside_trace
from dglasso_jax._support.errors import warn
from dglasso_jax._support.linalg import diagonal, epsilon, identity_like, outer
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import DEFAULTS, group_size, plan_for
from dglasso_jax.estimation.objective import Plan
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.task import Task
from dglasso_jax.selection.arrows import kinds
from dglasso_jax.selection.noise import Verdict, settle_noise
from dglasso_jax.selection.p_values import p_values, pooled_p_values, pooled_scores
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.rounds import Problem, Request, adaptive_penalty, descend, pose, rounds
from dglasso_jax.selection.ties import choose_ties, tie_scores
from dglasso_jax.ssm.data import suits_kernel
from dglasso_jax.ssm.series import kernel_use

Held = tuple[bool, bool, bool]  # whether the penalty on A, on B and on P is given

# A mean is an offset if it exceeds its column's deviation, and this many of its standard errors.
OFFSET_SCORE = 6.0


def select(
    y: ArrayLike,
    *,
    R: ArrayLike | None,
    lags: int = 1,
    u: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    scales: ArrayLike | None = None,
    H: ArrayLike | None = None,
    mu0: ArrayLike | None = None,
    Sigma0: ArrayLike | None = None,
    weights_A: ArrayLike = 1.0,
    weights_B: ArrayLike = 0.0,
    weights_P: ArrayLike = 1.0,
    lambda_A: ArrayLike | None = None,
    lambda_B: ArrayLike | None = None,
    lambda_P: ArrayLike | None = None,
    shrinkage: ArrayLike = 0.0,
    init: tuple[ArrayLike, ...] | None = None,
    missing: bool | None = None,
    options: Options = DEFAULTS,
) -> Selection:
    """Choose the edges and their lags from `y` alone, and fit. Works under `jit` and `vmap`.

    Args:
        R: As for `fit`, or `None` if it is unknown. A diagonal `R` is then learnt, and kept if it
            explains the data clearly better than no noise does, without swallowing the signal.
        lags: The longest lag considered.
        weights_A, weights_B, weights_P: Factors on the price of an edge, shaped as the penalties
            of `fit`. 0 keeps an edge and `inf` forbids it. By default all of `B` is kept.
        lambda_A, lambda_B, lambda_P: A penalty to hold, in place of choosing that matrix's edges.
        shrinkage: A ridge on each variable as a source, scalar or `(Nx,)`, as a share of its
            variance. It bears on the evidence and the choice, and not on the fit.

    The other arguments are those of `fit`.
    """
    if isinstance(options, Options):  # if not, prepare says so
        solver = "active_set" if options.solver == "auto" else options.solver
        options = dataclasses.replace(options, learn_R=options.learn_R or R is None, solver=solver)
    name_A, A = _weights_or_penalty("A", weights_A, 1, lambda_A)
    name_B, B = _weights_or_penalty("B", weights_B, 0, lambda_B)
    name_P, P = _weights_or_penalty("P", weights_P, 1, lambda_P)
    known: dict[str, Any] = {"R": 1.0 if R is None else R, "H": H, "mu0": mu0, "Sigma0": Sigma0}
    known |= {
        "lags": lags,
        "u": u,
        "starts": starts,
        "scales": scales,
        "init": init,
        "missing": missing,
    }
    names = name_A, name_B, name_P
    task, layout = prepare(y, A, P, lambda_B=B, **known, options=options, names=names)
    ridge = _as_shrinkage(shrinkage, task)
    if outside_trace(task) and u is None:
        _warn_of_offsets(np.asarray(task.series.y))
    layout = layout._replace(kernels=kernel_use(options.native, task, ridge))
    task, plan = plan_for(task, layout, options)
    held = lambda_A is not None, lambda_B is not None, lambda_P is not None
    run = search if outside_trace(task, ridge) else _traced_search
    return run(task, ridge, plan=plan, held=held, doubt_noise=R is None)


def search(task: Task, shrinkage: Array, plan: Plan, held: Held, doubt_noise: bool) -> Selection:
    """Choose the arrows, then the noise, then the ties, and fit what was chosen."""
    problem, first = pose(task, shrinkage, plan, held, doubt_noise)
    chosen = rounds(problem, plan, first, lambda latest: latest.unsettled)
    if doubt_noise:
        verdict = settle_noise(problem, plan, chosen)
    else:
        verdict = Verdict(chosen, jnp.bool_(False))
    last, selection = conclude(problem, verdict, held, plan)
    return dataclasses.replace(selection, fit=descend(problem, last, plan).fit)


@compiled("plan", "held", "doubt_noise")
def _traced_search(
    task: Task, shrinkage: Array, plan: Plan, held: Held, doubt_noise: bool
) -> Selection:
    size = 1 if suits_kernel(task.model, task.series, plan.layout) else group_size(task, plan)
    return in_groups(size, search, task, shrinkage, plan=plan, held=held, doubt_noise=doubt_noise)


@compiled_quickly("held", "plan")
def conclude(
    problem: Problem, verdict: Verdict, held: Held, plan: Plan
) -> tuple[Request, Selection]:
    """Choose the ties, and score the pairs. Returns the final fit to run, and all else."""
    (pilot, arrows, visible, _, request, *_), rules = verdict.winner, problem.rules
    (n, width), lags, given = problem.model.A.shape, problem.model.lags, problem.objective
    freedom = jnp.maximum(rules.rows - arrows.support.sum(dtype=rules.rows.dtype) / n, 2)
    links = arrows.support[:, :width].reshape(n, lags, n).any(1)
    share = jnp.clip(outer(visible, visible) * rules.coincide[:, 0], epsilon(visible), 1)
    scores_P = tie_scores(pilot.moments.Pi, freedom, share, rules.weights_P, plan.layout.kernels)
    ties = choose_ties(scores_P, freedom, rules.weights_P, links | links.T)

    roots = jnp.sqrt(diagonal(pilot.point.P))
    sizes = 2 * scores_P * outer(roots, roots) / jnp.sqrt(freedom)  # each pair is in P twice
    tuned_P = adaptive_penalty(ties.support, sizes, rules.weights_P)
    tuned_P = jnp.where(identity_like(sizes), request.lambda_P, tuned_P)
    lambda_P = given.lambda_P if held[2] else tuned_P
    is_held = np.where(kinds(n, lags, arrows.support.shape[1]).inputs, held[1], held[0])
    lambda_AB = jnp.where(is_held, given.lambda_AB, request.lambda_AB)

    scores = jnp.where(jnp.isinf(rules.weights_AB), 0, arrows.estimates.scores)
    by_lag = scores[:, :width].reshape(n, lags, n)
    tried = jnp.isfinite(rules.weights_AB[:, :width]).reshape(by_lag.shape)
    selection = Selection(
        fit=pilot.fit,
        lambda_A=lambda_AB[:, :width],
        lambda_B=lambda_AB[:, width:],
        lambda_P=lambda_P,
        scores_A=pooled_scores(by_lag, tried),
        scores_P=scores_P,
        p_values_A=pooled_p_values(p_values(by_lag, freedom), tried),
        p_values_P=p_values(scores_P, freedom),
        lags_A=1 + jnp.argmax(by_lag, 1).astype(jnp.int32),
        estimates=arrows.estimates,
        freedom=freedom,
        cutoff=arrows.cutoff,
        R_rejected=jnp.asarray(verdict.rejected),
        pilot=pilot.fit,
        path=({} if held[0] else {"A": arrows.sweep}) | ({} if held[2] else ties.sweeps),
    )
    last = request._replace(lambda_AB=lambda_AB, lambda_P=lambda_P)
    return last._replace(tol=given.tol, max_iter=given.max_iter), selection


def _weights_or_penalty(
    matrix: str, weights: ArrayLike, default: float, held: ArrayLike | None
) -> tuple[str, ArrayLike]:
    if held is None:
        return f"weights_{matrix}", weights
    if not (isinstance(weights, int | float) and weights == default):
        raise ValueError(f"give weights_{matrix} or lambda_{matrix}, not both")
    return f"lambda_{matrix}", held


def _as_shrinkage(shrinkage: ArrayLike, task: Task) -> Array:
    n, shares = len(task.model.P), checks.as_real("shrinkage", shrinkage)
    checks.check_shape("shrinkage", shares, (), (n,))
    checks.check_noise("shrinkage", shares)
    return checks.cast(shares, task.model.P.dtype, (n,))


def _warn_of_offsets(y: np.ndarray) -> None:
    """The model has no mean of its own, so it explains an offset by edges."""
    if len(y) < 2:
        return
    y = np.ma.masked_invalid(y) if np.isnan(y).any() else y
    with np.errstate(all="ignore"):
        mean, variance = y.mean(0), y.var(0)
        # For an autoregression of order one, this is the variance of the mean.
        error = 4 * variance**2 / np.square(y[1:] - y[:-1]).mean(0) / len(y)
        far = np.ma.filled(mean**2 > np.maximum(variance, OFFSET_SCORE**2 * error), False)
    if far.any():
        warn(
            f"columns {np.flatnonzero(far).tolist()} of y have means far from zero, which turn "
            "into false edges; centre y, or pass a column of ones as u for an intercept"
        )
