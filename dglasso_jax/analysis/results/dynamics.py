"""A fitted model on the standardised columns, in NumPy, with its nonlinear terms."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.selection.functions import Basis, Terms, unlagged
from dglasso_jax.selection.hidden import bordered
from dglasso_jax.selection.result import Causes

Paths = Float[np.ndarray, "paths K N"]


class Nonlinear(NamedTuple):
    """The nonlinear terms that a fit holds, and their coefficients."""

    basis: Basis
    coefficients: Float[np.ndarray, "N D"]

    @classmethod
    def of(cls, basis: Basis | None, coefficients: Float[np.ndarray, "N slots"]) -> "Nonlinear":
        """Only the terms that are in use."""
        n, used = len(coefficients), coefficients.any(0)
        if basis is None or not used.any():
            empty = Terms(*np.zeros((4, 0), np.int32))
            return cls(Basis(empty, np.zeros(n), np.ones(n), np.zeros((3, 0))), np.zeros((n, 0)))  # type: ignore[arg-type]
        return cls(basis.only(used), coefficients[:, used])

    def columns(self, z: Values, recordings: Recordings) -> Float[np.ndarray, "K D"]:
        """Each term at its lag, as an input of the model."""
        values, lags = unlagged(self.basis, z), np.asarray(self.basis.terms.lag)
        rows = np.maximum(np.arange(len(z))[:, None] - lags, 0)
        return np.where(
            recordings.positions[:, None] >= lags, np.take_along_axis(values, rows, 0), 0
        )


class Dynamics(NamedTuple):
    A: Float[np.ndarray, "N lags*N"]  # with what the factors add
    B: Float[np.ndarray, "N (lags+1)*Nu"]
    nonlinear: Nonlinear
    P: Float[np.ndarray, "N N"]
    R: Float[np.ndarray, "..."]

    @property
    def lags(self) -> int:
        return self.A.shape[1] // len(self.A)

    @property
    def noise_covariance(self) -> Float[np.ndarray, "N N"]:
        return self.R if self.R.ndim == 2 else np.diag(self.R)

    def with_causes(self, causes: Causes) -> "Dynamics":
        """With hidden states after the variables."""
        n, lags, count = causes.loadings.shape
        basis, coefficients = self.nonlinear
        if not count:
            return self
        below = (0, count), (0, 0)
        A = np.concatenate([self.A.reshape(n, lags, n), causes.loadings], 2).reshape(n, -1)
        A = np.pad(A, below)
        A[n:, n : n + count] = np.diag(causes.memory)
        basis = basis._replace(
            means=np.pad(basis.means, (0, count)),
            deviations=np.append(basis.deviations, np.ones(count)),
        )
        return Dynamics(
            A,
            np.pad(self.B, below),
            Nonlinear(basis, np.pad(coefficients, below)),
            bordered(self.P, count, corner=1 / causes.variances),
            np.pad(self.R, (0, count)) if self.R.ndim == 1 else bordered(self.R, count),
        )

    def run(
        self,
        window: Float[np.ndarray, "paths lags*N"],
        observed: Float[np.ndarray, "lags N"],
        pushes: Paths,
        noise: Paths,
    ) -> Paths:
        """The observations that follow a `window` of states, newest first, and those `observed`.

        `pushes` is what the inputs and the shocks add at each step.
        """
        paths, steps, n = pushes.shape
        basis, coefficients = self.nonlinear
        slots = np.arange(coefficients.shape[1])
        lags = np.asarray(basis.terms.lag)
        terms = np.zeros((self.lags + steps, paths, len(slots)))
        terms[: self.lags] = unlagged(basis, observed)[:, None]
        y = np.empty_like(pushes)
        for k in range(steps):
            x = window @ self.A.T + pushes[:, k]
            if len(slots):
                x += terms[self.lags + k - lags, :, slots].T @ coefficients.T
                terms[self.lags + k] = unlagged(basis, x + noise[:, k])
            y[:, k], window = x + noise[:, k], np.hstack([x, window[:, :-n]])
        return y


def normal_draws(
    rng: np.random.Generator, cov: Float[np.ndarray, "N N"], *shape: int
) -> np.ndarray:
    """Draws of mean zero, also for a singular `cov`."""
    sizes, axes = np.linalg.eigh(cov)
    return rng.normal(size=(*shape, len(cov))) @ (axes * np.sqrt(np.maximum(sizes, 0))).T
