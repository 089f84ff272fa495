"""Random awkward problems, judged by NumPy code that shares nothing with the library."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import dglasso_jax as dg
from benchmarks.descent import iterates
from benchmarks.report import Report, run
from dglasso_jax.penalties import MCP, Stable

# Few shapes, so that the time goes into fitting rather than compiling: (K, Nx, Ny).
SHAPES = ((2, 3, 3), (4, 6, 6), (40, 1, 1), (60, 4, 4), (200, 6, 6), (60, 4, 2), (60, 3, 5))
DTYPES = ("float32", "float64")
FAULTS = (
    "Silent non-finite result",
    "`P` not positive definite",
    "Rise of the loss",
    "False convergence",
)
PATHS = {"kernels": {}, "pure JAX": {"native": False}}
Problem = dict[str, Any]
# The shape of MCP, and the bound on `A`.
KNEE, BOUND = 0.25, 0.9


def random_problem(rng: np.random.Generator, K: int, nx: int, ny: int, gaps: bool) -> Problem:
    def sometimes(chance: float = 0.1) -> bool:
        return bool(rng.random() < chance)

    def decades(low: float, high: float, size: int | None = None) -> Any:
        return 10 ** rng.uniform(low, high, size)

    A = rng.normal(size=(nx, nx)) * (rng.random((nx, nx)) < 0.5) + 0.5 * np.eye(nx)
    A *= rng.choice([0, 0.3, 0.7, 0.9, 0.99, 1, 1.02]) / np.abs(np.linalg.eigvals(A)).max()
    shocks = np.linalg.qr(rng.normal(size=(nx, nx)))[0] * decades(
        -3 if sometimes() else -0.3, 0, nx
    )
    H = np.eye(nx) if nx == ny else rng.normal(size=(ny, nx))
    if nx != ny and sometimes(0.3):
        H = np.outer(H[:, 0], H[0])
    R = decades(-10, -4, ny) if sometimes() else decades(-3, 1, ny)
    x, y = rng.normal(size=nx), np.empty((K, ny))
    for k in range(K):
        x = A @ x + shocks @ rng.normal(size=nx)
        y[k] = H @ x + R**0.5 * rng.normal(size=ny)

    if sometimes():
        y[:, 0] = rng.choice([0, 3.0])
    if sometimes():
        y[:, -1] = y[:, 0]
    if sometimes():
        y += decades(1, 4)
    if sometimes(0.05):
        y[rng.integers(K), 0] *= 1e3
    if gaps:
        y[1:][rng.random((K - 1, ny)) < rng.choice([0.05, 0.3, 0.7])] = np.nan
        y[K // 4 + 1 : 3 * K // 4] *= np.nan if sometimes(0.2) else 1
        y[:, 1:2] *= np.nan if sometimes() else 1

    units = decades(-4, 4, ny) if sometimes(0.4) else np.ones(ny)
    states = units if nx == ny else np.ones(nx)
    weights = [
        rng.choice([0, decades(-2, 2), decades(3, 10)], p=[0.15, 0.75, 0.1]) * np.ones((nx, nx))
        for _ in "AP"
    ]
    if sometimes():
        forbidden = np.triu(rng.random((nx, nx)) < 0.4, 1)
        weights[0][forbidden] = weights[1][forbidden | forbidden.T] = np.inf
    return {
        "y": y * units,
        "lambda_A": weights[0] * np.outer(1 / states, states),
        "lambda_P": weights[1] * np.outer(states, states),
        "R": R * units**2,
        "H": None if nx == ny else H * units[:, None],
        "Sigma0": rng.choice([1e-10, 1, 1, 1, 1e8]) * states**2,
    }


def factorise(model: dg.Model, y: np.ndarray) -> tuple[float, list[np.ndarray], np.ndarray]:
    """The nll, the triangular rows of each state but the last, and those of the last.

    It is Paige and Saunders' QR factorisation of the whitened least-squares problem for the states.
    """
    A, P, R, Sigma0 = (np.asarray(M, float) for M in (model.A, model.P, model.R, model.Sigma0))
    n, K = len(A), len(y)
    H, W = np.eye(n) if model.H is None else np.asarray(model.H, float), np.linalg.cholesky(P).T
    known = np.column_stack([np.diag(np.diag(Sigma0) ** -0.5), np.zeros(n)])
    twice = np.log(np.diag(Sigma0)).sum() - 2 * K * np.log(np.diag(W)).sum()
    steps = []
    for row in y:
        seen = ~np.isnan(row)
        data = (
            np.column_stack([np.zeros((ny := len(row), n)), H, np.nan_to_num(row)])
            * (seen / R**0.5)[:, None]
        )
        rows = np.vstack(
            [np.insert(known, [n] * n, 0, axis=1), np.column_stack([-W @ A, W, np.zeros(n)]), data]
        )
        # Householder QR is accurate on rows of very different weights if the heavy ones come first.
        T = np.linalg.qr(
            rows[np.argsort(-np.abs(rows[:, :-1] * np.tile(np.diag(P) ** -0.5, 2)).max(1))],
            mode="r",
        )
        steps.append(T[:n])
        known = T[n : 2 * n, n:]
        twice += 2 * np.log(np.abs(np.diag(T)[:n])).sum() + T[2 * n, -1] ** 2 * (ny > 0)
        twice += np.log(2 * np.pi * R[seen]).sum()
    return twice / 2 + np.log(np.abs(np.diag(known))).sum(), steps, known


def moments(model: dg.Model, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means of `E[x x']`, `E[q x']` and `E[q q']`, by a square-root smoother."""
    (_, steps, known), A = factorise(model, y), np.asarray(model.A, float)
    n, K = len(A), len(y)
    # Each state is a matrix whose columns are its mean and a square root of its covariance.
    later = np.linalg.solve(known[:, :n], np.column_stack([known[:, -1], np.eye(n)]))
    Phi, Gamma, Pi = np.zeros((3, n, n))
    for T in reversed(steps):
        right = np.column_stack([-T[:, n:-1] @ later, np.eye(n)])
        right[:, 0] += T[:, -1]
        x = np.linalg.solve(T[:, :n], right)
        q = np.column_stack([later, np.zeros((n, n))]) - A @ x
        Phi, Gamma, Pi = Phi + x @ x.T / K, Gamma + q @ x.T / K, Pi + q @ q.T / K
        later = np.column_stack([x[:, 0], np.linalg.qr(x[:, 1:].T, mode="r").T])
    return Phi, Gamma, Pi


