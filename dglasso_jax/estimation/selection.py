"""Penalties from the data alone."""

import dataclasses

from jaxtyping import ArrayLike

from dglasso_jax._batching import in_groups
from dglasso_jax._compile import compiled_quickly
from dglasso_jax.estimation.arguments import Task, prepare
from dglasso_jax.estimation.fitting import DEFAULTS, group_size
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.result import Selection
from dglasso_jax.estimation.search import Plan, search


def select(
    y: ArrayLike,
    *,
    R: ArrayLike | None,
    H: ArrayLike | None = None,
    mu0: ArrayLike | None = None,
    Sigma0: ArrayLike | None = None,
    weights_A: ArrayLike = 1.0,
    weights_P: ArrayLike = 1.0,
    lambda_A: ArrayLike | None = None,
    lambda_P: ArrayLike | None = None,
    init: tuple[ArrayLike, ArrayLike] | None = None,
    missing: bool | None = None,
    options: Options = DEFAULTS,
) -> Selection:
    """Choose both penalties from `y` alone, and fit. Works under `jit` and `vmap`.

    Args:
        R: As for `fit`, or `None` if it is unknown. A diagonal `R` is then learnt, and kept if it
            explains the data clearly better than negligible noise does, without swallowing the
            signal.
        weights_A, weights_P: Factors on the chosen penalties, scalar or `(Nx, Nx)`. 0 leaves an
            edge free and `inf` forbids it.
        lambda_A, lambda_P: A penalty to hold, in place of tuning that graph.

    The other arguments are those of `fit`.
    """
    plan = Plan(lambda_A is None, lambda_P is None, R is None)
    if R is None and isinstance(options, Options):
        options = dataclasses.replace(options, learn_R=True)
    task, gaps = prepare(
        y,
        _weighted("A", weights_A, lambda_A),
        _weighted("P", weights_P, lambda_P),
        R=1.0 if R is None else R,
        H=H,
        mu0=mu0,
        Sigma0=Sigma0,
        init=init,
        missing=missing,
        options=options,
        names=(
            "weights_A" if plan.tune_A else "lambda_A",
            "weights_P" if plan.tune_P else "lambda_P",
        ),
    )
    return _select(task, gaps, options, plan)


def _weighted(graph: str, weights: ArrayLike, held: ArrayLike | None) -> ArrayLike:
    if held is None:
        return weights
    if not (isinstance(weights, int | float) and weights == 1):
        raise ValueError(f"give weights_{graph} or lambda_{graph}, not both")
    return held


@compiled_quickly("missing", "options", "plan")
def _select(task: Task, missing: bool, options: Options, plan: Plan) -> Selection:
    size = group_size(task, missing)
    return in_groups(size, search, task, missing=missing, options=options, plan=plan)
