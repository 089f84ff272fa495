"""How well the work is spent: arithmetic, iterations and gradients."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import dglasso_jax as dg
from benchmarks.problems import PRIOR, controlled, draw, member, sparse
from benchmarks.report import Report, duration, race


def rate(report: Report) -> None:
    """The E-step of a complete series beside one large product.

    It is credited with the least that it needs, six products of `Nx^2 K` multiplications.
    """
    size = 200 if report.tiny else 2000
    square, rows = partial(jax.jit(lambda M: M @ M), jnp.ones((size, size))), []
    for n, K in ((9, 1000),) if report.tiny else ((9, 1000), (30, 10_000), (100, 10_000)):
        model, y = member(draw(sparse(n, 0.01), 1, K), 0)
        steps = [
            partial(jax.jit(partial(dg.sufficient_statistics, native=native)), model, y)
            for native in (True, False)
        ]
        np.testing.assert_allclose(steps[0]().nll, steps[1]().nll, rtol=1e-9)
        ours, pure, peak = race(*steps, square, rounds=3, calls=3)
        achieved, available = 12 * n * n * K / ours, 2 * size**3 / peak
        rates = f"{achieved / 1e9:.1f}", f"{available / 1e9:.0f}", f"{achieved / available:.0%}"
        rows.append((n, K, duration(pure), duration(ours), *rates))
    header = ["Nx", "K", "Pure JAX", "Kernels", "Their GFLOP/s", "A large product's", "Share"]
    report.table("rate", header, rows)


def gradients(report: Report) -> None:
    """The gradient of the held-out likelihood in a matrix of penalties, and central differences."""
    y = draw(controlled(), 1)[1][0]

    @jax.jit
    def held_out(penalties: Any) -> Any:
        fitted = dg.fit(y[:700], penalties, 8.0, R=0.01, **PRIOR, options=dg.Options(tol=1e-10))
        return dg.neg_log_likelihood(fitted.model, y[700:])

    at, steps = jnp.full((9, 9), 10.0), 1e-3 * np.eye(81).reshape(81, 9, 9)

    def differences() -> np.ndarray:
        return np.array([held_out(at + step) - held_out(at - step) for step in steps]) / 2e-3

    implicit = partial(jax.jit(jax.grad(held_out)), at)
    np.testing.assert_allclose(implicit().ravel(), differences(), rtol=1e-4, atol=1e-6)
    times = race(partial(held_out, at), implicit, differences, rounds=3)
    report.text(
        "gradients",
        "The value takes {}, its gradient {}, and central differences {}.".format(
            *map(duration, times)
        ),
    )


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
