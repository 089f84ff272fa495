"""The calls of `select` for a study: with the caller's constraints, and with or without factors."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax._support import checks
from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.factors import common_shares, count_factors, principal_components
from dglasso_jax.analysis.limits import lags_to_try
from dglasso_jax.analysis.preprocessing import constraints
from dglasso_jax.analysis.preprocessing.columns import Columns
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.study import Study, Terms, among_fitted
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.analysis.subjects import subject_dispersion, subject_scales
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.selecting import select
from dglasso_jax.ssm.model import Model


def coefficients_of(model: Model) -> Float[np.ndarray, "N D"]:
    return np.hstack([M for M in (model.A, model.B) if M is not None])


def first_covariance(z: Values, recordings: Recordings) -> np.ndarray | float:
    """`Sigma0`. With many recordings it matters, so it is then the columns' own covariance."""
    if len(recordings.lengths) == 1:
        return 1.0
    filled = np.nan_to_num(z)
    return 0.99 * filled.T @ filled / len(z) + np.diag(1 - 0.99 * np.square(filled).mean(0))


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


def longest_lag(study: Study, chosen: Selection) -> int:
    """That of any term in the fit."""
    AB = coefficients_of(chosen.fit.model)
    lags = [1, *np.flatnonzero(study.as_terms(AB, np.asarray(chosen.fit.P)).any((0, 2)))]
    lags += [*np.flatnonzero(study.common_part(AB).any((0, 2))) + 1]
    if chosen.basis is not None:
        lags += [*np.asarray(chosen.basis.terms.lag)[AB[:, study.linear_terms :].any(0)]]
    return int(max(lags))


def _held(name: str, penalty: Any, columns: Columns, lags: int) -> Float[np.ndarray, "N lags N"]:
    n, values = len(columns.fitted), np.asarray(checks.as_real(name, penalty), float)
    checks.check_shape(name, values, (), *dict.fromkeys([(n, n), (n, lags * n)]))
    by_lag = np.broadcast_to(values.reshape(n, -1, n) if values.ndim else values, (n, lags, n))
    return by_lag[columns.fitted][..., columns.fitted]


def select_arguments(study: Study, settings: Settings, fixed: Terms) -> dict[str, Any]:
    """The arguments of `select` that are the same for every series like the study's."""
    (z, recordings), columns = (study.z, study.recordings), study.scaling.columns
    n, fixed = z.shape[1], fixed[:, : study.lags + 1]
    arguments = {"R": constraints.standardised_noise(settings.R, study.variables, columns)}
    for graph, penalty, given in (
        ("A", settings.lambda_A, fixed[:, 1:, :n]),
        ("P", settings.lambda_P, fixed[:, :1, :n]),
    ):
        name = f"weights_{graph}" if penalty is None else f"lambda_{graph}"
        base = 1.0 if penalty is None else _held(name, penalty, columns, given.shape[1])
        arguments[name] = np.where(np.isnan(given), base, given).reshape(n, -1)
    # As with the variables, a later lag of an input is less likely.
    later = 1 + np.log1p(np.arange(study.lags + 1))[:, None] / 4
    of_inputs = np.where(np.isnan(fixed[..., n:]), later, fixed[..., n:]).reshape(n, -1)
    factors = study.linear_terms - n * study.lags - of_inputs.shape[1]
    return arguments | {
        "weights_B": np.pad(of_inputs, ((0, 0), (0, factors))),
        "starts": recordings.starts if len(recordings.lengths) > 1 else None,
        "Sigma0": first_covariance(z, recordings),
        "shrinkage": 0.0 if study.factors is None else common_shares(study),
        "dispersion": study.dispersion,
    }


def _select(study: Study, settings: Settings, fixed: Terms, **changes: Any) -> Selection:
    arguments = select_arguments(study, settings, fixed) | changes
    static = {name: getattr(settings, name) for name in ("nonlinear", "robust", "options")}
    chosen = jax.device_get(
        select(study.z, u=study.regressors(study.z), lags=study.lags, **arguments, **static)
    )
    if not np.isfinite(chosen.fit.loss):
        raise ValueError(f"the fit of {listed(study.names)} failed ({chosen.fit.message})")
    return chosen


