"""A DGLASSO fit of some of the candidate terms, and what the search needs to know of it.

The fit holds only the lags and the inputs that are in use. Under a trace their number cannot depend
on the data, so it then holds all the lags, and as many inputs as may be needed.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.compilation import compiled_quickly
from dglasso_jax._support.control import choose, outside_trace
from dglasso_jax._support.linalg import Scalar, Square, Wide, diagonal, epsilon, widen
from dglasso_jax.estimation import start
from dglasso_jax.estimation.driver import minimise
from dglasso_jax.estimation.fitting import as_fit
from dglasso_jax.estimation.objective import Objective, Point
from dglasso_jax.estimation.result import Fit
from dglasso_jax.selection.problem import Problem, Request, Setup
from dglasso_jax.ssm.data import gather
from dglasso_jax.ssm.model import Model, with_shapes
from dglasso_jax.ssm.moments import e_step_as_regression
from dglasso_jax.ssm.series import Series, positions

# Up to this many lagged states cost little, so the search treats them all exactly.
SMALL_WINDOW = 32


class Pilot(NamedTuple):
    """A fit, with the posterior of its regression. Each row is divided by its scale."""

    fit: Fit  # whose A and B are in `point`, with a column for every candidate
    point: Point
    nll: Scalar
    is_state: Bool[Array, " p*Nx"]  # the lagged values that were inferred, and not just read off y
    states: Float[Array, "K p*Nx"]
    shocks: Float[Array, "K Nx"]
    Pi: Square
    Pi_spread: Square
    Gamma_spread: Float[Array, "Nx p*Nx"]
    state_variances: Float[Array, " p*Nx"]
    persistence: Float[Array, " Nx"]  # each state's autocorrelation at lag one


def fit_pilot(problem: Problem, request: Request, setup: Setup) -> Pilot:
    candidates = setup.candidates
    lags, inputs = candidates.lags, candidates.inputs + candidates.slots
    if outside_trace(problem, request):  # a few sizes serve all requests, so that few compile
        used = np.flatnonzero(np.isfinite(np.asarray(request.lambda_AB)).any(0))
        longest = used[used < candidates.width].max(initial=0) // candidates.variables + 1
        lags = min(lags, _rounded_up(longest, _exact_lags(problem, setup)))
        inputs = min(inputs, _rounded_up((used >= candidates.width).sum(), 8))
    return _fit(problem, request, setup, lags, inputs)


def _rounded_up(count: Any, least: int) -> int:
    return least if count <= least else _rounded_up(count, 3 * least)


def _exact_lags(problem: Problem, setup: Setup) -> int:
    """A mixture of states cannot be read off `y`, so all its lags must be inferred."""
    n, lags = setup.candidates.variables, setup.candidates.lags
    return min(max(SMALL_WINDOW // n, 1), lags) if problem.task.model.H is None else lags


def first_in_use(penalties: Wide, count: int) -> Int[Array, " count"]:
    """The positions of `count` columns: those with an entry that is not forbidden come first."""
    return jnp.argsort(jnp.isinf(penalties).all(0), stable=True)[:count]


def _given_first_rows(series: Series) -> Series:
    """`series` with so large a scale on each recording's first row that it is conditioned on.

    That row has no observed past, so a nonlinear term could not predict it. Only a row that shows
    every state can be conditioned on: a hidden one would be free to take any size.
    """
    first = (positions(series.starts, len(series.y)) == 0) & ~jnp.isnan(series.y).any(1)
    scales = jnp.ones(len(first), series.y.dtype) if series.scales is None else series.scales
    return series._replace(scales=jnp.where(first, scales * epsilon(scales) ** -0.4, scales))


@compiled_quickly("setup", "lags", "inputs")
def _fit(problem: Problem, request: Request, setup: Setup, lags: int, inputs: int) -> Pilot:
    task, plan, whole = problem.task, setup.plan, setup.candidates.width
    n, width = len(task.model.P), lags * len(task.model.P)
    others = whole + first_in_use(request.lambda_AB[:, whole:], inputs)
    held = jnp.concatenate([jnp.arange(width), others])
    model: Model = with_shapes(task.model, lags, inputs)
    u = problem.columns[:, others] if inputs else None
    series = task.series._replace(u=u, scales=request.scales)
    data, _ = gather(model, series, plan.layout, task.rows)

    (AB, P, R), penalties, R_range = request.start, request.lambda_AB[:, held], problem.R_range
    point = Point(*start.without_forbidden(AB[:, held], P, penalties, request.lambda_P), R)
    if R_range is not None:
        R_range = choose(request.learn_R, R_range, (R, R))
    wanted = jnp.isfinite(penalties).any(0)
    limits = R_range, request.tol, request.max_iter
    end = minimise(
        Objective(data, penalties, request.lambda_P, *limits, wanted), point, task.status, plan
    )

    point, fit = end.best.point, as_fit(model, end, plan.options)
    wanted |= np.arange(len(held)) < _exact_lags(problem, setup) * n
    if model.H is None:
        data, _ = gather(model, _given_first_rows(series), plan.layout, task.rows)
    moments, rows = e_step_as_regression(data, *point, plan.layout, wanted)
    states, shocks = rows[:, :width], rows[:, -n:]
    lag_one = diagonal(point.AB @ moments.Phi[:, :n] + moments.Gamma[:, :n])
    spread = jnp.where(wanted[:width], moments.Gamma[:, :width] - shocks.T @ states / data.rows, 0)
    return Pilot(
        fit=dataclasses.replace(fit, model=with_shapes(fit.model, 1, 0)),
        point=point._replace(AB=jnp.zeros_like(AB).at[:, held].set(point.AB)),
        nll=end.best.moments.nll,
        is_state=widen(wanted[:width], whole),
        states=widen(states, whole),
        shocks=shocks,
        Pi=moments.Pi,
        Pi_spread=moments.Pi_spread,
        Gamma_spread=widen(spread, whole),
        state_variances=widen(jnp.where(wanted, diagonal(moments.Phi_spread), 0)[:width], whole),
        persistence=jnp.clip(jnp.nan_to_num(lag_one / diagonal(moments.Phi)[:n]), -1, 1),
    )
