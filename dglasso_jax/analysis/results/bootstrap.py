"""How sure each edge is: a parametric bootstrap of the whole selection."""

import dataclasses
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dglasso_jax._support.errors import warn
from dglasso_jax.analysis.arguments import select_arguments
from dglasso_jax.analysis.batches import select_each
from dglasso_jax.analysis.preprocessing.columns import centre_and_scale
from dglasso_jax.analysis.preprocessing.study import Study, Terms
from dglasso_jax.analysis.results.dynamics import Dynamics, Nonlinear, Paths, normal_draws
from dglasso_jax.analysis.results.fitted import causes_of, coefficients_of
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.selection.hidden import bordered
from dglasso_jax.selection.result import Selection


class Bootstrap(NamedTuple):
    frequency: Float[np.ndarray, "..."]
    lower: Float[np.ndarray, "..."]
    upper: Float[np.ndarray, "..."]


class Resampled(NamedTuple):
    """Tables of terms over the standardised columns."""

    intervals: Bootstrap
    nonlinear_frequency: Float[np.ndarray, "N lags+1 N"]
    errors: Float[np.ndarray, "draws N lags+1 N"]  # of each replicate's sparse A and P


def _replicate(chosen: Selection) -> tuple:
    """The chosen matrices, the estimates of all their entries, and the nonlinear terms."""
    if not np.isfinite(chosen.fit.loss):
        raise ValueError(chosen.fit.message)
    sparse = (coefficients_of(chosen.fit.model), chosen.fit.P)
    terms = chosen.basis and chosen.basis.terms
    return sparse, (chosen.estimates.values, chosen.pilot.P), terms


def _simulated(
    truth: Dynamics, Sigma0: np.ndarray, scales: np.ndarray, study: Study, settings: Settings
) -> Paths:
    """Centred series with the gaps, the recordings, the scales and the inputs of the study."""
    rng, count = np.random.default_rng(settings.seed), settings.bootstrap
    K, variables = study.z.shape
    n = len(truth.P)
    Sigma0 = bordered(Sigma0, n - variables)
    pushes = scales[:, None] * normal_draws(rng, np.linalg.inv(truth.P), count, K)
    pushes += study.recordings.lagged(study.u, range(truth.lags + 1)) @ truth.B.T
    ys = normal_draws(rng, truth.noise_covariance, count, K)
    unseen = np.full((truth.lags, n), np.nan)
    for rows in np.split(np.arange(K), np.flatnonzero(study.recordings.starts)[1:]):
        window = normal_draws(rng, Sigma0, count, truth.lags).reshape(count, -1)
        with np.errstate(all="ignore"):  # a series that explodes is left out later
            ys[:, rows] = truth.run(window, unseen, pushes[:, rows], ys[:, rows])
    ys = np.where(np.isnan(study.z), np.nan, ys[..., :variables])
    return ys - centre_and_scale(ys)[0]


def _nonlinear_frequency(
    terms: Any, used: np.ndarray, lags: int
) -> Float[np.ndarray, "N lags+1 N"]:
    draws, n = used.shape[:2]
    found = np.zeros((draws, n, lags + 1, n), bool)
    draw, target, slot = np.nonzero(used)
    for sources in (terms.source, terms.other) if terms else ():
        found[draw, target, terms.lag[draw, slot], sources[draw, slot]] = True
    return found.mean(0)


def resample(
    study: Study, fixed: Terms, chosen: Selection, lags: int, settings: Settings
) -> Resampled:
    """Repeat the selection, up to `lags`, on series simulated from its pilot.

    The intervals are around each term's estimate beside the chosen ones, since the sparse fit would
    treat each of its zeros as certain.
    """
    pilot = chosen.pilot.model
    K, n = study.z.shape
    AB, P = coefficients_of(pilot), np.asarray(pilot.P)
    true = study.as_terms(AB, P)[:, : lags + 1]
    A, B = true[:, 1:, :n] + study.common_part(AB)[:, :lags], true[..., n:]
    nonlinear = Nonlinear.of(chosen.basis, AB[:, study.linear_terms :])
    truth = Dynamics(A.reshape(n, -1), B.reshape(n, -1), nonlinear, P, np.asarray(pilot.R))
    truth = truth.with_causes(causes := causes_of(chosen, lags))
    centre = study.as_terms(np.asarray(chosen.estimates.values), P)[:, : lags + 1]
    scales = np.ones(K) if chosen.scales is None else np.asarray(chosen.scales)

    study = dataclasses.replace(study, lags=lags, own_effects=None, divisors=1.0)
    shared = select_arguments(study, settings, fixed) | {
        "scales": scales if np.ptp(scales) else None,
        "nonlinear": nonlinear.coefficients.size > 0,
        "robust": False,
        "causes": len(causes.memory),
    }
    ys: Any = _simulated(truth, np.asarray(pilot.Sigma0), scales, study, settings)
    found = select_each(
        ys, lambda y: shared | {"y": y, "u": study.regressors(y)}, _replicate, settings.progress
    )
    if len(found := [one for one in found if not isinstance(one, ValueError)]) < 2:
        raise ValueError("the bootstrap failed: the fitted model is too unstable to simulate")
    if len(found) < settings.bootstrap:
        warn(f"only {len(found)} of the {settings.bootstrap} bootstrap fits succeeded")

    sparse, dense, terms = jax.tree.map(lambda *each: np.stack(each), *found)
    frequency = _nonlinear_frequency(terms, sparse[0][..., study.linear_terms :] != 0, lags)
    sparse, dense = study.as_terms(*sparse), study.as_terms(*dense)
    centre = centre - (dense.mean(0) - true)
    # The simulated subjects are all alike, so their spread lacks what the real ones add.
    widths = np.ones(true.shape)
    of_arrows, widths[:, 0, :n] = np.sqrt(study.dispersion * np.ones((2, n, n)))
    widths[:, 1:, :n] = of_arrows[:, None]
    reach = NormalDist().inv_cdf((1 + settings.level) / 2) * dense.std(0, ddof=1) * widths
    intervals = Bootstrap((sparse != 0).mean(0), centre - reach, centre + reach)
    return Resampled(intervals, frequency, ((sparse - true) * widths)[..., :n])
