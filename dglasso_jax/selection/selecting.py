"""Penalties from the data alone."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from dglasso_jax._support import checks
from dglasso_jax._support.batching import in_groups
from dglasso_jax._support.compilation import compiled
from dglasso_jax._support.control import outside_trace
from dglasso_jax._support.errors import warn
from dglasso_jax.estimation.arguments import prepare
from dglasso_jax.estimation.fitting import DEFAULTS, plan_for
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.task import Task
from dglasso_jax.selection.conclusion import conclude, plan_final_fit
from dglasso_jax.selection.noise import Verdict, settle_noise
from dglasso_jax.selection.pilot import fit_pilot
from dglasso_jax.selection.problem import Setup, Switch, build_problem
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.rounds import with_scales
from dglasso_jax.selection.terms import Candidates
from dglasso_jax.ssm.series import kernel_use

# Unlike a fit, the search does work on padding, so a short series gets less of it.
LEAST_ROWS = 512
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
    nonlinear: Switch = False,
    robust: Switch = False,
    shrinkage: ArrayLike = 0.0,
    dispersion: ArrayLike = 1.0,
    init: tuple[ArrayLike, ...] | None = None,
    missing: bool | None = None,
    options: Options = DEFAULTS,
) -> Selection:
    """Choose the edges and their lags from the data, and fit DGLASSO on them.

    The chosen terms have the least `2 nll + cost`, where the cost counts their parameters and what
    it takes to name them among all the candidates. It works under `jit` and `vmap`. The model has
    no mean, so centre `y` or give an intercept.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        R: As for `fit`, or `None` if it is unknown. A diagonal `R` is then learnt, and kept if it
            lowers the criterion without swallowing the signal.
        lags: The longest lag considered. It is static.
        u: Inputs, `(K, Nu)`, with no gaps. Row k acts on `x_k`; a column of ones is an intercept.
        starts: `(K,)` booleans, True on the first row of each recording.
        scales: `(K,)` positive numbers, each the size of its row's state noise.
        H: The observation matrix, as for `Model`.
        mu0: The mean of the first states.
        Sigma0: Their covariance.
        weights_A: Multipliers of each edge's price, shaped as the penalties of `fit`. 0 keeps an
            edge and `inf` forbids it.
        weights_B: Likewise for `B`. By default all of it is kept.
        weights_P: Likewise for `P`.
        lambda_A: A penalty to hold, in place of choosing the edges of `A`.
        lambda_B: Likewise for `B`.
        lambda_P: Likewise for `P`.
        nonlinear: Whether functions of the observed past are candidates too. With `"auto"` they
            count towards the scores only if one of them is chosen. It is static.
        robust: Whether to estimate the scales of the rows; with `"auto"`, only if the criterion
            wants them. It is static.
        shrinkage: A ridge on each variable as a source, scalar or `(Nx,)`, as a share of its
            variance. It bears on the evidence and the choice, and not on the fit.
        dispersion: A multiplier of the variance of each pair's scores, for rows that are less
            independent than the model says: scalar, `(Nx, Nx)`, or one such for `A` and for `P`.
        init: `(A, P)` or `(A, P, B)` to start from.
        missing: Whether `y` has gaps. `None` looks at a concrete `y`, and assumes that a traced one
            has none.
        options: How to iterate; see `Options`.

    Returns:
        The fit, the penalties that give it, and a score and a p-value for every pair.

    References:
        Chen and Chen (2008) for the criterion, and Zou (2006) for the final penalties.

    Examples:
        >>> truth = dg.Model(A=[[0.7, 0.0], [0.5, 0.5]], P=np.eye(2), R=0.01)
        >>> _, y = dg.simulate(jax.random.key(0), truth, 200)
        >>> dg.select(y, R=0.01).links.tolist()
        [[True, False], [True, True]]
    """
    nonlinear, robust = as_switch("nonlinear", nonlinear), as_switch("robust", robust)
    if nonlinear and H is not None:
        raise ValueError("nonlinear terms are functions of the observed states, so H must be None")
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
    corrections = _as_corrections(shrinkage, dispersion, task)
    if outside_trace(task) and u is None:
        _warn_of_offsets(np.asarray(task.series.y))
    layout, rows = (
        layout._replace(kernels=kernel_use(options.native, task, corrections)),
        len(task.series.y),
    )
    inputs = 0 if task.series.u is None else task.series.u.shape[1]
    candidates = Candidates(len(task.model.P), lags, inputs, bool(nonlinear))
    checks.check_candidates(rows, len(candidates.terms.form))
    task, plan = plan_for(task, layout, options, LEAST_ROWS)
    held = lambda_A is not None, lambda_B is not None, lambda_P is not None
    setup = Setup(plan, candidates, held, R is None, Sigma0 is None, nonlinear, robust)
    if not outside_trace(task, corrections):
        return _traced(task, *corrections, setup)
    found = choose_and_fit(task, *corrections, setup)
    u, scales = jax.tree.map(
        lambda M: jax.device_put(np.asarray(M)[:rows]), (found.u, found.scales)
    )
    return dataclasses.replace(found, u=u, scales=scales)


def choose_and_fit(task: Task, shrinkage: Array, dispersion: Array, setup: Setup) -> Selection:
    """Build the candidates, weigh the rows, search the terms, and fit those that were chosen."""
    problem, first = build_problem(task, shrinkage, dispersion, setup)
    exact = with_scales(problem, setup, first)
    verdict = (
        settle_noise(problem, setup, exact) if setup.unknown_noise else Verdict(exact, np.False_)
    )
    problem, last, ties = plan_final_fit(problem, verdict.winner, setup)
    return conclude(problem, verdict, (last, fit_pilot(problem, last, setup)), ties, setup)


@compiled("setup")
def _traced(task: Task, shrinkage: Array, dispersion: Array, setup: Setup) -> Selection:
    return in_groups(1, choose_and_fit, task, shrinkage, dispersion, setup=setup)


def as_switch(name: str, value: Any) -> Switch:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value == "auto":
        return "auto"
    raise ValueError(f"{name} must be a static True, False or 'auto', not {value!r}")


def _weights_or_penalty(
    matrix: str, weights: ArrayLike, default: float, held: ArrayLike | None
) -> tuple[str, ArrayLike]:
    if held is None:
        return f"weights_{matrix}", weights
    if not (isinstance(weights, int | float) and weights == default):
        raise ValueError(f"give weights_{matrix} or lambda_{matrix}, not both")
    return f"lambda_{matrix}", held


def _as_corrections(shrinkage: ArrayLike, dispersion: ArrayLike, task: Task) -> tuple[Array, Array]:
    n, dtype = len(task.model.P), task.model.P.dtype
    shares, multipliers = (
        checks.as_real("shrinkage", shrinkage),
        checks.as_real("dispersion", dispersion),
    )
    checks.check_shape("shrinkage", shares, (), (n,))
    checks.check_noise("shrinkage", shares)
    checks.check_shape("dispersion", multipliers, (), (n, n), (2, n, n))
    if checks.is_concrete(multipliers):
        checks.check_positive_definite("dispersion", np.ravel(multipliers))
    return checks.cast(shares, dtype, (n,)), checks.cast(multipliers, dtype, (2, n, n))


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
