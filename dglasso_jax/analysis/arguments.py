"""A study and the caller's settings, as the arguments of `select`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dglasso_jax._support import checks
from dglasso_jax.analysis.preprocessing.columns import Columns
from dglasso_jax.analysis.preprocessing.constraints import standardised_noise
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.preprocessing.study import Study, Terms
from dglasso_jax.analysis.settings import Settings


def first_covariance(z: Values, recordings: Recordings) -> np.ndarray | float:
    """`Sigma0`. With many recordings it matters, so it is then the columns' own covariance."""
    if len(recordings.lengths) == 1:
        return 1.0
    filled = np.nan_to_num(z)
    return 0.99 * filled.T @ filled / len(z) + np.diag(1 - 0.99 * np.square(filled).mean(0))


def _held(name: str, penalty: Any, columns: Columns, lags: int) -> Float[np.ndarray, "N lags N"]:
    n, values = len(columns.fitted), np.asarray(checks.as_real(name, penalty), float)
    checks.check_shape(name, values, (), *dict.fromkeys([(n, n), (n, lags * n)]))
    by_lag = np.broadcast_to(values.reshape(n, -1, n) if values.ndim else values, (n, lags, n))
    return by_lag[columns.fitted][..., columns.fitted]


def _noise(study: Study, settings: Settings) -> dict[str, Any]:
    """`R`. The noise of a latent variable is known whether or not that of the others is."""
    names, columns, R = study.variables, study.scaling.columns, settings.R
    if not settings.latent_noise:
        return {"R": standardised_noise(R, names, columns)}
    if isinstance(R, Mapping | pd.Series):
        return {"R": standardised_noise({**settings.latent_noise, **R}, names, columns)}
    if np.ndim(R):
        raise ValueError("with indicators, R must be one number or a dict by variable")
    each = [settings.latent_noise.get(name, R or 0) for name in names]
    known = standardised_noise(each, names, columns)
    return {"R": None, "known_noise": known} if R is None else {"R": known}


def _weights(study: Study, settings: Settings, fixed: Terms) -> dict[str, Any]:
    """Those of `A` and of `P`, or the penalties that are held in their place."""
    n, arguments = len(fixed), {}
    for graph, penalty, given in (
        ("A", settings.lambda_A, fixed[:, 1:, :n]),
        ("P", settings.lambda_P, fixed[:, :1, :n]),
    ):
        name = f"weights_{graph}" if penalty is None else f"lambda_{graph}"
        columns = study.scaling.columns
        base = 1.0 if penalty is None else _held(name, penalty, columns, given.shape[1])
        arguments[name] = np.where(np.isnan(given), base, given).reshape(n, -1)
    return arguments


def _inputs(study: Study, fixed: Terms) -> dict[str, Any]:
    """The columns of `Study.regressors`, with their labels and their weights."""
    n, lags, inputs = len(fixed), study.lags, len(study.inputs)
    factors = 0 if study.factors is None else study.factors.shape[1]
    of_inputs = np.where(np.isnan(fixed[..., n:]), 1, fixed[..., n:]).reshape(n, -1)
    of_subjects = np.where(np.eye(n)[:, study.unlike], 0, np.inf)
    labels = [(column, lag + 1) for lag in range(lags + 1) for column in range(inputs)]
    labels += [(inputs + factors + column, 1) for column in range(of_subjects.shape[1])]
    labels += [(inputs + column, lag + 1) for lag in range(lags) for column in range(factors)]
    u = study.regressors(study.z)
    return {
        "u": None if u is None else u / study.divisors,
        "input_labels": tuple(labels),
        "weights_B": np.hstack([of_inputs, of_subjects, np.zeros((n, lags * factors))]),
    }


def select_arguments(study: Study, settings: Settings, fixed: Terms) -> dict[str, Any]:
    fixed = fixed[:, : study.lags + 1]
    recordings = study.recordings
    y = study.z / study.divisors
    # Empty rows at a recording's end say nothing, and an unstable model would overflow over them.
    starts = recordings.starts | recordings.after_last(~np.isnan(y).all(1))
    return {
        **{name: getattr(settings, name) for name in ("nonlinear", "robust", "fdr", "options")},
        **_weights(study, settings, fixed),
        **_inputs(study, fixed),
        **_noise(study, settings),
        "y": y,
        "lags": study.lags,
        "starts": starts if starts[1:].any() else None,
        "Sigma0": first_covariance(study.z, recordings),
        "causes": settings.hidden if study.factors is None else 0,
        "least_misfit": float(study.factors is not None),
        "shrinkage": study.shrinkage,
        "dispersion": study.dispersion,
        "divisors": study.divisors * np.ones((len(y), 1)),
    }
