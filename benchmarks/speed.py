"""Our speed as a ratio to dynamax, statsmodels and pykalman, with the results checked equal."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm import lgssm_smoother
from matplotlib.figure import Figure

import dglasso_jax as dg
from benchmarks import peers
from benchmarks.problems import PRIOR, controlled, draw, member, sparse
from benchmarks.report import COLOURS, ROOT, Report, duration, race, run
from dglasso_jax.ssm.reduction import Chain, Upward, eliminate, is_coupled


def check(ours: Any, means: Any, covs: Any, log_likelihood: Any) -> None:
    """The peer's smoother must give our `Psi` and likelihood; dynamax adds 1e-9 in its solves."""
    Psi = np.mean(covs, axis=-3) + means.mT @ means / means.shape[-2]
    np.testing.assert_allclose(ours.Psi, Psi, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(ours.nll, -np.asarray(log_likelihood), rtol=1e-8)


def first_fits(y: Any, rounds: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "y.npy", y)

        def fresh(who: str) -> float:
            command = [sys.executable, "-m", "benchmarks.first_call", who, str(path)]
            return float(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)

        return np.median(
            [[fresh("ours"), fresh("dynamax")] for _ in range(rounds)], axis=0
        ).tolist()


def targets(report: Report) -> None:
    B, rounds = (4, 1) if report.tiny else (200, 7)
    models, ys = draw(controlled(), B)
    model, y = member((models, ys), 0)
    params = jax.vmap(lambda model: peers.dynamax_model(model)[1])(models)
    gappy = jnp.where(jax.random.bernoulli(jax.random.key(1), 0.1, ys.shape), jnp.nan, ys)

    ours, ours_many = jax.jit(dg.sufficient_statistics), jax.jit(jax.vmap(dg.sufficient_statistics))
    ours_gaps = jax.jit(jax.vmap(lambda m, y: dg.sufficient_statistics(m, y, missing=True)))
    theirs, theirs_many = jax.jit(lgssm_smoother), jax.jit(jax.vmap(lgssm_smoother))
    one_params, statsmodels = member(params, 0), peers.statsmodels_smoother(model, y)

    def fits() -> dg.Fit:
        return dg.fit_batch(ys, 10.0, 8.0, R=0.01, **PRIOR, progress=False)

    for mine, peer in (
        (ours(model, y), theirs(one_params, y)),
        (ours_many(models, ys), theirs_many(params, ys)),
    ):
        check(mine, peer.smoothed_means, peer.smoothed_covariances, peer.marginal_loglik)
    for mine, series in ((ours(model, y), y), (member(ours_gaps(models, gappy), 0), gappy[0])):
        peer = peers.statsmodels_smoother(model, series)()
        check(mine, peer.smoothed_state.T, peer.smoothed_state_cov.T, peer.llf)
    fitted = fits()
    assert fitted.converged.all()
    first = member(fitted, 0)
    cost = 10 * jnp.abs(first.A).sum() + 8 * jnp.abs(first.P).sum()
    np.testing.assert_allclose(
        first.loss - cost, -peers.statsmodels_smoother(first.model, y)().llf, rtol=1e-8
    )

    one, dynamax_one, smoother = race(
        lambda: ours(model, y), lambda: theirs(one_params, y), statsmodels, rounds=rounds, calls=15
    )
    many, gaps, dynamax_many, whole = race(
        lambda: ours_many(models, ys),
        lambda: ours_gaps(models, gappy),
        lambda: theirs_many(params, ys),
        fits,
        rounds=rounds,
    )
    rows = [
        ("One E-step", "dynamax's jitted smoother", one, dynamax_one, 40),
        ("One E-step", "statsmodels' smoother", one, smoother, 10),
        (f"{B} E-steps", "dynamax under `vmap`", many, dynamax_many, 25),
        (f"{B} E-steps, 10% gaps", "dynamax under `vmap`, no gaps", gaps, dynamax_many, 3),
        (f"{B} fits, `fit_batch`", f"{8 * B} statsmodels passes", whole, 8 * B * smoother, 25),
        (
            "First `fit`, compile included",
            "dynamax's first `fit_em`",
            *first_fits(y, rounds),
            1 / 1.5,
        ),
    ]
    report.table(
        "speed",
        ["Work", "Peer", "Ours", "Theirs", "Speed-up", "Target"],
        [
            (work, peer, duration(a), duration(b), f"**{b / a:.3g}x**", f"{goal:.2g}x")
            for work, peer, a, b, goal in rows
        ],
    )
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    ax = figure.subplots()
    labels = [f"{work}\nagainst {peer}".replace("`", "") for work, peer, *_ in rows]
    ratios = [b / a for _, _, a, b, _ in rows]
    ax.bar_label(ax.barh(labels, ratios, color=COLOURS[0]), fmt="{:.3g}x", padding=3)
    ax.scatter(
        [row[-1] for row in rows], labels, marker="|", s=500, color=COLOURS[4], label="target"
    )
    ax.set(xscale="log", xlim=(0.3, 2 * max(ratios)), xlabel="speed-up (log scale)")
    ax.invert_yaxis()
    ax.legend(frameon=False, markerscale=0.5)
    report.figure("speed", figure)


def em(report: Report) -> None:
    """Unpenalised fits from one start; a peer runs until it is within 0.001 of our likelihood."""
    y = draw(controlled(), 1)[1][0]
    start = dg.Model(0.5 * np.eye(9), np.eye(9), **PRIOR)

    def ours() -> dg.Fit:
        return dg.fit(y, 0.0, 0.0, R=0.01, init=(start.A, start.P), **PRIOR)

    def gap(A: Any, Q: Any) -> float:
        return float(dg.neg_log_likelihood(dg.Model(A, np.linalg.inv(Q), **PRIOR), y) - ours().loss)

    rows = []
    for name, make in (("dynamax", peers.dynamax_em), ("pykalman", peers.pykalman_em)):
        peer = make(start, y)
        count = next(count for count in range(1, 30) if abs(gap(*peer(count))) < 1e-3)
        mine, theirs = race(
            ours, lambda peer=peer, count=count: peer(count), rounds=1 if report.tiny else 5
        )
        rows.append((name, count, duration(theirs), duration(mine), f"**{theirs / mine:.3g}x**"))
    report.table("em", ["Peer's EM", "Its iterations", "Theirs", "Ours", "Speed-up"], rows)


def levels(model: dg.Model, K: int) -> int:
    """The levels of reduction that the fast path runs."""
    n, onward, Z = len(model.A), model.A.T @ model.P @ model.A, model.P + jnp.diag(1 / model.R)
    chain = Chain(
        jnp.linalg.inv(model.Sigma0) + onward, Z + onward, Z, -model.P @ model.A, jnp.int32(K)
    )
    state = Upward(
        chain, jnp.zeros((n, 2)), jnp.int32(0), jnp.zeros((1, 2, n, 3 * n)), jnp.zeros(())
    )
    while is_coupled(state.chain):
        state = eliminate(state)
    return int(state.level)


def rate(report: Report) -> None:
    """The E-step's long products, `(5 levels + 12) Nx^2 K` flops, against one large product."""
    size = 200 if report.tiny else 2000
    big, square, rows = jnp.ones((size, size)), jax.jit(lambda M: M @ M), []
    for n, K in ((9, 1000),) if report.tiny else ((9, 1000), (30, 10_000), (100, 10_000)):
        model, y = member(draw(sparse(n, 0.01), 1, K), 0)
        step = jax.jit(dg.sufficient_statistics)
        ours, peak = race(
            lambda f=step, m=model, y=y: f(m, y), lambda: square(big), rounds=5, calls=5
        )
        achieved, available = (5 * levels(model, K) + 12) * n * n * K / ours, 2 * size**3 / peak
        rows.append(
            (
                n,
                K,
                duration(ours),
                f"{achieved / 1e9:.1f}",
                f"{available / 1e9:.0f}",
                f"{achieved / available:.0%}",
            )
        )
    report.table("rate", ["Nx", "K", "E-step", "Its GFLOP/s", "A large product's", "Share"], rows)


def acceleration(report: Report) -> None:
    """E-steps to the default residual, with and without acceleration."""
    count, rows = 2 if report.tiny else 20, []
    cases = (
        ("`R = I`", 1.0, 0.0, False),
        ("Half the entries missing", 0.01, 0.5, False),
        ("Learning `R = 0.3 I`", 0.3, 0.0, True),
    )
    for name, R, share, learn in cases[: 1 if report.tiny else None]:
        ys = draw(controlled(R=R), count)[1]
        ys = jnp.where(jax.random.bernoulli(jax.random.key(1), share, ys.shape), jnp.nan, ys)
        fast, plain = (
            dg.fit_batch(
                ys,
                10.0,
                8.0,
                R=R,
                **PRIOR,
                options=dg.Options(accelerate=on, learn_R=learn, max_iter=3000),
            )
            for on in (True, False)
        )
        both = np.asarray(fast.converged & plain.converged)
        np.testing.assert_allclose(fast.loss[both], plain.loss[both], rtol=1e-8)
        steps = float((fast.n_iter + 1).mean()), float((2 * plain.n_iter + 1).mean())
        counts = (
            f"{n:.0f} ({int(fit.converged.sum())} of {count} converged)"
            for n, fit in zip(steps, (fast, plain), strict=True)
        )
        rows.append((name, *counts, f"**{steps[0] / steps[1]:.2g}**"))
    report.table(
        "acceleration", ["Problem", "Accelerated", "Plain, up to 3000 iterations", "Ratio"], rows
    )


if __name__ == "__main__":
    run("speed", [targets, em, rate, acceleration])
