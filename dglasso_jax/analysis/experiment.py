"""Link scores for a batch of series, as a CauseMe experiment needs them."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.columns import centre_and_scale
from dglasso_jax.estimation.batch import map_series
from dglasso_jax.estimation.selection import select


def score_series(
    series: Float[np.ndarray, "B K N"], **given: float | None
) -> tuple[Float[np.ndarray, "B N N"], np.ndarray, np.ndarray]:
    """Standardise and fit every series, in float64. `given` is `R`, `lambda_A` and `lambda_P`.

    Returns the scores, laid out like `A`; each fit's message; and which fits failed, and so score
    zero. The scores are those of `select`, or `abs(A)` if `lambda_A` is given.
    """
    means, scales = centre_and_scale(series)
    with np.errstate(over="ignore", invalid="ignore"):
        ys = np.where(
            np.isinf(series), series, (series - means) / np.where(scales > 0, scales, np.inf)
        )
    scores = np.zeros((len(ys), ys.shape[2], ys.shape[2]))
    messages, failed = np.empty(len(ys), object), np.zeros(len(ys), bool)
    gaps = np.isnan(ys).any((1, 2))
    with jax.enable_x64(True):
        for missing in np.unique(gaps).tolist():  # complete series keep to the fast path
            rows = gaps == missing
            chosen: Any = map_series(select, {"y": ys[rows]}, given, {"missing": missing})
            tuned = given["lambda_A"] is None
            scores[rows] = chosen.scores_A if tuned else np.abs(np.asarray(chosen.fit.A))
            messages[rows], failed[rows] = (
                chosen.fit.message,
                ~np.isfinite(np.asarray(chosen.fit.loss)),
            )
    scores[failed] = 0
    return scores, messages, failed
