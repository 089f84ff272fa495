"""Problems and independent references for the tests."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import dglasso_jax as dg
from benchmarks.descent import iterates

ROOT = Path(__file__).parent.parent
# Most tests fit this shape, so that they share their compilations.
K, N = 200, 4
TRUE_A = np.array([[0.7, 0, 0, 0], [0.5, 0.5, 0, 0], [0, -0.5, 0.6, 0], [0, 0, 0, 0.8]])
TRUE_P = np.array([[1.5, 0, 0, -0.9], [0, 1, 0, 0], [0, 0, 1, 0], [-0.9, 0, 0, 1.5]])
# Three lags: rain reaches the river two steps later, and the river the fish three.
LAGGED_A = np.hstack([np.diag([0.7, 0.5, 0.6, 0.8]), np.zeros((N, 2 * N))])
LAGGED_A[1, N + 0], LAGGED_A[2, 2 * N + 1] = 0.5, -0.5
NAMES = ["rain", "river", "fish", "wind"]


def series(seed=0, rows=K, A=TRUE_A, P=TRUE_P, R=0.01, drift=0.0):
    """`A` may hold several lags, and `drift` is added to the states at every step."""
    rng, n = np.random.default_rng(seed), len(A)
    shocks = np.linalg.solve(np.linalg.cholesky(P).T, rng.normal(size=(n, rows))).T + drift
    window, states = rng.normal(size=A.shape[1]), []
    for q in shocks:
        states.append(A @ window + q)
        window = np.concatenate([states[-1], window[:-n]])
    return np.array(states) + np.sqrt(R) * rng.normal(size=(rows, n))


def starts_at(rows, *firsts):
    return np.isin(np.arange(rows), (0, *firsts))


def frame(seed=0):
    index = pd.date_range("2020-01-01", periods=K, name="day")
    return pd.DataFrame(series(seed) * [1, 100, 0.01, 5] + [0, 1000, 3, -20], index, NAMES)


def with_gaps(y, share=0.15, seed=0):
    y = np.where(np.random.default_rng(seed).random(y.shape) < share, np.nan, y)
    y[len(y) // 2] = np.nan
    return y


def positive_definite(rng, n, *stack):
    M = rng.normal(size=(*stack, n, n))
    return M @ M.mT / n + 0.5 * np.eye(n)


def random_model(seed, nx=3, ny=3, steps=None, radius=0.9, noise=0.5):
    """With `steps`, `H` and `R` vary in time."""
    rng, stack = np.random.default_rng(seed), [steps] if steps else []
    A = rng.normal(size=(nx, nx))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    R, H = noise * positive_definite(rng, ny, *stack), rng.normal(size=(*stack, ny, nx))
    return dg.Model(
        A, positive_definite(rng, nx), R, H, rng.normal(size=nx), positive_definite(rng, nx)
    )


def explicit(model, steps):
    """`H` and `R` as stacks of matrices."""
    H = np.eye(len(model.mu0)) if model.H is None else model.H
    R = np.diag(model.R) if model.R.ndim == 1 else model.R
    return (np.array(np.broadcast_to(M, (steps, *M.shape[-2:]))) for M in (H, R))


def condition(model, y):
    """Mean and covariance of `x_0..x_K` given `y`, and the nll, by dense Gaussian algebra."""
    steps, n = len(y), len(model.A)
    H, R = explicit(model, steps)
    spread = np.linalg.inv(np.eye((steps + 1) * n) - np.kron(np.eye(steps + 1, k=-1), model.A))
    mean = spread[:, :n] @ model.mu0
    cov = spread @ block_diag(model.Sigma0, *[np.linalg.inv(model.P)] * steps) @ spread.T
    seen = ~np.isnan(y).ravel()
    G, values = np.pad(block_diag(*H), ((0, 0), (n, 0)))[seen], y.ravel()[seen]
    S = G @ cov @ G.T + block_diag(*R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, G @ cov).T
    nll = -multivariate_normal(G @ mean, S).logpdf(values) if seen.any() else 0.0
    mean, cov = mean + gain @ (values - G @ mean), cov - gain @ G @ cov
    return np.reshape(mean, (steps + 1, n)), np.reshape(cov, (steps + 1, n, steps + 1, n)), nll


def lagged_model(seed, nx=2, ny=None, lags=3, inputs=2, R=0.5, steps=None):
    """With `ny`, the states are seen through a random `H`, which `steps` makes vary in time."""
    rng = np.random.default_rng(seed)
    return dg.Model(
        A=rng.normal(size=(nx, lags * nx)) * 0.6 / (lags * nx) ** 0.5,
        P=positive_definite(rng, nx),
        R=R,
        H=None if ny is None else rng.normal(size=(*[steps] * bool(steps), ny, nx)),
        mu0=rng.normal(size=nx),
        Sigma0=positive_definite(rng, nx),
        B=rng.normal(size=(nx, inputs)) if inputs else None,
    )


def varying_model(seed, steps, names="ABP"):
    """Two states with two lags and two inputs, seen through three columns."""
    models = [lagged_model(seed + k, ny=3, lags=2) for k in range(steps)]
    fields = {name: getattr(models[0], name) for name in ("A", "P", "R", "H", "mu0", "Sigma0", "B")}
    return dg.Model(
        **fields | {name: np.stack([getattr(m, name) for m in models]) for name in names}
    )


def awkward_rows(seed, steps, ny=3):
    """Observations with gaps, and the inputs, recordings and scales that go with them."""
    rng = np.random.default_rng(seed)
    rows = {
        "u": rng.normal(size=(steps, 2)),
        "starts": starts_at(steps, 5),
        "scales": rng.uniform(0.5, 2, steps),
    }
    return with_gaps(rng.normal(size=(steps, ny)), seed=seed), rows


def condition_windows(model, y, u=None, starts=None, scales=None):
    """Means and covariances of each `[x_k, x_{k-1}, .., x_{k-p}]` given `y`, and the nll.

    Every state is written as an affine function of independent draws, and conditioned densely.
    """
    (steps, _), (n, width), p = y.shape, model.A.shape[-2:], model.lags
    A, P, B = (
        M if M is None else np.broadcast_to(M, (steps, *M.shape[-2:]))
        for M in (model.A, model.P, model.B)
    )
    starts = starts_at(steps) if starts is None else starts
    scales = np.ones(steps) if scales is None else scales
    draws = iter(np.split(np.eye(n * (steps + p * starts.sum())), steps + p * starts.sum()))

    def draw(mean, cov):
        return np.column_stack([mean, np.linalg.cholesky(cov) @ next(draws)])

    windows = []
    for k in range(steps):
        if starts[k]:
            past = np.vstack([draw(model.mu0, model.Sigma0) for _ in range(p)])
        drift = np.zeros(n) if u is None else B[k] @ u[k]
        x = A[k] @ past + draw(drift, scales[k] ** 2 * np.linalg.inv(P[k]))
        windows.append(np.vstack([x, past]))
        past = windows[-1][:width]
    windows, (H, R), seen = np.array(windows), explicit(model, steps), ~np.isnan(y).ravel()
    observed, values = np.vstack(H @ windows[:, :n])[seen], y.ravel()[seen]
    S = observed[:, 1:] @ observed[:, 1:].T + block_diag(*R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, observed[:, 1:]).T
    means = windows[..., 0] + windows[..., 1:] @ gain @ (values - observed[:, 0])
    left = np.eye(len(gain)) - gain @ observed[:, 1:]
    nll = -multivariate_normal(observed[:, 0], S).logpdf(values)
    return means, windows[..., 1:] @ left @ windows[..., 1:].mT, nll


def penalised_loss(model, y, lambda_A, lambda_P):
    costs = (
        np.where(X == 0, 0, weights) * np.abs(X)
        for X, weights in ((model.A, lambda_A), (model.P, lambda_P))
    )
    return float(dg.kalman_filter(model, y).nll) + sum(cost.sum() for cost in costs)


def violation(model, y, lambda_A, lambda_P, lambda_B=0.0, **rows):
    """The largest breach of the optimality conditions, by autodiff through the filter."""
    grad, worst = jax.grad(lambda model: dg.kalman_filter(model, y, **rows).nll)(model), 0
    for name, weights in (("A", lambda_A), ("P", lambda_P), ("B", lambda_B)):
        X, G = getattr(model, name), getattr(grad, name)
        if X is not None:
            active = np.abs(G + np.where(X == 0, 0, weights) * np.sign(X))
            worst = max(worst, np.where(X == 0, np.abs(G) - weights, active).max())
    return worst


def assert_sound(fit):
    """Finite, with an exactly symmetric positive definite `P`."""
    A, P = np.asarray(fit.A, float), np.asarray(fit.P, float)
    assert np.isfinite(A).all() and np.isfinite(fit.loss_history).all()
    np.testing.assert_array_equal(P, P.T)
    assert np.linalg.eigvalsh(P / np.sqrt(np.outer(np.diag(P), np.diag(P)))).min() > 0


def assert_descends(fit, y, lambda_A, lambda_P, tolerance=1e-9, **known):
    """The filter's loss falls at each of the first iterations, and is the one in the history."""
    limits = np.arange(min(int(fit.n_iter), 12) + 1)
    models = iterates(limits, y, lambda_A, lambda_P, **known)
    losses = np.array([penalised_loss(model, y, lambda_A, lambda_P) for model in models])
    rounding = tolerance * (np.abs(losses) + y.size)
    assert (np.diff(losses) <= rounding[1:]).all()
    assert (np.abs(losses - fit.loss_history[limits]) <= rounding).all()


def assert_trees_close(actual, desired, tolerance):
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(desired), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def python(*arguments, cwd=ROOT, check=True, timeout=800, **environment):
    """Run a fresh interpreter."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command,
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert not check or done.returncode == 0, done.stderr[-3000:]
    return done
