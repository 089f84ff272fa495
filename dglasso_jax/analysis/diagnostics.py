"""Signs that a fit should not be taken at its word."""

import numpy as np
from jaxtyping import Float

from dglasso_jax.io.errors import listed
from dglasso_jax.selection.result import Selection
from dglasso_jax.ssm.filtering import kalman_filter

LAGS = 6
SCARCE = 2 / 3
# An autocorrelation must be this many standard errors from zero, and this large, to be reported.
STANDARD_ERRORS, SIZE = 4.0, 0.1
# The filter stores a matrix per row, so a long series is judged by its last rows.
FILTERED_ENTRIES = 20_000_000


def diagnose(chosen: Selection, z: Float[np.ndarray, "K N"], names: list[str]) -> list[str]:
    """A warning for each sign, naming the columns concerned."""
    notes, labels, fit = [], np.array(names, object), chosen.fit
    if not fit.converged:
        notes.append(f"the fit of {listed(names)} did not converge ({fit.message})")

    if (scarce := np.isnan(z).mean(0) > SCARCE).any():
        notes.append(
            f"most values of {listed(list(labels[scarce]))} are missing; such a column can stand "
            "in "
            "for a hidden cause, so doubt its edges, or drop it"
        )

    values, vectors = np.linalg.eig(np.asarray(fit.A))
    # A random walk's root is estimated a few times 1/K below one.
    if (unstable := np.abs(values) >= 1 - min(5 / len(z), 0.02)).any():
        sizes = np.abs(vectors[:, unstable])
        involved = (sizes >= 0.3 * sizes.max(0)).any(1)
        notes.append(
            f"A is unstable or nearly so (spectral radius {np.abs(values).max():.3f}) in "
            f"{listed(list(labels[involved]))}; trends make false edges, so difference or detrend "
            "them"
        )

    z = z[-max(FILTERED_ENTRIES // z.shape[1] ** 2, 100) :]
    filtered = kalman_filter(fit.model, z)
    variances = np.diagonal(np.asarray(filtered.obs_covs), axis1=1, axis2=2)
    if (
        correlated := _autocorrelated((z - np.asarray(filtered.obs_means)) / np.sqrt(variances))
    ).any():
        notes.append(
            f"the residuals of {listed(list(labels[correlated]))} are autocorrelated, so one lag "
            "is too "
            "few for them; remove any season, or add lagged copies as columns"
        )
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


def _autocorrelated(residuals: Float[np.ndarray, "K N"]) -> np.ndarray:
    e = np.nan_to_num(residuals)
    found = np.zeros(e.shape[1], bool)
    for lag in range(1, min(LAGS, len(e) - 1) + 1):
        products = e[lag:] * e[:-lag]
        total = np.abs(products.sum(0))
        # The products' own spread gives an error that holds under gaps and bursts of variance.
        certain = total > STANDARD_ERRORS * np.sqrt(np.square(products).sum(0))
        found |= certain & (total > SIZE * np.square(e).sum(0))
    return found
