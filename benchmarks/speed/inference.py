"""Each function of inference beside dynamax's, which takes no gaps and gets the complete series.

On those the results are checked against dynamax, and with gaps against statsmodels.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_filter, lgssm_smoother

import dglasso_jax as dg
from benchmarks import peers
from benchmarks.problems import PRIOR, Draws, member
from benchmarks.report import race

# The work, the peer, and the seconds of the kernels, of pure JAX and of the peer.
Row = tuple[str, str, float, float, float]
GAPS = {"complete": 0.0, "10% missing": 0.1}
# dynamax adds 1e-9 to the matrices that it inverts.
check = partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-6)


class Contest(NamedTuple):
    work: str
    peer: str
    ours: Callable[..., Any]  # of a model and a series
    theirs: Callable[..., Any]
    comparable: Callable[[Any], tuple]  # what is checked of our result,
    of_dynamax: Callable[[Any], tuple]  # of dynamax's,
    with_gaps: Callable[[dg.Model, Any], tuple]  # and what statsmodels gives for it


def with_gaps(ys: Any, share: float) -> Any:
    return jnp.where(jax.random.bernoulli(jax.random.key(1), share, ys.shape), jnp.nan, ys)


def value_and_gradient(nll: Callable[..., Any]) -> Callable[..., Any]:
    def evaluate(model: dg.Model, y: Any, **how: bool) -> Any:
        def of(A: Any, P: Any) -> Any:
            return nll(dg.Model(A, P, **PRIOR), y, **how)

        return jax.value_and_grad(of, (0, 1))(model.A, model.P)

    return evaluate


def by_dynamax(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda model, y: function(peers.dynamax_model(model)[1], y)


def statsmodels(model: dg.Model, y: Any) -> Any:
    return peers.statsmodels_smoother(model, y)()


def slopes(model: dg.Model, y: Any) -> tuple:
    """statsmodels' nll, and its central differences along all of `A` and all of `P`."""

    def nll(in_A: float = 0, in_P: float = 0) -> float:
        return -statsmodels(dg.Model(model.A + in_A, model.P + in_P, **PRIOR), y).llf

    return nll(), (nll(1e-5) - nll(-1e-5)) / 2e-5, (nll(0, 1e-5) - nll(0, -1e-5)) / 2e-5


def totals(found: tuple) -> tuple:
    return found[0], *(gradient.sum() for gradient in found[1])


def second_moment(means: Any, covs: Any) -> Any:
    return np.mean(covs, axis=-3) + means.mT @ means / means.shape[-2]


def smoothed(model: dg.Model, y: Any) -> tuple:
    found = statsmodels(model, y)
    return found.smoothed_state.T, found.smoothed_state_cov.T


def filtered(model: dg.Model, y: Any) -> tuple:
    found = statsmodels(model, y)
    return found.filtered_state.T, found.filtered_state_cov.T


E_STEP = Contest(
    "One E-step",
    "dynamax's smoother",
    dg.sufficient_statistics,
    by_dynamax(lgssm_smoother),
    lambda ours: (ours.Psi, ours.nll),
    lambda peer: (
        second_moment(peer.smoothed_means, peer.smoothed_covariances),
        -peer.marginal_loglik,
    ),
    lambda model, y: (second_moment(*smoothed(model, y)), -statsmodels(model, y).llf),
)
CONTESTS = (
    Contest(
        "The likelihood and its gradient",
        "dynamax's, by autodiff",
        value_and_gradient(dg.neg_log_likelihood),
        value_and_gradient(lambda model, y: -by_dynamax(lgssm_filter)(model, y).marginal_loglik),
        totals,
        totals,
        slopes,
    ),
    Contest(
        "`rts_smoother`",
        "dynamax's smoother",
        dg.rts_smoother,
        by_dynamax(lgssm_smoother),
        lambda ours: ours[:2],
        lambda peer: (peer.smoothed_means, peer.smoothed_covariances),
        smoothed,
    ),
    Contest(
        "`kalman_filter`",
        "dynamax's filter",
        dg.kalman_filter,
        by_dynamax(lgssm_filter),
        lambda ours: ours[:2],
        lambda peer: (peer.filtered_means, peer.filtered_covariances),
        filtered,
    ),
    E_STEP,
)


def contend(contest: Contest, draws: Draws, batched: bool, rounds: int) -> list[Row]:
    """On a batch the peer gets the faster of `vmap` and a loop."""
    model, y = draws if batched else member(draws, 0)
    mapped = jax.vmap if batched else lambda function: function
    theirs, rows = [partial(jax.jit(mapped(contest.theirs)), model, y)], []
    if batched:
        loop = jax.jit(lambda *batch: jax.lax.map(lambda one: contest.theirs(*one), batch))
        theirs.append(partial(loop, model, y))
    for name, share in GAPS.items():
        series = with_gaps(y, share)
        programs = (partial(contest.ours, missing=share > 0, native=on) for on in (True, False))
        ours = [partial(jax.jit(mapped(program)), model, series) for program in programs]
        last = partial(member, index=-1) if batched else lambda result: result
        if share:
            expected = contest.with_gaps(*last((model, series)))
        else:
            expected = contest.of_dynamax(last(theirs[0]()))
        for path in ours:
            for found, wanted in zip(contest.comparable(last(path())), expected, strict=True):
                check(found, wanted)
        times = race(*ours, *theirs, rounds=rounds, calls=3 if batched else 11)
        work = f"{len(y)} E-steps in one call" if batched else contest.work
        rows.append((f"{work}, {name}", contest.peer, times[0], times[1], min(times[2:])))
    return rows


def inference(draws: Draws, rounds: int) -> list[Row]:
    rows = [row for contest in CONTESTS for row in contend(contest, draws, False, rounds)]
    return rows + contend(E_STEP, draws, True, rounds)
