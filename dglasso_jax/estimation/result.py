"""What `fit` and `select` return."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._linalg import Scalar, Square
from dglasso_jax.ssm.model import Model


class Status(eqx.Enumeration):
    """Why a fit stopped. Compare with `fit.status == Status.converged`; a batch gives an array."""

    converged = "converged: the residual is within tol"
    max_iter = "max_iter: the iteration limit came first; raise Options.max_iter or the penalties"
    small_steps = (
        "small_steps: the steps fell below Options.step_tol, but the residual is above tol"
    )
    stalled = (
        "stalled: rounding error hides any further descent, but the residual is above tol; "
        "centre the data, use float64 or raise Options.tol"
    )
    numerical_failure = (
        "numerical_failure: the likelihood overflowed, or a matrix is too ill-conditioned; "
        "centre and scale the data, use a less diffuse Sigma0, or use float64"
    )
    unexpected_nan = "unexpected_nan: y holds NaN but was taken to have no gaps; pass missing=True"
    infinite_data = "infinite_data: y holds an infinite value; mark a gap with NaN"
    no_data = "no_data: every entry of y is missing"
    bad_penalty = (
        "bad_penalty: lambda_A and lambda_P must be non-negative, "
        "and lambda_P symmetric with a finite diagonal"
    )
    bad_noise = "bad_noise: R must be finite, symmetric and positive definite"
    bad_model = (
        "bad_model: H, mu0, Sigma0 and init must be finite, "
        "and Sigma0 and the P of init symmetric and positive definite"
    )


# One of the members of Status, or an array of them. Type checkers take the members for strings.
Outcome = Any


class Fit(eqx.Module):
    """A fitted model and how it was reached. Under `vmap` every field gains a leading axis.

    Attributes:
        model: The estimate; if the fit failed, its last good iterate.
        loss: The negative log-likelihood plus the penalties; NaN if the input was unusable.
        loss_history: The loss at the start and after each iteration. It has `max_iter + 1`
            entries and repeats its last value. A rise within rounding error counts as no change.
        n_iter: The number of iterations.
        residual: The unit-free distance from stationarity.
        status: Why the fit stopped.
    """

    model: Model
    loss: Scalar
    loss_history: Float[Array, " max_iter+1"]
    n_iter: Int[Array, ""]
    residual: Scalar
    status: Outcome

    @property
    def A(self) -> Square:
        return self.model.A

    @property
    def P(self) -> Square:
        return self.model.P

    @property
    def Q(self) -> Square:
        return self.model.Q

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == Status.converged

    @property
    def message(self) -> Any:
        """The status in words, outside a trace: a string, or an array of them for a batch."""
        (codes,), structure = jax.tree.flatten(self.status)
        present, index = np.unique(np.asarray(codes), return_inverse=True)
        members = [jax.tree.unflatten(structure, [np.asarray(code)]) for code in present]
        words = np.array([Status[member] for member in members])  # type: ignore[misc, valid-type]
        return words[index.reshape(codes.shape)] if codes.ndim else str(words[0])


class Sweep(NamedTuple):
    """The criterion and the number of edges at each level, and the level chosen."""

    levels: Float[Array, " levels"]
    criterion: Float[Array, " levels"]
    edges: Int[Array, " levels"]
    chosen: Scalar


class Selection(eqx.Module):
    """The result of `select`.

    Attributes:
        fit: The fit at the chosen penalties.
        lambda_A, lambda_P: Those penalties, as matrices that `fit` accepts.
        scores_A, scores_P: The size of every entry in standard errors, in a fit that leaves its
            matrix dense. Zero for a forbidden edge.
        cutoff: The score below which an entry of `A` was ruled out for not standing out from the
            others. Zero unless the scores show that the model is only roughly right.
        R_rejected: With `R=None`, whether a learnt `R` fitted better but swallowed the signal, so
            that negligible noise was assumed instead.
        pilot: The barely penalised fit that the scores come from.
        path: The sweeps, by name: `"A"`, `"P, unlinked pairs"` and `"P, linked pairs"`.
    """

    fit: Fit
    lambda_A: Square
    lambda_P: Square
    scores_A: Square
    scores_P: Square
    cutoff: Scalar
    R_rejected: Bool[Array, ""]
    pilot: Fit
    path: dict[str, Sweep]
