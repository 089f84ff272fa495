"""Tables with causes that no column shows, and with variables that several columns measure."""

from typing import NamedTuple

import numpy as np

from benchmarks.shocks import Rng, driven

WARM_UP = 100
# Three latent variables in a chain, and the loadings of each one's indicators.
LATENT = np.array([[0.7, 0, 0], [0.3, 0.5, 0], [0, -0.3, 0.6]])
LOADINGS = np.array([1.0, 0.8, -1.5])
INDICATORS = {name: [f"x{3 * at + i}" for i in range(3)] for at, name in enumerate("abc")}


class Confounded(NamedTuple):
    y: np.ndarray
    A: np.ndarray
    causes: np.ndarray
    loadings: np.ndarray


def confounded(rng: Rng, n: int, causes: int, rows: int = 1200, missing: float = 0) -> Confounded:
    """`n` arrows of size 0.2 to 0.4. Each cause is slow, and drives half of the columns."""
    while True:
        A = np.diag(np.append(rng.uniform(0.2, 0.6, n), rng.uniform(0.7, 0.95, causes)))
        pairs = rng.permutation(np.argwhere(1 - np.eye(n)))[:n]
        A[*pairs.T] = rng.uniform(0.2, 0.4, n) * rng.choice([-1, 1], n)
        for cause in range(n, n + causes):
            A[rng.permutation(n)[: n // 2], cause] = rng.uniform(0.4, 0.8, n // 2)
        if np.abs(np.linalg.eigvals(A)).max() < 0.97:
            break
    x = driven(rng.standard_normal((WARM_UP + rows, n + causes)), A)[WARM_UP:]
    y = np.where(rng.random((rows, n)) < missing, np.nan, x[:, :n])
    return Confounded(y, A[:n, :n], x[:, n:], A[:n, n:])


def measured(rng: Rng, rows: int = 600) -> tuple[np.ndarray, np.ndarray]:
    """The indicators of `LATENT`, each with noise of variance one, and the variables themselves."""
    x = driven(rng.standard_normal((WARM_UP + rows, len(LATENT))), LATENT)[WARM_UP:]
    return np.kron(x, LOADINGS) + rng.standard_normal((rows, 3 * len(LATENT))), x
