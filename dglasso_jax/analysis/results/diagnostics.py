"""Signs that a fit should not be taken at its word."""

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.design import Design
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values
from dglasso_jax.selection.result import Selection

LAGS = 6
# An autocorrelation must be this many standard errors from zero, and this large, to be reported.
STANDARD_ERRORS, SIZE = 4.5, 0.1


def residuals(AB: np.ndarray, z: Values, design: Design) -> Values:
    """What the past leaves unexplained; NaN in the gaps and where the past is not yet known."""
    recordings, driving = design.recordings, design.regressors(z)
    past = recordings.lagged(recordings.filled(z), range(1, design.lags + 1))
    predicted = (past if driving is None else np.hstack([past, driving])) @ AB.T
    return np.where(recordings.positions[:, None] < design.lags, np.nan, z - predicted)


def fit_faults(chosen: Selection, names: list[str]) -> list[str]:
    notes, message = [], chosen.fit.message
    if not message.startswith("converged"):
        notes.append(f"the fit of {listed(names)} did not converge ({message})")
    if chosen.R_rejected:
        notes.append(
            "the observation noise could not be told from the signal, so it is taken as "
            "negligible; give R (--noise) if you know it"
        )
    if chosen.cutoff > 0:
        notes.append(
            "most entries of A are slightly off zero, as happens with hidden common causes; only "
            f"edges that stand out, with a score above {float(chosen.cutoff):.1f}, are kept"
        )
    return notes


def instability(A: Float[np.ndarray, "N p*N"], rows: int, names: list[str]) -> list[str]:
    n, width = A.shape
    values, vectors = np.linalg.eig(np.vstack([A, np.eye(width - n, width)]))
    # A random walk's root is estimated a few times 1/K below one.
    if not (unstable := (np.abs(values) >= 1) | (np.abs(values - 1) <= min(5 / rows, 0.02))).any():
        return []
    sizes = np.abs(vectors[:n, unstable])
    involved = np.array(names, object)[(sizes >= 0.3 * sizes.max(0)).any(1)]
    return [
        f"A is unstable or nearly so (spectral radius {np.abs(values).max():.3f}) in "
        f"{listed(list(involved))}; wandering or growing columns make false edges, so difference "
        "them or take logarithms"
    ]


def autocorrelated(e: Values, recordings: Recordings, first_lag: int) -> Bool[np.ndarray, " N"]:
    e, positions = np.nan_to_num(e), recordings.positions
    found = np.zeros(e.shape[1], bool)
    for lag in range(first_lag, min(first_lag + LAGS, len(e))):
        products = e[lag:] * e[:-lag] * (positions[lag:, None] >= lag)
        total = np.abs(products.sum(0))
        # The products' own spread gives an error that holds under gaps and bursts of variance.
        certain = total > STANDARD_ERRORS * np.sqrt(np.square(products).sum(0))
        found |= certain & (total > SIZE * np.square(e).sum(0))
    return found


def misfits(
    e: Values,
    design: Design,
    exact: bool,
    longest_link: int,
    products: np.ndarray,
    names: list[str],
) -> list[str]:
    """What the residuals `e` say is missing. `exact` says that there is no noise, and no gap."""
    notes, labels = [], np.array(names, object)
    if longest_link > design.lags:
        notes.append(
            f"an effect arrives after {longest_link} steps, so lags={design.lags} is too few; "
            "raise lags (--lags), or leave it to the data"
        )
    # Noise and filled gaps correlate these residuals up to the model's own lags.
    if (correlated := autocorrelated(e, design.recordings, 1 if exact else design.lags + 1)).any():
        notes.append(
            f"the residuals of {listed(list(labels[correlated]))} are autocorrelated, so the model "
            "misses some of their past; raise lags (--lags), or give the period as season "
            "(--season)"
        )
    if products.any():
        notes.append(
            f"{listed(list(labels[products.any(1)]))} depends on products of last values, which a "
            "linear graph cannot hold; scores_A counts that evidence, so rank by it, or transform "
            "the columns"
        )
    return notes