def sizes(X: np.ndarray, problem: Problem) -> tuple[np.ndarray, Any]:
    """The penalty on each entry at a weight of one, and its slope."""
    if "penalty_P" not in problem:
        return np.abs(X), 1
    capped = np.minimum(np.abs(X), KNEE)
    return capped - capped**2 / (2 * KNEE), 1 - capped / KNEE


def loss(model: dg.Model, problem: Problem) -> float:
    A, P = (np.asarray(M, float) for M in (model.A, model.P))
    pairs = (A, problem["lambda_A"]), (P, problem["lambda_P"])
    if "lambda_H" in problem:
        pairs += ((np.asarray(model.H, float) - problem["H"], problem["lambda_H"]),)  # type: ignore[assignment]
    penalty = sum(
        (np.where(X == 0, 0, weights) * sizes(X, problem)[0]).sum() for X, weights in pairs
    )
    return factorise(model, np.asarray(problem["y"], float))[0] + penalty


def violation(model: dg.Model, problem: Problem) -> float:
    """The largest violation of the optimality conditions, in unit-free terms."""
    y, A, P = (np.asarray(M, float) for M in (problem["y"], model.A, model.P))
    Phi, Gamma, Pi = moments(model, y)
    units = np.sqrt(np.outer(np.diag(P), np.diag(P)))
    Q, worst = np.linalg.inv(P / units) / units, 0.0
    blocks = (
        (A, -P @ Gamma, problem["lambda_A"], np.outer(np.diag(P), np.diag(Phi))),
        (P, (Pi - Q) / 2, problem["lambda_P"], np.outer(np.diag(Q), np.diag(Q))),
    )
    # On the bound, A has a multiplier that is not known here.
    on_bound = isinstance(problem.get("penalty_A"), Stable) and np.linalg.norm(A, 2) > 0.999 * BOUND
    for X, gradient, weights, curvature in blocks[int(on_bound) :]:
        active = np.where(X == 0, 0, weights) * sizes(X, problem)[1]
        excess = np.where(
            X == 0,
            np.abs(gradient) - weights / len(y),
            np.abs(gradient + active * np.sign(X) / len(y)),
        )
        worst = max(worst, (excess / np.sqrt(curvature)).max())
    return worst


