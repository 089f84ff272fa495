"""What `select` returns."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dglasso_jax._support.linalg import Scalar, Square
from dglasso_jax.estimation.result import Fit
from dglasso_jax.selection.functions import Basis
from dglasso_jax.selection.p_values import Estimates


class ThresholdPath(NamedTuple):
    """The score above its least and the number of edges at each threshold, and the best one."""

    levels: Float[Array, " levels"]
    criterion: Float[Array, " levels"]
    edges: Int[Array, " levels"]
    chosen: Scalar


class Causes(NamedTuple):
    """Hidden causes, each an autoregression of order one with a variance of one."""

    loadings: Float[np.ndarray, "Nx lags causes"]
    memory: Float[np.ndarray, " causes"]
    variances: Float[np.ndarray, " causes"]  # of their shocks

    @classmethod
    def none(cls, variables: int, lags: int) -> "Causes":
        return cls(np.zeros((variables, lags, 0)), np.zeros(0), np.zeros(0))


class Rival(NamedTuple):
    """Hidden causes that score about as well as the arrows that they would remove."""

    causes: int
    arrows: Bool[Array, "Nx Nx"]


class Selection(eqx.Module):
    """The result of `select`. Matrices are laid out like `A`: `[i, j]` is about j driving i.

    Attributes:
        fit: The fit at the chosen penalties.
        lambda_A: The penalty on `A` that gives that fit. It is infinite for a term not chosen.
        lambda_B: Likewise for `B`.
        lambda_P: Likewise for `P`.
        links: Whether each pair has an edge, at any lag, linear or not.
        probabilities: The chance that each pair has an arrow, given the data and the model.
        probabilities_B: Likewise for each input.
        probabilities_P: Likewise for each tie.
        scores_A: The evidence for each arrow in standard errors, over all its terms and given the
            chosen parents. It is zero for a forbidden edge.
        scores_P: Likewise for each tie.
        p_values_A: The chance of such evidence for a pair with no arrow.
        p_values_P: The same for a pair with no tie.
        lags_A: The lag at which each pair has the most evidence.
        estimates: `values`, `errors` and `scores` for every single entry of `[A B]`.
        shares: The prior weight of each of those entries among the terms of its pair.
        freedom: The degrees of freedom of the estimates.
        criterion: The score of `fit`: twice its nll, less twice the log of its prior.
        cutoff: Zero, since the prior alone rules edges out.
        R_rejected: With `R=None`, whether a learnt `R` fitted better but swallowed the signal, so
            that no noise was assumed instead.
        pilot: The barely penalised fit that the scores come from. Its `P` is dense.
        path: What a plain threshold on the scores would give, for each of `"A"`,
            `"P, unlinked pairs"` and `"P, linked pairs"`.
        u: With `nonlinear`, the inputs of the fit: the given ones, and then some nonlinear terms,
            among them all that were chosen. Otherwise `None`.
        basis: What those nonlinear terms are.
        scales: With `robust`, the scales of the fit. Otherwise `None`.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(200, 2))
        >>> y[1:, 1] += y[:-1, 0]
        >>> bool(dg.select(y, R=0.01).p_values_A[1, 0] < 1e-6)
        True
    """

    fit: Fit
    lambda_A: Float[Array, "Nx p*Nx"]
    lambda_P: Square
    scores_A: Square
    scores_P: Square
    cutoff: Scalar
    R_rejected: Bool[Array, ""]
    pilot: Fit
    path: dict[str, ThresholdPath]
    lambda_B: Float[Array, "Nx Nu"]
    p_values_A: Square
    p_values_P: Square
    lags_A: Int[Array, "Nx Nx"]
    estimates: Estimates
    freedom: Scalar
    links: Bool[Array, "Nx Nx"]
    shares: Float[Array, "Nx D"]
    criterion: Scalar
    basis: Basis | None
    u: Float[Array, "K Nu"] | None
    scales: Float[Array, " K"] | None
    probabilities: Square
    probabilities_B: Float[Array, "Nx inputs"]
    probabilities_P: Square
    # Only `discover` seeks hidden causes.
    causes: Causes | None = None
    rival: Rival | None = None