def _with_factors(
    study: Study, settings: Settings, fixed: Terms, chosen: Selection
) -> tuple[Study, Selection]:
    """The study with common factors, if they were asked for or if they lower the criterion."""
    count = settings.factors
    if count is None:
        # A hidden cause with a memory gives most variables a parent.
        crowded = 2 * (chosen.links & ~np.eye(len(fixed), dtype=bool)).sum() >= len(fixed)
        count = count_factors(np.asarray(chosen.pilot.P), len(study.z)) if crowded else 0
    if not count:
        return study, chosen
    needed = np.flatnonzero((fixed == 0).any((0, 2))).max(initial=1)
    lags = settings.lags or max(longest_lag(study, chosen), int(needed))
    common = dataclasses.replace(study, factors=principal_components(study, count), lags=lags)
    if (
        not settings.factors
        and _select(common, settings, fixed, shrinkage=0.0).criterion >= chosen.criterion
    ):
        return study, chosen
    return common, _select(common, settings, fixed)


def _with_unlike_subjects(
    study: Study, settings: Settings, fixed: Terms, chosen: Selection
) -> tuple[Study, Selection]:
    """If the subjects differ in their effects, the selection in which none outweighs the rest."""

    def dispersion(found: Selection) -> np.ndarray | float:
        pairs = np.where(found.links, found.lags_A, 1)
        z = study.z / np.asarray(found.scales)[:, None]
        return subject_dispersion(residuals(study, found), z, study.recordings, pairs)

    if not np.ndim(dispersion(chosen)):
        return study, chosen
    scales = subject_scales(study.z, study.recordings)
    unlike = dataclasses.replace(
        study, dispersion=dispersion(_select(study, settings, fixed, scales=scales))
    )
    return unlike, _select(unlike, settings, fixed, scales=scales)


def _with_constraints(study: Study, settings: Settings) -> tuple[Study, Terms]:
    fitted, n = study.scaling.columns.fitted, study.z.shape[1]
    rules = constraints.parse_constraints(
        settings.known, settings.forbidden, study.variables, study.inputs, fitted
    )
    study = dataclasses.replace(study, lags=lags_to_try(study, settings, rules), rules=rules)
    return study, constraints.term_weights(rules, (n, study.lags + 1, n + len(study.inputs)), None)


def fit_support(
    study: Study, settings: Settings, support: Bool[np.ndarray, "N lags+1 N+Nu"]
) -> tuple[Study, Terms, Terms, Selection]:
    """As `search`, on just these terms. Also returns the constraints that the caller gave."""
    (study, given), fitted = _with_constraints(study, settings), study.scaling.columns.fitted
    fixed = np.where(among_fitted(support, fitted), 0, np.inf)
    np.fill_diagonal(fixed[:, 0, : len(fixed)], np.nan)
    if settings.factors:
        study = dataclasses.replace(study, factors=principal_components(study, settings.factors))
    return study, fixed, given, _select(study, settings, fixed)


def search(study: Study, settings: Settings) -> tuple[Study, Terms, Selection]:
    """The study with its lags and factors, the table of its constraints, and the selection."""
    study, fixed = _with_constraints(study, settings)
    n, rules, shape = study.z.shape[1], study.rules, fixed.shape

    # A penalty, or an edge that is known without its lag, first needs the lags from a free search.
    needs_lags = settings.lambda_A is not None and settings.lags is None
    if needs_lags or any(edge.lag is None and not edge.weight for edge in rules):
        free = _select(study, settings._replace(lambda_A=None), fixed)
        with np.errstate(all="ignore"):
            scores = study.as_terms(
                np.abs(free.estimates.values) / free.estimates.errors, np.zeros((n, n))
            )
        longest = longest_lag(study, free)
        study = dataclasses.replace(study, lags=longest) if needs_lags else study
        likely = np.where(np.arange(shape[1])[:, None] <= longest, scores, 0)
        fixed = constraints.term_weights(rules, (n, study.lags + 1, shape[2]), likely)

    study, chosen = _with_factors(study, settings, fixed, _select(study, settings, fixed))
    if settings.robust:
        study, chosen = _with_unlike_subjects(study, settings, fixed, chosen)
    return study, fixed[:, : study.lags + 1], chosen