def faults(fit: dg.Fit, path: list[dg.Model], problem: Problem) -> list[str]:
    """What is wrong with `fit`, and with the `path` of a second run of it.

    The two runs are compiled apart and round differently, so in float32 they can part ways. So
    `fit` is compared only with the start, which they share.
    """
    double = fit.A.dtype == np.float64
    if not all(np.isfinite(M).all() for M in (fit.A, fit.P, fit.model.R)):
        return [FAULTS[0]]
    if not np.isfinite(fit.loss):
        return [] if fit.message.startswith("numerical_failure") else [FAULTS[0]]
    try:
        final = loss(fit.model, problem)
        losses = np.array([loss(model, problem) for model in path])
    except np.linalg.LinAlgError:
        return [FAULTS[1]]
    rounding = (1e-9 if double else 1e-4) * (np.abs(losses) + problem["y"].size)
    rose = (np.diff(losses) > rounding[:-1]).any() or final > losses[0] + rounding[0]
    # Convergence is false if the conditions fail by ten times the tolerance.
    allowed = 1e-5 if double else 3e-3
    false = fit.message.startswith("converged") and not violation(fit.model, problem) <= allowed
    return [
        fault
        for fault, found in zip(FAULTS[1:], ((fit.P != fit.P.T).any(), rose, false), strict=True)
        if found
    ]


def judge(problem: Problem, gaps: bool, options: dg.Options) -> list[str]:
    """What to count for one problem."""
    end = jax.device_get(dg.fit(**problem, missing=gaps, options=options))
    limits = np.unique(np.minimum([0, 1, 2, end.n_iter // 2, end.n_iter], end.n_iter))
    found = faults(end, iterates(limits, **problem, missing=gaps, options=options), problem)
    return ["Problems", f"Status `{end.message.split(':')[0]}`", *found]


def tally(
    report: Report,
    name: str,
    kinds: list[tuple],
    total: int,
    more: Callable[[Problem], dict] = lambda _: {},
    paths: dict[str, dict] = PATHS,
) -> None:
    """Fit `total` problems of these kinds, with the further arguments that `more` gives."""
    rng = np.random.default_rng(7)
    counts: dict[str, Counter] = {
        f"{dtype}, {path}": Counter() for path in paths for dtype in ("float64", "float32")
    }
    for index in tqdm(range(total), unit="problem", mininterval=5):
        shape, gaps, learn, dtype = kinds[index * len(kinds) // total]
        problem = jax.tree.map(
            lambda M, dtype=dtype: M.astype(dtype), random_problem(rng, *shape, gaps)
        )
        for path, how in paths.items():
            found = judge(problem | more(problem), gaps, dg.Options(learn_R=learn, **how))
            if set(found) & set(FAULTS):
                tqdm.write(f"problem {index} {shape} {gaps} {learn} {dtype} {path}: {found}")
            counts[f"{dtype}, {path}"].update(found)
    statuses = sorted(
        {key for count in counts.values() for key in count if key.startswith("Status")}
    )
    rows = [
        (key, *(count[key] for count in counts.values()))
        for key in ("Problems", *FAULTS, *statuses)
    ]
    report.table(name, ["Count", *counts], rows)


def problems(report: Report) -> None:
    shapes = SHAPES[3:4] if report.tiny else SHAPES[3:] + SHAPES[:3]
    cases = ((False, False), (True, False), (False, True))[: 1 if report.tiny else None]
    kinds = [(shape, *case, dtype) for dtype in DTYPES for shape in shapes for case in cases]
    tally(report, "stress", kinds, 12 if report.tiny else 10_000)


def in_parallel(report: Report) -> None:
    """Series with gaps, of one level of blocks and of two."""
    shapes = SHAPES[3:4] if report.tiny else (*SHAPES[3:], (1100, 2, 2))
    kinds = [
        (shape, True, False, dtype) for dtype in DTYPES[int(report.tiny) :] for shape in shapes
    ]
    paths = {"parallel": {"parallel": True}}
    tally(report, "stress-parallel", kinds, 2 if report.tiny else 500, paths=paths)


def free_loadings(problem: Problem) -> dict[str, Any]:
    """Those beyond the first rows, which fix the states."""
    H = problem["H"]
    held = np.arange(len(H))[:, None] < H.shape[1]
    return {"lambda_H": np.where(held, np.inf, 0 * H)}


def blocks(report: Report) -> None:
    for name, total, shape, more in (
        ("loadings", 200, (60, 3, 5), free_loadings),
        ("concave", 200, (60, 4, 4), lambda _: {"penalty_A": MCP(KNEE), "penalty_P": MCP(KNEE)}),
        ("bound", 100, (60, 4, 4), lambda _: {"penalty_A": Stable(BOUND)}),
    ):
        kinds = [(shape, True, False, dtype) for dtype in DTYPES[int(report.tiny) :]]
        tally(report, f"stress-{name}", kinds, 2 if report.tiny else total, more)


if __name__ == "__main__":
    run("stress", [problems, in_parallel, blocks])
