"""Each subject's effects, from what the shared fit leaves of that subject's rows."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax._support.errors import listed
from dglasso_jax._support.threads import one_blas_thread
from dglasso_jax.analysis.preprocessing.study import Terms
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.standardised import standardised
from dglasso_jax.analysis.results.terms import embed
from dglasso_jax.analysis.subjects import Arrows, Ties
from dglasso_jax.ssm.filtering import kalman_filter


class Effects(NamedTuple):
    """Tables of terms over the standardised columns. A tie is a partial correlation.

    The fields are as in `Population`. All but `variances` have a first axis for the subjects.
    """

    variances: Terms
    deviations: Terms
    errors: Terms
    scores: Terms
    information: Terms
    sizes: Float[np.ndarray, "subjects N"]  # of the shocks, beside those of the shared fit


def _arrows_and_ties(graphs: Fields, lags: int) -> tuple[Arrows, Ties]:
    """The filter allows for gaps, noise and hidden causes, and its errors follow no earlier row."""
    series, recordings = standardised(graphs), graphs._recordings
    n = series.variables
    means, _, predicted, covariances, _ = series.infer(kalman_filter)
    # A row that follows a gap is harder to predict, and so counts for less.
    variances = np.diagonal(covariances, 0, 1, 2)[:, :n] / series.scales[:, None] ** 2
    scales = series.scales * np.sqrt((variances / variances.min(0)).mean(1))
    residuals = (series.z - predicted)[:, :n] / scales[:, None]
    allowed = ~np.isinf(graphs._constraints)
    allowed = np.pad(allowed, ((0, 0), (0, lags - graphs.lags), (0, 0)), constant_values=True)
    arrows = Arrows(residuals, np.hstack([means[:, :n], series.u]), scales, recordings, allowed)
    shocks = np.where(recordings.starts[:, None], np.nan, residuals)
    shocks -= arrows.own_part(recordings.subjects)
    return arrows, Ties(shocks, arrows.population, recordings.subjects, allowed[:, 0, :n])


@one_blas_thread()
def subject_effects(graphs: Fields, lags: int | None = None) -> Effects:
    arrows, ties = _arrows_and_ties(graphs, max(lags or 0, graphs.lags))
    n, tables = len(ties.moments.uneven), []
    for name in Effects._fields[:-1]:
        terms = arrows.as_terms(getattr(arrows.population, name))
        of_ties = getattr(ties.population, name)
        terms[..., 0, :n] = (of_ties + of_ties.mT) / 2 * (1 - np.eye(n))
        tables.append(terms)
    shocks, counts = arrows.population.shocks, arrows.moments.counts
    usual = np.maximum((shocks * counts).sum(0), 1e-300) / np.maximum(counts.sum(0), 1)
    return Effects(*tables, np.sqrt(np.where(counts.any(0), shocks / usual, 1)))  # type: ignore[call-arg]


def spread_of_strengths(graphs: Fields, effects: Effects) -> Float[np.ndarray, "lags N N"]:
    spread = embed(np.sqrt(effects.variances), graphs._scaling.columns.fitted)
    return spread[:, 1:, : len(spread)].swapaxes(0, 1)


def heterogeneity_notes(graphs: Fields, effects: Effects) -> list[str]:
    """It names first the arrows that only some subjects have, and then those that vary most."""
    spread, n = spread_of_strengths(graphs, effects).max(0), len(graphs.A)
    if not spread.any():
        return []
    shared = (graphs.weights()[:, 1:, :n] != 0).any(1)
    pairs = sorted(np.argwhere(spread).tolist(), key=lambda at: (shared[*at], -spread[*at]))
    names = graphs.names
    arrows = [f"{names[source]} -> {names[target]}" for target, source in pairs]
    return [
        f"the subjects differ in the effects {listed(arrows, 5)}, so the shared graph holds only "
        "their means, and lacks an effect whose mean is zero; see heterogeneity, and subject() for "
        "each one's own graph"
    ]
