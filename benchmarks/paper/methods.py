"""The contestants, their tuning grids and their scores. Add an entry to `METHODS` to compete."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import dglasso_jax as dg
from benchmarks.problems import PRIOR, Generator, draw, member, observe

KNOWN: dict[str, Any] = {"R": 0.01, **PRIOR}
# The paper's start and stopping rule, for the methods whose inner solver it does not share.
LIKE_PAPER = dg.Options.paper(solver="admm", theta_A=1e12, theta_P=1e12)
COLUMNS = (
    "Error A",
    "AUC A",
    "F1 A",
    "Error P",
    "AUC P",
    "F1 P",
    "Error Q",
    "cNMSE filtered",
    "cNMSE smoothed",
    "cNMSE predicted",
    "Held-out nll",
)
TUNING_DRAWS = 5


class Method(NamedTuple):
    fit: Callable[..., dg.Fit]  # of y and one value for each entry of `grid`
    grid: Callable[[Sequence[float]], list[Sequence[float]]]  # from the paper's list of penalties
    graphs: str = "AP"  # those that it estimates


METHODS = {
    "DGLASSO": Method(
        lambda y, a, p: dg.fit(y, a, p, **KNOWN, options=dg.Options.paper()),
        lambda grid: [grid, grid],
    ),
    "DGLASSO, exact": Method(lambda y, a, p: dg.fit(y, a, p, **KNOWN), lambda grid: [grid, grid]),
    "`select`": Method(lambda y: dg.select(y, **KNOWN).fit, lambda _: []),
    "MLEM": Method(lambda y: dg.baselines.mlem(y, **KNOWN, options=LIKE_PAPER), lambda _: []),
    "GLASSO": Method(lambda y, p: dg.baselines.glasso(y, p), lambda grid: [grid], "P"),
    "rGLASSO": Method(lambda y, p: dg.baselines.rglasso(y, p, **KNOWN), lambda grid: [grid], "P"),
    "GraphEM": Method(
        lambda y, a, sigma: dg.baselines.graphem(y, a, Q=sigma**2, **KNOWN, options=LIKE_PAPER),
        lambda grid: [grid, (0.3, 0.5, 1, 3, 10)],
        "A",
    ),
}


class Sample(NamedTuple):
    models: dg.Model
    ys: Float[Array, "B K Ny"]
    tests: Float[Array, "B K Ny"]  # a second series from each model


def sample(generate: Generator, count: int, K: int = 1000, seed: int = 2024) -> Sample:
    models, ys = draw(generate, count, K, seed)
    return Sample(models, ys, observe(jax.random.split(jax.random.key(seed + 1), count), models, K))


@functools.cache
def fitter(name: str) -> Callable[..., dg.Fit]:
    """The method over a batch of series, at one setting."""
    return jax.jit(jax.vmap(lambda y, setting: METHODS[name].fit(y, *setting), (0, None)))


def means(model: dg.Model, y: Array) -> tuple[Array, Array, Array]:
    filtered = dg.kalman_filter(model, y)
    return filtered.means, dg.rts_smoother(model, y).means, filtered.obs_means


@jax.jit
def scores(data: Sample, fits: dg.Fit) -> Float[Array, "B columns"]:
    """The paper's `COLUMNS` for every draw."""
    metrics = dg.metrics

    def one(truth: dg.Model, fit: dg.Fit, test: Array) -> Array:
        # Every method is judged with the true R and prior, which GLASSO does not take.
        model = eqx.tree_at(lambda m: (m.A, m.P), truth, (fit.A, fit.P))
        graphs = [
            score(true, found)
            for true, found in ((truth.A, fit.A), (truth.P, fit.P))
            for score in (metrics.relative_error, metrics.auc, metrics.f1)
        ]
        errors = map(metrics.cnmse, means(truth, test), means(model, test))
        return jnp.stack(
            [
                *graphs,
                metrics.relative_error(truth.Q, fit.Q),
                *errors,
                metrics.held_out_nll(model, test),
            ]
        )

    return jax.vmap(one)(data.models, fits, data.tests)


def tune(
    name: str, penalties: Sequence[float], ys: Array, cost: Callable[[dg.Fit], Any]
) -> np.ndarray:
    """The setting on the method's grid whose fits of `ys` have the least mean cost."""
    settings = np.array(list(itertools.product(*METHODS[name].grid(penalties))), float)
    if len(settings) == 1:
        return settings[0]
    return min(settings, key=lambda setting: float(np.mean(cost(fitter(name)(ys, setting)))))


def contest(
    generate: Generator, tiny: bool, names: Sequence[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each method's setting and scores. As in the paper, it is tuned on the filter's cNMSE."""
    data = sample(generate, *((2, 60) if tiny else (50, 1000)))
    few, results = member(data, slice(TUNING_DRAWS)), {}
    for name in names:
        grid = (1, 10) if tiny else (1, 5, 8, 10)
        setting = tune(
            name, grid, few.ys, lambda fits: scores(few, fits)[:, COLUMNS.index("cNMSE filtered")]
        )
        results[name] = setting, np.asarray(scores(data, fitter(name)(data.ys, setting)))
    return results
