"""Link scores for a batch of series, as a CauseMe experiment needs them."""

import jax
import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.columns import centre_and_scale
from dglasso_jax.estimation.selection import select
from dglasso_jax.estimation.sharding import map_series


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
    with jax.enable_x64(True):
        chosen = jax.device_get(map_series(select, {"y": ys}, given, {}))
    scores = chosen.scores_A if given["lambda_A"] is None else np.abs(chosen.fit.A)
    failed = ~np.isfinite(chosen.fit.loss)
    return np.where(failed[:, None, None], 0, scores), chosen.fit.message, failed
