"""Simulate the paper's dataset A, fit it, and score both graphs against the truth."""

import argparse

import jax
import numpy as np

from dglasso_jax import datasets, metrics
from dglasso_jax._support.precision import x64
from dglasso_jax.cli.console import working
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.selecting import select
from dglasso_jax.ssm.model import Model
from dglasso_jax.ssm.simulation import simulate


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="seed of the simulation")


def run(args: argparse.Namespace) -> None:
    with x64(), working("Simulating and fitting 9 variables over 1000 steps"):
        model_key, series_key = jax.random.split(jax.random.key(args.seed))
        truth = jax.jit(datasets.controlled)(model_key)
        _, y = simulate(series_key, truth, 1000)
        known = {"R": truth.R, "mu0": truth.mu0, "Sigma0": truth.Sigma0}
        chosen = select(y, **known, lambda_A=args.lambda_A, lambda_P=args.lambda_P)  # type: ignore[arg-type]
        lines = [chosen.fit.message, *report(truth, chosen, "A"), *report(truth, chosen, "P")]
    print("\n".join(lines))


def report(truth: Model, chosen: Selection, graph: str) -> list[str]:
    title, arrow = ("who drives whom", "->") if graph == "A" else ("who is tied to whom", "--")
    true, found = (np.asarray(getattr(model, graph)) for model in (truth, chosen.fit))
    lines = ["", f"{graph}: {title}", "  edge      estimate   truth"]
    for source, target in np.argwhere(found.T if graph == "A" else np.triu(found, 1)):
        values = f"{found[target, source]:8.3f} {true[target, source]:7.3f}"
        lines.append(f"  x{source} {arrow} x{target}  {values}")
    auc = metrics.auc(true, getattr(chosen, f"scores_{graph}"))
    error = metrics.relative_error(true, found)
    return [
        *lines,
        f"  F1 {metrics.f1(true, found):.2f}, AUC {auc:.2f}, relative error {error:.3f}",
    ]
