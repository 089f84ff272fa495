"""The level of a subject that was not fitted, learnt from that subject's earlier rows.

The filter is linear, so an unknown level adds a regression to its errors, as in de Jong's (1991)
augmented filter. The prior of a level is the spread of the fitted subjects' levels.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.standardised import Standardised
from dglasso_jax.ssm.filtering import kalman_filter


class Predicted(NamedTuple):
    """Each standardised row given the rows before it."""

    means: Values
    covariances: Float[np.ndarray, "K N N"]
    nll: float
    last_level: Float[np.ndarray, " N"]  # what all the rows say of the last subject's


def _slopes(series: Standardised) -> Float[np.ndarray, "K N N"]:
    """What a level of one in each variable adds to each row's error."""
    n, dynamics = series.variables, series.dynamics
    still = dynamics.nonlinear._replace(coefficients=0 * dynamics.nonlinear.coefficients)
    plain = series._replace(dynamics=dynamics._replace(B=0 * dynamics.B, nonlinear=still))
    levels = np.eye(series.z.shape[1])[:n]
    errors = [one - plain._replace(z=0 * series.z + one).infer(kalman_filter)[2] for one in levels]
    return np.stack(errors, -1)[:, :n]


def _learning(
    slopes: np.ndarray, errors: Values, plain: Predicted, spread: np.ndarray
) -> Predicted:
    """`plain` for one subject, whose level is `spread` times a standard normal vector."""
    seen, eye = ~np.isnan(errors), np.eye(errors.shape[1])
    slopes = slopes * spread
    weighted = np.linalg.solve(
        np.where(seen[:, :, None] & seen[:, None], plain.covariances, eye), slopes * seen[..., None]
    )
    information = np.cumsum([eye, *(weighted.mT @ slopes)], 0)
    totals = np.cumsum([0 * spread, *(weighted.mT @ np.nan_to_num(errors)[..., None])[..., 0]], 0)
    covariances = np.linalg.inv(information)
    levels = (covariances @ totals[..., None])[..., 0]
    return Predicted(
        plain.means + (slopes @ levels[:-1, :, None])[..., 0],
        plain.covariances + slopes @ covariances[:-1] @ slopes.mT,
        (np.linalg.slogdet(information[-1])[1] - totals[-1] @ levels[-1]) / 2,
        spread * levels[-1],
    )


def predicted(graphs: Fields, series: Standardised) -> Predicted:
    n = series.variables
    _, _, means, covariances, nll = series.infer(kalman_filter)
    found = Predicted(means[:, :n].copy(), covariances[:, :n, :n].copy(), float(nll), np.zeros(n))
    levels = graphs._scaling.baseline.levels[:, :n]
    new = series.clock.subjects < 0
    if not (new.any() and np.ptp(levels, axis=0).any()):
        return found
    spread = levels.std(0, ddof=1) * np.sqrt(1 + 1 / len(levels))
    slopes, subjects = _slopes(series), Recordings.of(series.index).subjects
    for rows in (subjects == subject for subject in np.unique(subjects[new])):
        plain = found._replace(means=found.means[rows], covariances=found.covariances[rows])
        own = _learning(slopes[rows], series.z[rows, :n] - plain.means, plain, spread)
        found.means[rows], found.covariances[rows] = own.means, own.covariances
        found = found._replace(
            nll=found.nll + own.nll, last_level=found.last_level + own.last_level * rows[-1]
        )
    return found
