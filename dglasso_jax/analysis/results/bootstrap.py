"""How sure each edge is: a parametric bootstrap of the whole selection, run as one batch."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.design import Design
from dglasso_jax.analysis.preprocessing.columns import centre_and_scale
from dglasso_jax.analysis.preprocessing.recordings import Values
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.sharding import map_series
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.selecting import select
from dglasso_jax.ssm.model import Model, coefficients
from dglasso_jax.ssm.simulation import simulate


class Bootstrap(NamedTuple):
    frequency: Float[np.ndarray, "..."]
    lower: Float[np.ndarray, "..."]
    upper: Float[np.ndarray, "..."]


class Resampling(NamedTuple):
    draws: int
    level: float
    seed: int
    progress: bool


def _replicate(**arguments: Any) -> tuple:
    """The chosen matrices, the estimates of all their entries, and the loss."""
    chosen = select(**arguments)
    sparse = coefficients(chosen.fit.model), chosen.fit.P
    return sparse, (chosen.estimates.values, chosen.pilot.P), chosen.fit.loss


def _simulated(
    truth: Model, z: Values, design: Design, how: Resampling
) -> Float[np.ndarray, "B K N"]:
    """Centred series with the gaps, the recordings and the inputs of `z`."""
    (n, width), u = truth.A.shape, design.recordings.lagged(design.inputs, range(design.lags + 1))
    A = truth.A + design.common_part(np.asarray(coefficients(truth))).reshape(n, width)
    B = np.asarray(truth.B)[:, : u.shape[1]] if u.size else None
    model = Model(A, truth.P, truth.R, Sigma0=truth.Sigma0, B=B)
    rows: dict[str, Any] = {"u": u if u.size else None, "starts": design.recordings.starts}
    keys = jax.random.split(jax.random.key(how.seed), how.draws)
    drawn = jax.vmap(lambda key: simulate(key, model, len(z), **rows)[1])(keys)
    ys = np.where(np.isnan(z), np.nan, drawn)
    return ys - centre_and_scale(ys)[0]


def resample(
    chosen: Selection,
    z: Values,
    design: Design,
    arguments: dict[str, Any],
    options: Options,
    how: Resampling,
) -> tuple[Bootstrap, int]:
    """Repeat the selection on series simulated from its pilot; also how many were usable.

    The result holds tables of terms. The intervals are around each term's estimate beside the
    chosen ones, since the sparse fit would treat each of its zeros as certain.
    """
    truth = chosen.pilot.model
    own = {"y": _simulated(truth, z, design, how)}
    if design.regressors(z) is not None:
        own["u"] = np.array([design.regressors(y) for y in own["y"]])
    static = {"options": options, "lags": design.lags}
    sparse, dense, loss = jax.device_get(
        map_series(_replicate, own, arguments, static, progress=how.progress)
    )
    if (usable := np.isfinite(loss)).sum() < 2:
        raise ValueError("the bootstrap failed: the fitted model is too unstable to simulate")

    sparse, dense = (design.as_terms(*pair)[usable] for pair in (sparse, dense))
    bias = dense.mean(0) - design.as_terms(np.asarray(coefficients(truth)), np.asarray(truth.P))
    centre = design.as_terms(np.asarray(chosen.estimates.values), np.asarray(truth.P)) - bias
    reach = NormalDist().inv_cdf((1 + how.level) / 2) * dense.std(0, ddof=1)
    return Bootstrap((sparse != 0).mean(0), centre - reach, centre + reach), int(usable.sum())
