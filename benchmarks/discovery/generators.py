"""Series with a known graph. Each comes with its effects, `[target, lag, source]`."""

from collections.abc import Callable, Sequence

import numpy as np
from tigramite.toymodels import structural_causal_processes as processes

Draw = tuple[np.ndarray, np.ndarray]
Link = Callable[[np.ndarray], np.ndarray]


def linear(x: np.ndarray) -> np.ndarray:
    return x


# The three kinds of link in CauseMe's nonlinear experiments.
CAUSEME: tuple[Link, ...] = (
    linear,
    lambda x: x + 5 * x**2 * np.exp(-(x**2) / 20),
    lambda x: (1 - 4 * np.exp(-(x**2) / 2)) * x,
)
# None of these is among the library's terms.
OTHERS: tuple[Link, ...] = (
    lambda x: 2 * np.abs(x),
    lambda x: 2 * np.sin(1.5 * x),
    lambda x: 2 * np.tanh(2 * x),
    lambda x: 2 * np.maximum(x, 0),
    lambda x: 2 * np.cos(x),
    lambda x: 3.0 * (x > 0.5),
)


def causal_process(
    rng: np.random.Generator,
    n: int,
    rows: int,
    functions: Sequence[Link] = (linear,),
    *,
    links: int | None = None,
    largest: float = 0.4,
    lags: int = 5,
    same_step: float = 0.0,
    shocks: str = "gaussian",
    unit_shocks: bool = False,
) -> Draw:
    """A stationary draw of tigramite's generator, by default with `n` links of size 0.2 to 0.4.

    Own coefficients reach 0.9 and the shocks have a size of 0.5 or 2. With `unit_shocks`, they
    reach 0.8 and the shocks have size 1.
    """
    sizes = [sign * size for sign in (-1, 1) for size in np.linspace(0.2, largest, 5)]
    while True:
        seed = int(rng.integers(2**31))
        parents, noises = processes.generate_structural_causal_process(
            N=n,
            L=links or n,
            dependency_funcs=list(functions),
            dependency_coeffs=sizes,
            auto_coeffs=list(np.arange(10 - unit_shocks) / 10),
            contemp_fraction=same_step,
            max_lag=lags,
            noise_dists=[shocks],
            noise_sigmas=[1.0] if unit_shocks else [0.5, 2.0],
            seed=seed,
            noise_seed=seed + 1,
        )
        effects = np.zeros((n, lags + 1, n))
        for target, own in parents.items():
            for (source, lag), weight, _ in own:
                effects[target, -lag, source] = weight
        companion = np.eye(lags * n, k=-n)
        companion[:n] = np.linalg.solve(np.eye(n) - effects[:, 0], effects[:, 1:].reshape(n, -1))
        if np.abs(np.linalg.eigvals(companion)).max() < 1:
            y, _ = processes.structural_causal_process(parents, rows, noises=noises, seed=seed)
            if np.abs(y).max() < 1e3:
                return y, effects


def logistic_maps(rng: np.random.Generator, n: int = 5, rows: int = 300) -> Draw:
    """`x_i <- x_i (4 - 4 x_i - 0.2 sum of parents) mod 1`, with `n` links."""
    links = np.zeros((n, n))
    links.flat[rng.choice(np.flatnonzero(1 - np.eye(n)), n, replace=False)] = 1
    x = [rng.random(n)]
    for _ in range(rows + 99):
        x.append(x[-1] * (4 - 4 * x[-1] - 0.2 * links @ x[-1]) % 1)
    return np.array(x[100:]), np.stack([0 * links, links], axis=1)
