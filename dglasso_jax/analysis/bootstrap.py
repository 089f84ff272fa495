"""How sure each edge is: a parametric bootstrap of the whole selection, run as one batch."""

from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.columns import centre_and_scale
from dglasso_jax.estimation.options import Options
from dglasso_jax.estimation.sharding import map_series
from dglasso_jax.selection.result import Selection
from dglasso_jax.selection.selecting import select
from dglasso_jax.ssm.simulation import simulate

Pair = Float[np.ndarray, "2 N N"]  # for A, then for P


class Bootstrap(NamedTuple):
    frequency: Pair
    lower: Pair
    upper: Pair


def resample(
    chosen: Selection,
    z: Float[np.ndarray, "K N"],
    arguments: dict[str, Any],
    options: Options,
    *,
    count: int,
    level: float,
    seed: int,
    progress: bool,
) -> tuple[Bootstrap, int]:
    """Repeat `select(z, **arguments)` on `count` simulated series; also how many were usable.

    The series come from the pilot, with the gaps of `z`, and the intervals are the pilot's too.
    The sparse fit would treat each of its zeros as certain, and so miss every weak edge.
    """
    keys = jax.random.split(jax.random.key(seed), count)
    ys = np.where(
        np.isnan(z),
        np.nan,
        jax.vmap(lambda key: simulate(key, chosen.pilot.model, len(z))[1])(keys),
    )
    static = {"options": options}
    again = map_series(
        select, {"y": ys - centre_and_scale(ys)[0]}, arguments, static, progress=progress
    )
    usable = np.isfinite(np.asarray(again.fit.loss))
    if usable.sum() < 2:
        raise ValueError(f"the bootstrap failed ({again.fit.message[0]})")

    sparse, dense = (np.stack([fit.A, fit.P], axis=1)[usable] for fit in (again.fit, again.pilot))
    centre = 2 * np.stack([chosen.pilot.A, chosen.pilot.P]) - dense.mean(0)  # less the bias
    reach = NormalDist().inv_cdf((1 + level) / 2) * dense.std(0, ddof=1)
    return Bootstrap((sparse != 0).mean(0), centre - reach, centre + reach), int(usable.sum())
