"""Signs that a fit should not be taken at its word."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.limits import MAX_LAGS, longest_askable_lag
from dglasso_jax.analysis.preprocessing.indicators import indicator_advice
from dglasso_jax.analysis.preprocessing.quality import dependent_columns
from dglasso_jax.analysis.preprocessing.recordings import Recordings, Values, row_label
from dglasso_jax.analysis.preprocessing.regression import largest_eigenvalue
from dglasso_jax.analysis.preprocessing.signals import processing_faults
from dglasso_jax.analysis.preprocessing.study import Study
from dglasso_jax.analysis.results.effects import heterogeneity_notes, subject_effects
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.fitted import coefficients_of, longest_lag, residuals
from dglasso_jax.analysis.results.hidden import rival_note
from dglasso_jax.analysis.results.standardised import standardised
from dglasso_jax.selection.prior import coefficient_price, misfit
from dglasso_jax.selection.random_effects import GRID, log_likelihoods
from dglasso_jax.selection.result import Selection

# A change of the dynamics is first sought at the ends of this many parts of the table.
PARTS = 20
# Dynamics that come and go are sought among this many stretches, and reported if an effect varies
# among them with at least this deviation.
STRETCHES, WIDE = np.array([4, 6, 9, 14, 20, 30, 45, 68]), 0.1


def _least_score(rows: int, tests: int) -> float:
    """The squared score above which one of many tests is reported. A warning is a further term."""
    return (4 * coefficient_price(np.float64(rows)) + 2 * np.log(tests)) * (1 + misfit(rows)) ** 2


def _squared_scores(e: Values, x: Values) -> Float[np.ndarray, "N N"]:
    """The products' own spread gives an error that holds under gaps and bursts of variance."""
    return np.square(e.T @ x) / np.maximum(np.square(e).T @ np.square(x), 1e-300)


def _fit_faults(chosen: Selection, study: Study) -> list[str]:
    notes, message, names = [], chosen.fit.message, study.names
    if not message.startswith("converged"):
        dependent = dependent_columns(study.z, study.recordings).any()  # then no limit would do
        # The columns whose shocks the others nearly determine are the ones that hold a fit up.
        P = np.asarray(chosen.fit.P)
        inflation = np.diag(P) * np.diag(np.linalg.inv(P))
        blamed = np.array(names, object)[inflation >= 0.1 * inflation.max()]
        cause = message.split(";")[0] if dependent else message
        notes.append(f"the fit of {listed(list(blamed))} did not converge ({cause})")
    if chosen.R_rejected:
        notes.append(
            "the observation noise could not be told from the signal, so it is taken as "
            "negligible; give R (--noise) if you know it"
        )
    return notes


def companion(A: Float[np.ndarray, "N p*N"]) -> Float[np.ndarray, "p*N p*N"]:
    n, width = A.shape
    return np.vstack([A, np.eye(width - n, width)])


def instability(A: Float[np.ndarray, "N p*N"], rows: int, names: list[str]) -> list[str]:
    values, vectors = np.linalg.eig(companion(A))
    # A random walk's root is estimated a few times 1/K below one.
    if not (unstable := (np.abs(values) >= 1) | (np.abs(values - 1) <= min(5 / rows, 0.02))).any():
        return []
    sizes = np.abs(vectors[: len(A), unstable])
    involved = np.array(names, object)[(sizes >= 0.3 * sizes.max(0)).any(1)]
    return [
        f"A is unstable or nearly so (spectral radius {np.abs(values).max():.3f}) in "
        f"{listed(list(involved))}; wandering or growing columns can make false edges. Take the "
        "logarithm of one that grows. Differences are safer, but they lose every arrow by which "
        "columns that wander together pull on each other"
    ]


def _missed_past(e: Values, study: Study, first_lag: int) -> list[str]:
    """Residuals that follow their own past, or another's past beyond the lags that were tried."""
    K, n = e.shape
    recordings = study.recordings
    notes = []
    lags = np.arange(
        first_lag, max(min(longest_askable_lag(recordings), 4 * MAX_LAGS), first_lag) + 1
    )
    scores = np.array(
        [_squared_scores(e, recordings.lagged(e, range(lag, lag + 1))) for lag in lags]
    )
    own: Bool[np.ndarray, "N N"] = np.eye(n, dtype=bool)
    beyond = np.where(own | (lags <= study.lags)[:, None, None], 0, scores).max((1, 2))
    if beyond.max() > _least_score(K, scores.size):
        notes.append(
            f"an effect arrives after {lags[beyond.argmax()]} steps, so lags={study.lags} is too "
            "few; raise lags (--lags)"
        )
    if (correlated := scores[:, own].max(0) > _least_score(K, len(lags) * n)).any():
        notes.append(
            f"the residuals of {listed(list(np.array(study.names, object)[correlated]))} are "
            "autocorrelated, so the model misses some of their past; raise lags (--lags), or give "
            "the period as season (--season)"
        )
    return notes


def _net_gain(gains: Float[np.ndarray, " M"], price: float, eigenvalue: float) -> float:
    """What the best subset of `gains` would take off the score, with the cost of naming it."""
    n, counts = len(gains), np.arange(1, len(gains) + 1)
    repeats = 1 + (eigenvalue - 1) * (counts - 1) / max(n - 1, 1)
    naming = 2 * np.log((n + 1 - counts) / counts).cumsum()
    return (np.cumsum(np.sort(gains)[::-1] - price) / repeats - naming).max()


