"""Link scores for a batch of series, as a CauseMe experiment needs them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from dglasso_jax._support.errors import record_warnings
from dglasso_jax._support.precision import x64
from dglasso_jax.analysis.preprocessing.columns import centre_and_scale
from dglasso_jax.estimation.sharding import map_series
from dglasso_jax.native import native_available
from dglasso_jax.selection.problem import Switch
from dglasso_jax.selection.selecting import select


class Scored(NamedTuple):
    """The matrices are laid out like `A`. A series that failed has no evidence for any link."""

    scores: Float[np.ndarray, "B N N"]
    p_values: Float[np.ndarray, "B N N"]
    lags: Int[np.ndarray, "B N N"]
    # How many linked pairs have each lag from zero as their best, self-loops apart.
    links: Int[np.ndarray, " lags+1"]
    messages: np.ndarray
    failed: Bool[np.ndarray, " B"]


def _evidence(**arguments: Any) -> tuple:
    """The little of a selection that is kept, so that a large batch stays small."""
    chosen = select(**arguments)
    return chosen.fit, chosen.scores_A, chosen.p_values_A, chosen.lags_A, chosen.links


def _count_by_lag(best_lags: np.ndarray, links: np.ndarray, lags: int) -> np.ndarray:
    return np.bincount(best_lags[links & ~np.eye(links.shape[-1], dtype=bool)], minlength=lags + 1)


def score_series(
    series: Float[np.ndarray, "B K N"],
    lags: int,
    nonlinear: Switch = False,
    robust: Switch = False,
    **given: float | None,
) -> Scored:
    """Standardise and fit every series, in float64. `given` is `R`, `lambda_A` and `lambda_P`.

    The scores are those of `select`. If `lambda_A` is given, they are the largest `abs(A)`.
    """
    means, scales = centre_and_scale(series)
    with np.errstate(over="ignore", invalid="ignore"):
        ys = (series - means) / np.where(scales > 0, scales, np.inf)
    ys, (B, _, n) = np.where(np.isinf(series), series, ys), series.shape
    with x64():
        found = map_series(
            _evidence,
            {"y": ys},
            given,
            {"lags": lags, "nonlinear": nonlinear, "robust": robust},
            optimise=not native_available(),
        )
        fit, scores, p_values, best_lags, links = jax.device_get(found)
    sizes, failed = np.abs(fit.A).reshape(B, n, lags, n), ~np.isfinite(fit.loss)
    if given["lambda_A"] is not None:
        scores = sizes.max(2)
        best_lags = np.where(scores > 0, 1 + sizes.argmax(2), best_lags)
    lost = failed[:, None, None]
    return Scored(
        scores=np.where(lost, 0, scores),
        p_values=np.where(lost, 1, p_values),
        lags=np.where(lost, 1, best_lags),
        links=_count_by_lag(best_lags, links & ~lost, lags),
        messages=fit.message,
        failed=failed,
    )


def score_structurally(series: Float[np.ndarray, "B K N"], lags: int, **keywords: Any) -> Scored:
    """As `score_series`, with the scores of `Graphs.structural`, which run from lag zero."""
    from dglasso_jax.analysis.discovery import discover

    def one(y: np.ndarray) -> tuple:
        (means, scales), none = centre_and_scale(y), np.zeros((y.shape[1],) * 2, int)
        try:
            with record_warnings(quietly=True):
                z = (y - means) / np.where(scales > 0, scales, 1)
                graphs = discover(z, lags=lags, season=None, trend=None, factors=0, **keywords)
                found = graphs.structural()
            if len(found.names) < len(none):
                raise ValueError("a column only counts the rows")
        except ValueError as error:
            return none, none + 1, none + 1, none > 0, str(error), True
        return found.scores, found.p_values, found.best_lags, found.links, graphs.status, False

    scores, p_values, best_lags, links, messages, failed = map(
        np.array, zip(*map(one, series), strict=True)
    )
    return Scored(
        scores, p_values, best_lags, _count_by_lag(best_lags, links, lags), messages, failed
    )
