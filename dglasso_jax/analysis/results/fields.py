"""What a result of `discover` holds. `Graphs` documents the fields, and adds the methods."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dglasso_jax.analysis.preprocessing.clock import Clock
from dglasso_jax.analysis.preprocessing.measurement import Measurement
from dglasso_jax.analysis.preprocessing.recordings import Recordings, subject_level
from dglasso_jax.analysis.preprocessing.study import Scaling, Terms
from dglasso_jax.analysis.results.bootstrap import Bootstrap
from dglasso_jax.analysis.results.dynamics import Nonlinear
from dglasso_jax.io.reading import Reading
from dglasso_jax.selection.result import Causes, ThresholdPath

Matrix = Float[np.ndarray, "N N"]


class Details(NamedTuple):
    """Tables of terms, `[target, lag, source]`, over all the variables and then the inputs."""

    weights: Terms
    scores: Terms
    p_values: Terms
    common: Float[np.ndarray, "fitted lags fitted"]  # what the factors add to the standardised A
    bootstrap: Bootstrap | None


class NonlinearEdges(NamedTuple):
    """Tables `[target, lag, source]` over all the variables, in which a product has two sources."""

    weights: Terms  # the standard deviation of what the source adds
    scores: Terms
    p_values: Terms
    frequency: Terms


class Chances(NamedTuple):
    """The probability that each pair has an edge."""

    arrows: Float[np.ndarray, "N N+Nu"]
    ties: Matrix


class Replicates(NamedTuple):
    """How far each fit of a bootstrap was from the standardised `A` and `P` behind it."""

    errors: Float[np.ndarray, "draws fitted lags+1 fitted"]
    level: Float[np.ndarray, ""]


class Origin(NamedTuple):
    """How a result was asked for, as far as the rest of it does not show."""

    version: str
    given: list[str]  # those of R, lambda_A, lambda_P, known and forbidden that the caller set
    lags_tried: int
    nonlinear: bool  # whether such terms were tried
    unlike_subjects: bool
    fdr: float | None
    bootstrap: int
    level: float
    seed: int
    part: str = "whole"  # or "group" for one of a comparison, or "subject"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fields:
    table: pd.DataFrame
    inputs: list[str]
    A: Matrix
    P: Matrix
    R: Float[np.ndarray, "..."]
    scores_A: Matrix
    scores_P: Matrix
    p_values_A: Matrix
    p_values_P: Matrix
    lambda_A: Float[np.ndarray, "N lags*N"]
    lambda_P: Matrix
    loss_history: Float[np.ndarray, " n_iter+1"]
    converged: bool
    status: str
    warnings: list[str]
    path: dict[str, ThresholdPath]
    bootstrap: Bootstrap | None
    factors: int
    _measurement: Measurement
    _scaling: Scaling
    _details: Details
    _causes: Causes  # the hidden ones that are states, on the standardised columns
    _chances: Chances
    _nonlinear: Nonlinear
    _nonlinear_edges: NonlinearEdges
    _scales: Float[np.ndarray, " K"]
    _outliers: Int[np.ndarray, "cells 2"]  # each one's row and variable
    _constraints: Terms  # among the fitted columns: 0 if known, inf if forbidden, and else NaN
    _same_step: Matrix  # likewise, for the directions within a step
    _replicates: Replicates | None
    _origin: Origin | None = None  # files before format 4 have none

    @functools.cached_property
    def _modelled(self) -> pd.DataFrame:
        """`table` with its transforms applied, and its latent variables."""
        return self._measurement.modelled(self.table)

    @functools.cached_property
    def _reading(self) -> Reading:
        return Reading(self.table)

    @property
    def _subject_level(self) -> int | None:
        """Files of the first releases took the first key for the subject, whatever it was."""
        index, count = self.table.index, len(self._scaling.baseline.levels)
        return subject_level(index) if Recordings.of(index).subjects.max() + 1 == count else 0

    @functools.cached_property
    def _recordings(self) -> Recordings:
        return Recordings.of(self.table.index, self._subject_level)

    @functools.cached_property
    def _clock(self) -> Clock:
        return Clock.of(self.table.index, self._subject_level)

    @property
    def names(self) -> list[str]:
        return [name for name in self._modelled.columns if name not in self.inputs]

    @property
    def lags(self) -> int:
        return self._details.weights.shape[1] - 1

    @property
    def probabilities(self) -> Matrix:
        return self._chances.arrows[:, : len(self.A)]

    def weights(self) -> Terms:
        """Every weight, as `[target, lag, source]`. The variables at lag zero hold `P`."""
        weights, n = self._details.weights.copy(), len(self.A)
        weights[:, 0, :n], weights[:, 1, :n] = self.P, self.A
        return weights

    def strengths(self) -> Terms:
        """`weights` in standard deviations, with partial correlations for the ties."""
        strengths, n = self.weights() / self._scaling.units(self.lags + 1), len(self.A)
        roots = np.sqrt(np.diag(self.P))
        strengths[:, 0, :n] = (np.diag(np.diag(self.P)) - self.P) / np.outer(roots, roots)
        return strengths

    def nonlinear_strengths(self) -> Terms:
        """What each source adds through nonlinear terms, in standard deviations of its target."""
        return self._nonlinear_edges.weights / self._scaling.columns.scales[:, None, None]
