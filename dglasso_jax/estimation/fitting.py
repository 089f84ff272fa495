"""DGLASSO at given penalties."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from dglasso_jax._batching import in_groups
from dglasso_jax._compile import compiled_quickly
from dglasso_jax._linalg import symmetrize
from dglasso_jax.estimation import start
from dglasso_jax.estimation.arguments import Task, prepare
from dglasso_jax.estimation.driver import State, minimise
from dglasso_jax.estimation.options import Options, tolerance
from dglasso_jax.estimation.result import Fit
from dglasso_jax.estimation.updates import Blocks, Objective, Point
from dglasso_jax.ssm.model import Model, replace, time_varying
from dglasso_jax.ssm.statistics import gather

DEFAULTS = Options()


def fit(
    y: ArrayLike,
    lambda_A: ArrayLike,
    lambda_P: ArrayLike,
    *,
    R: ArrayLike,
    H: ArrayLike | None = None,
    mu0: ArrayLike | None = None,
    Sigma0: ArrayLike | None = None,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    missing: bool | None = None,
    options: Options = DEFAULTS,
) -> Fit:
    """Minimise `nll(A, P) + |lambda_A * A|_1 + |lambda_P * P|_1`. Works under `jit` and `vmap`.

    Args:
        y: The series, `(K, Ny)`; NaN marks a missing entry.
        lambda_A, lambda_P: Scalars or `(Nx, Nx)`. A scalar covers the diagonal too. 0 leaves an
            entry free and `inf` forbids it. A new value does not recompile.
        R, H, mu0, Sigma0: The known part of the model; see `Model`.
        init: A pair `(A, P)` to start from.
        missing: Whether `y` has gaps. `None` looks at a concrete `y`, and assumes that a traced
            one has none.
        options: See `Options`.

    Raises:
        ValueError: For a wrong shape or a wrong concrete value. A wrong traced value, or a
            numerical failure, sets `status` instead.
    """
    known: dict[str, Any] = {"R": R, "H": H, "mu0": mu0, "Sigma0": Sigma0}
    task, gaps = prepare(
        y, lambda_A, lambda_P, **known, init=init, missing=missing, options=options
    )
    return run(task, gaps, options, Blocks())


def set_up(
    task: Task, missing: bool, options: Options, columns: start.Profile
) -> tuple[Objective, Point]:
    """What to minimise, and where to start."""
    model, lambda_P = task.model, symmetrize(task.lambda_P)
    usable = jnp.isfinite(lambda_P) & (lambda_P > 0)
    if task.init is not None:
        A, P = task.init[0], symmetrize(task.init[1])
    elif options.scaled:
        A, P = start.scaled_start(model, columns, jnp.where(usable, lambda_P, 0) / len(task.y))
    else:
        A, P = start.paper_start(model)
    R_range = None
    if options.learn_R:
        R_range = start.NOISE_FLOOR * columns.variance, start.NOISE_CEILING * columns.variance
        model = replace(model, R=jnp.clip(start.noise_variances(model), *R_range))
    data, R = gather(model, task.y, missing)
    point = Point(*start.without_forbidden(A, P, task.lambda_A, lambda_P), R)
    return Objective(data, task.lambda_A, lambda_P, R_range, tolerance(options, R.dtype)), point


def as_fit(model: Model, end: State, options: Options) -> Fit:
    A, P, R = end.best.point
    model = replace(model, A=A, P=P, R=R if options.learn_R else model.R)
    return Fit(model, end.best.loss, end.history, end.n_iter, end.best.residual, end.status)


def group_size(task: Task, missing: bool) -> int:
    """How many series `vmap` fits in lockstep on a CPU. Only a scan of small matrices gains."""
    scans = missing or time_varying(task.model)
    return 8 if scans and len(task.model.A) <= 12 else 1


def _run(task: Task, missing: bool, options: Options, blocks: Blocks) -> Fit:
    columns = start.profile(task.model, task.y, missing)
    objective, point = set_up(task, missing, options, columns)
    fixed = {name: getattr(task.model, name) for name in "AP" if getattr(blocks, name) == "fixed"}
    end = minimise(objective, point._replace(**fixed), task.status, options, blocks)
    return as_fit(task.model, end, options)


@compiled_quickly("missing", "options", "blocks")
def run(task: Task, missing: bool, options: Options, blocks: Blocks) -> Fit:
    return in_groups(
        group_size(task, missing), _run, task, missing=missing, options=options, blocks=blocks
    )
