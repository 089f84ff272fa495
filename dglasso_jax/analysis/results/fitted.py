"""What a selection holds and leaves, in the terms of its study."""

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.analysis.preprocessing.study import Study
from dglasso_jax.selection.result import Causes, Selection
from dglasso_jax.ssm.model import Model


def coefficients_of(model: Model) -> Float[np.ndarray, "N D"]:
    return np.hstack([M for M in (model.A, model.B) if M is not None])


def residuals(study: Study, chosen: Selection) -> Values:
    """What the past leaves unexplained, over its scale; NaN in the gaps and on a first row."""
    recordings, z = study.recordings, study.z
    past = recordings.lagged(recordings.filled(z), range(1, study.lags + 1))
    driving = study.regressors(z) if chosen.u is None else chosen.u
    predicted = (past if driving is None else np.hstack([past, driving])) @ coefficients_of(
        chosen.fit.model
    ).T
    errors = np.where(
        recordings.positions[:, None] < longest_lag(study, chosen), np.nan, z - predicted
    )
    return errors if chosen.scales is None else errors / np.asarray(chosen.scales)[:, None]


def count_causes(study: Study, chosen: Selection) -> int:
    """The hidden causes of a fit, whether they are states or factors."""
    if chosen.causes is not None:
        return len(chosen.causes.memory)
    return 0 if study.factors is None else study.factors.shape[1]


def causes_of(chosen: Selection, lags: int) -> Causes:
    """The hidden states of a fit, of which there may be none, with their loadings up to `lags`."""
    if chosen.causes is None:
        return Causes.none(len(chosen.links), lags)
    return chosen.causes._replace(loadings=chosen.causes.loadings[:, :lags])


def longest_lag(study: Study, chosen: Selection) -> int:
    """That of any term in the fit."""
    AB = coefficients_of(chosen.fit.model)
    lags = [1, *np.flatnonzero(study.as_terms(AB, np.asarray(chosen.fit.P)).any((0, 2)))]
    lags += [*np.flatnonzero(study.common_part(AB).any((0, 2))) + 1]
    if chosen.causes is not None:
        lags += [*np.flatnonzero(chosen.causes.loadings.any((0, 2))) + 1]
    if chosen.basis is not None:
        lags += [*np.asarray(chosen.basis.terms.lag)[AB[:, study.linear_terms :].any(0)]]
    return int(max(lags))
