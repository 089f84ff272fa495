"""Our speed as a ratio to dynamax and statsmodels, with the results checked equal."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import dglasso_jax as dg
from benchmarks import peers
from benchmarks.problems import PRIOR, controlled, draw, member
from benchmarks.report import COLOURS, ROOT, Report, duration, race
from benchmarks.speed.inference import GAPS, Row, inference, with_gaps


def batches(model: dg.Model, ys: Any, rounds: int) -> list[Row]:
    rows = []
    for name in ("complete", "10% missing"):
        batch = with_gaps(ys, GAPS[name])
        known = {"lambda_A": 10.0, "lambda_P": 8.0, "R": 0.01, "missing": GAPS[name] > 0, **PRIOR}
        paths = dg.Options(), dg.Options(native=False)
        ours = [partial(dg.fit_batch, batch, **known, options=how, progress=False) for how in paths]
        ours += [
            partial(jax.jit(jax.vmap(partial(dg.fit, **known, options=how))), batch)
            for how in paths
        ]
        for path in ours:
            fitted = path()
            first = member(fitted, 0)
            assert fitted.converged.all()
            cost = 10 * jnp.abs(first.A).sum() + 8 * jnp.abs(first.P).sum()
            theirs = -peers.statsmodels_smoother(first.model, batch[0])().llf
            np.testing.assert_allclose(first.loss - cost, theirs, rtol=1e-8)
        smoother = peers.statsmodels_smoother(model, batch[0])
        *times, ten = race(*ours, lambda f=smoother: [f().llf for _ in range(10)], rounds=rounds)
        passes = 8 * len(ys)
        for how, own in (("`fit_batch`", times[:2]), ("`vmap`", times[2:])):
            work = f"{len(ys)} fits by {how}, {name}"
            rows.append((work, f"{passes} statsmodels passes", *own, passes * ten / 10))
    return rows


def first_fit(y: Any, rounds: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "y.npy", y)

        def fresh(who: str) -> float:
            command = [sys.executable, "-m", "benchmarks.speed.first_call", who, str(path)]
            return float(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)

        times = [[fresh(who) for who in ("kernels", "pure", "dynamax")] for _ in range(rounds)]
    return "First `fit` of a process", "dynamax's first `fit_em`", *np.median(times, axis=0)


def ratios(report: Report) -> None:
    B, rounds = (4, 1) if report.tiny else (200, 3)
    models, ys = draw(controlled(), B)
    model, y = member((models, ys), 0)
    rows = [
        *inference(member((models, ys), slice(32)), 3 * rounds),
        *batches(model, ys, rounds),
        first_fit(y, rounds),
    ]
    report.table(
        "speed",
        ["Work", "Peer", "Theirs", "Kernels", "Speed-up", "Pure JAX", "Speed-up"],
        [
            (
                work,
                peer,
                duration(c),
                duration(a),
                f"**{c / a:.3g}x**",
                duration(b),
                f"{c / b:.3g}x",
            )
            for work, peer, a, b, c in rows
        ],
    )
    report.figure("speed", bars(rows))


def bars(rows: list[Row]) -> Figure:
    figure = Figure(figsize=(9, 0.55 * len(rows) + 1), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(rows))
    *ours, theirs = np.array([row[2:] for row in rows]).T
    for label, times, shift, colour in zip(
        ("kernels", "pure JAX"), ours, (-0.2, 0.2), COLOURS[:2], strict=True
    ):
        drawn = ax.barh(places + shift, theirs / times, 0.4, color=colour, label=label)
        ax.bar_label(drawn, fmt="{:.3g}x", padding=3)
    ax.set_yticks(places, [f"{work}\nagainst {peer}".replace("`", "") for work, peer, *_ in rows])
    ax.set(xscale="log", xlim=(0.3, 2 * max(theirs / ours[0])), xlabel="speed-up (log scale)")
    ax.invert_yaxis()
    ax.legend(frameon=False)
    return figure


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