def _gains_of_a_break(sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The score statistic for a change after each row (Andrews, 1993), from the rows' scores."""
    sums, squares = sums.cumsum(0), squares.cumsum(0)
    share = squares / np.maximum(squares[-1], 1e-300)
    inner = np.clip(share, 1 / PARTS, 1 - 1 / PARTS)
    variance = np.maximum(squares[-1] * inner * (1 - inner), 1e-300)
    return np.square(sums - share * sums[-1]) / variance


def _by_stretch(one: Values, other: Values, count: int, power: int = 1) -> np.ndarray:
    """The sums of products of their columns, each to `power`, in `count` stretches of rows."""
    pairs = zip(np.array_split(one, count), np.array_split(other, count), strict=True)
    return np.array([(a**power).T @ b**power for a, b in pairs])


def change_of_dynamics(e: Values, past: Values) -> tuple[int, Bool[np.ndarray, " N"]] | None:
    """The row at which the score would give some terms a second coefficient, and their targets."""
    K = len(e)
    by_part = _gains_of_a_break(_by_stretch(e, past, PARTS), _by_stretch(e, past, PARTS, 2))
    price = 2 * coefficient_price(np.float64(K)) * (1 + misfit(K)) ** 2
    repeats = largest_eigenvalue(e) * largest_eigenvalue(past)
    nets = [_net_gain(part.ravel(), price, repeats) for part in by_part]
    if max(nets) <= 2 * np.log(K):
        return None
    best = by_part[int(np.argmax(nets))]
    targets, sources = np.nonzero(best >= max(best.max() / 2, price))
    products = e[:, targets] * past[:, sources]
    row = int(_gains_of_a_break(products, np.square(products)).sum(1).argmax()) + 1
    return min(row, K - 1), np.isin(np.arange(e.shape[1]), targets)


def _spread_over_stretches(e: Values, past: Values, count: int) -> np.ndarray:
    """The log-likelihood of each variance on `GRID`, for each effect over `count` stretches."""
    # The estimates are in standard deviations of their columns, and have White's variances.
    targets = np.hypot(e.std(0), past[:, : e.shape[1]].std(0))
    sizes = past.std(0) / np.maximum(targets, 1e-300)[:, None]
    squares = _by_stretch(np.ones((len(e), 1)), past, count, 2) + 1e-300
    estimates = _by_stretch(e, past, count) / squares * sizes
    spread = _by_stretch(e, past, count, 2)
    information = np.square(squares / (sizes + 1e-300)) / (spread + 1e-300)
    information = np.where(spread > 0, information, 0)
    estimates -= (estimates * information).sum(0) / np.maximum(information.sum(0), 1e-300)
    return log_likelihoods(estimates * information, information)


def recurring_changes(e: Values, past: Values) -> Any:
    """The targets of the effects that differ widely among stretches of time, as among subjects."""
    K, is_wide = len(e), GRID >= WIDE**2
    best = np.full((e.shape[1], past.shape[1]), -np.inf)
    for count in STRETCHES[STRETCHES * PARTS <= K]:
        likelihoods = _spread_over_stretches(e, past, count)
        best = np.maximum(best, 2 * likelihoods.max(-1) * is_wide[likelihoods.argmax(-1)])
    paid = 2 * coefficient_price(np.float64(K))  # the likelihood integrates the coefficients out
    return (best > _least_score(K, best.size * len(STRETCHES)) - paid).any(1)


def _changes(e: Values, study: Study, lags: int) -> list[str]:
    recordings: Recordings = study.recordings
    if recordings.subjects.any():
        return []
    past = recordings.lagged(np.nan_to_num(study.z), range(1, max(lags, min(study.lags, 3)) + 1))
    if (found := change_of_dynamics(e, past)) is None:
        with np.errstate(all="ignore"):
            names = list(np.array(study.names, object)[recurring_changes(e, past)])
        return [
            f"the dynamics of {listed(names)} change back and forth, so one graph blurs several "
            "and can miss an arrow; fit each regime apart, or look at dg.compare(data, window=rows)"
        ] * bool(names)
    return [
        f"the dynamics of {listed(list(np.array(study.names, object)[found[1]]))} change near row "
        f"{row_label(study.table.index, found[0])}, so one graph blurs two; fit the rows before "
        "and after it apart, or compare them with dg.compare"
    ]


def diagnose(study: Study, chosen: Selection, graphs: Fields) -> list[str]:
    """The warnings about a fit. One that names a cause stands in for those about its symptoms."""
    model = chosen.fit.model
    lags = longest_lag(study, chosen)
    n = study.z.shape[1]
    values = study.table[study.names].to_numpy()
    notes = processing_faults(values, study.z, study.names, study.recordings)
    if not notes:
        hidden = chosen.causes is not None
        e = np.nan_to_num(
            standardised(graphs).innovations() if hidden else residuals(study, chosen)
        )
        # Noise and filled gaps correlate these residuals up to the model's own lags.
        exact = not (np.any(model.R) or np.isnan(study.z).any())
        notes = _missed_past(e, study, 1 if exact else lags + 1) + _changes(e, study, lags)
    whole_A = np.asarray(model.A) + study.common_part(coefficients_of(model)).reshape(n, -1)
    notes += instability(whole_A[:, : lags * n], len(values), study.names)
    if np.ndim(study.dispersion):
        notes += heterogeneity_notes(graphs, subject_effects(graphs))
    notes += rival_note(chosen.rival, study.names)
    notes += indicator_advice(study.z, study.names, study.recordings)
    return notes + _fit_faults(chosen, study)
