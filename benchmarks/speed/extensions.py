"""A learnt `H`, posterior paths, changing dynamics and a concave penalty, each beside a peer."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_posterior_sample, lgssm_smoother

import dglasso_jax as dg
from benchmarks import peers
from benchmarks.problems import PRIOR, controlled, draw, member, sparse
from benchmarks.report import Report, duration, race

# The work, the peer, our seconds and the peer's.
Row = tuple[str, str, float, float]
COLUMNS, STATES, EM_STEPS = 30, 4, 1000


def loadings(K: int, rounds: int) -> Row:
    """Each library takes its own default start."""
    keys, H = jax.random.split(jax.random.key(0), 4), np.eye(COLUMNS, STATES)
    true_H = jax.random.normal(keys[0], H.shape).at[:STATES].set(np.eye(STATES))
    truth = dg.Model(sparse(STATES)(keys[1]).A, np.eye(STATES), 1.0, true_H)
    y, held = dg.simulate(keys[2], truth, K)[1], np.arange(COLUMNS)[:, None] < STATES
    known = {"H": H, "lambda_H": np.where(held, np.inf, 0 * H), "options": dg.Options(learn_R=True)}
    ours = partial(dg.fit, y, 0.0, 0.0, R=1.0, **known)
    fit = ours()
    assert fit.converged
    theirs = lgssm_smoother(peers.dynamax_model(fit.model)[1], y).marginal_loglik
    np.testing.assert_allclose(fit.loss, -theirs, rtol=1e-7)

    ssm = LinearGaussianSSM(STATES, COLUMNS, has_dynamics_bias=False, has_emissions_bias=False)
    params, props = ssm.initialize(keys[3])
    steps = peers.dynamax_diagonal_em(ssm, props, y, float(fit.loss) + 0.1, EM_STEPS)
    work = f"{COLUMNS} columns on {STATES} states, `H` and `R` learnt"
    peer = f"dynamax's EM, {steps(params)} steps"
    return work, peer, *race(ours, partial(steps, params), rounds=rounds)


def paths(model: dg.Model, y: Any, rounds: int, count: int = 100) -> Row:
    params, key = peers.dynamax_model(model)[1], jax.random.key(0)
    zeros = {"bias": jnp.zeros(len(model.P)), "input_weights": jnp.zeros((len(model.P), 0))}
    params = params._replace(
        dynamics=params.dynamics._replace(**zeros), emissions=params.emissions._replace(**zeros)
    )
    sampler = jax.jit(jax.vmap(lgssm_posterior_sample, (0, None, None)))
    ours = partial(dg.sample_states, key, model, y, count)
    theirs = partial(sampler, jax.random.split(key, count), params, y)
    smoothed = dg.rts_smoother(model, y)
    for drawn in (ours(), theirs()):
        errors = (drawn - smoothed.means) / jnp.sqrt(jnp.diagonal(smoothed.covs, 0, 1, 2))
        np.testing.assert_allclose([errors.mean(), errors.var()], [0, 1], atol=0.01)
    return (
        f"{count} posterior paths",
        "dynamax's sampler under `vmap`",
        *race(ours, theirs, rounds=rounds),
    )


def changing(model: dg.Model, y: Any, rounds: int) -> Row:
    A = model.A * jnp.linspace(1, 0.5, len(y))[:, None, None]
    params = peers.dynamax_model(model)[1]
    params = params._replace(dynamics=params.dynamics._replace(weights=A))
    ours = partial(dg.rts_smoother, eqx.tree_at(lambda m: m.A, model, A), y)
    theirs = partial(jax.jit(lgssm_smoother), params, y)
    np.testing.assert_allclose(ours().means, theirs().smoothed_means, atol=1e-6)
    np.testing.assert_allclose(ours().covs, theirs().smoothed_covariances, atol=1e-6)
    return (
        "The smoother with an `A` for each row",
        "dynamax's smoother",
        *race(ours, theirs, rounds=rounds, calls=5),
    )


def concave(ys: Any, rounds: int) -> Row:
    def fits(penalty: dg.penalties.Penalty) -> Any:
        known = {"R": 0.01, "penalty_A": penalty, "penalty_P": penalty, **PRIOR}
        return partial(jax.jit(jax.vmap(lambda y: dg.fit(y, 10.0, 8.0, **known))), ys)

    both = fits(dg.penalties.MCP()), fits(dg.penalties.L1())
    assert all(work().converged.all() for work in both)
    return f"{len(ys)} fits with MCP", "The same with the lasso", *race(*both, rounds=rounds)


def extensions(report: Report) -> None:
    B, K, rounds = (4, 200, 1) if report.tiny else (200, 2000, 5)
    models, ys = draw(controlled(), B)
    model, y = member((models, ys), 0)
    rows = (
        loadings(K, rounds),
        paths(model, y, rounds),
        changing(model, y, rounds),
        concave(ys, rounds),
    )
    report.table(
        "extensions",
        ["Work", "Peer", "Theirs", "Ours", "Speed-up"],
        [(work, peer, duration(b), duration(a), f"**{b / a:.3g}x**") for work, peer, a, b in rows],
    )
