"""A response that all recordings share, as the trials of an experiment do."""

import numpy as np
from jaxtyping import Float, Int

from dglasso_jax.analysis.preprocessing.evidence import Evidence, net_gain
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.selection.criterion import parameter_price

Response = Float[np.ndarray, "positions N"]

LEAST_TRIALS = 5


def mean_by_position(values: Values, recordings: Recordings, sizes: Values) -> Response:
    """The weighted mean over the recordings, at each position that enough of them reach."""
    positions = recordings.positions
    length = int((np.bincount(positions) >= LEAST_TRIALS).sum())
    mean, weights = recordings._replace(subjects=positions).subject_means, sizes**-2.0 + 0 * values
    return (mean(weights * values) / np.maximum(mean(weights), 1e-300))[:length]


def at_positions(response: Response, positions: Int[np.ndarray, " K"]) -> Values:
    return np.pad(response, ((0, 1), (0, 0)))[np.minimum(positions, len(response))]


def has_shared_response(evidence: Evidence) -> bool:
    """Whether a mean for each position lowers the criterion, beside the scheduled inputs."""
    if len(evidence.recordings.lengths) < LEAST_TRIALS:
        return False
    residuals, recordings = evidence.residuals([]), evidence.recordings
    response = mean_by_position(residuals * evidence.sizes, recordings, evidence.sizes)
    without = evidence.autoregression.deviance(
        residuals - at_positions(response, recordings.positions) / evidence.sizes
    )
    price = len(response) * parameter_price(len(residuals), np)
    return (
        net_gain((evidence.deviance([]) - without) * evidence.varies, price, evidence.eigenvalue)
        > 0
    )
