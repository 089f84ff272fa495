"""The move that lets subjects differ, so that the shared graph is that of their mean effects.

The model of random effects gives the search three things. Each subject's rows are weighed by what
they are worth. What a subject's own effects add becomes an input of its equations, since unlike
self-loops would otherwise pass for noise. And the variance of every score allows for the subjects.
"""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from dglasso_jax.analysis.drafts import Draft, draft
from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.analysis.subjects import LEAST_SUBJECTS, Arrows, Ties
from dglasso_jax.selection.random_effects import dilution, dispersion


def _shocks(found: Draft) -> Values:
    """A column counts as unseen in a subject in whom it never moves, as it has no shocks there."""
    subjects = pd.DataFrame(found.study.z).groupby(found.study.recordings.subjects)
    moves = (subjects.transform("max") > subjects.transform("min")).to_numpy()
    return np.where(found.problem.counted & moves, found.trial.estimate.shocks, np.nan)


def _arrows(found: Draft) -> Arrows:
    study, scales = found.study, found.trial.record.scales.values
    sources = np.hstack([found.problem.table.filled, study.u / study.divisors])
    allowed = ~np.isinf(found.fixed[:, : found.longest_lag + 1])
    return Arrows(_shocks(found), sources, scales, study.recordings, allowed)


def _reweighed(found: Draft, arrows: Arrows) -> Draft:
    """The noise must shrink with the signal, so the values are divided, and not the shocks."""
    record, subjects = found.trial.record, found.study.recordings.subjects
    weights = 1 / dilution(arrows.moments, arrows.population)[subjects, None]
    study = dataclasses.replace(found.study, divisors=np.sqrt(weights.mean() / weights))
    return draft(study, found.settings, found.fixed, record, record.scales)


def _dispersion(found: Draft, arrows: Arrows, own: Values) -> Float[np.ndarray, "2 N N"]:
    """The factors on the variance of each pair's arrow, and of its tie."""
    study, n = found.study, len(found.fixed)
    support = found.setup.candidates.without_changes(found.trial.record.support)
    support = study.as_terms(support, np.zeros((n, n), bool))[:, : len(arrows.present)]
    of_arrows = dispersion(arrows.moments, arrows.population, support[:, arrows.present])
    allowed, others = ~np.isinf(found.fixed[:, 0, :n]), ~np.eye(n, dtype=bool)
    ties = Ties(_shocks(found) - own, arrows.population, study.recordings.subjects, allowed)
    of_ties = np.where(others, dispersion(ties.moments, ties.population, others), 1)
    return np.stack([arrows.as_terms(of_arrows, 1).max(1)[:, :n], of_ties])


def with_unlike_subjects(found: Draft) -> Draft:
    recordings = found.study.recordings
    if found.settings.pooled or recordings.subjects.max() + 1 < LEAST_SUBJECTS:
        return found
    if (arrows := _arrows(found)).population.variances.any():
        arrows = _arrows(found := _reweighed(found, arrows))
    own = arrows.own_part(recordings.subjects)
    scales = found.trial.record.scales
    if ((factors := _dispersion(found, arrows, own)) == 1).all():
        return found
    own *= (scales.values * ~recordings.starts)[:, None] * found.study.divisors
    study = dataclasses.replace(found.study, dispersion=factors, own_effects=own)
    return draft(study, found.settings, found.fixed, scales=scales)
