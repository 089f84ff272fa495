"""From a table to named graphs, with nothing to tune."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike

from dglasso_jax._support import checks
from dglasso_jax._support.errors import heard, listed, warn
from dglasso_jax._support.precision import x64
from dglasso_jax._support.threads import one_blas_thread
from dglasso_jax.analysis.choosing import Choice, Question, choose
from dglasso_jax.analysis.design import held_lags
from dglasso_jax.analysis.nonlinearity import product_scores
from dglasso_jax.analysis.preprocessing import constraints
from dglasso_jax.analysis.preprocessing.constraints import Edges
from dglasso_jax.analysis.preprocessing.preparation import as_names, prepare_table
from dglasso_jax.analysis.preprocessing.seasons import Wanted
from dglasso_jax.analysis.results import diagnostics
from dglasso_jax.analysis.results.assembly import Findings, assemble
from dglasso_jax.analysis.results.bootstrap import Resampling, resample
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.estimation.fitting import DEFAULTS
from dglasso_jax.estimation.options import Options
from dglasso_jax.io.table import as_table

Auto = Literal["auto"]


@one_blas_thread()
def discover(
    data: Any,
    *,
    lags: int | Auto = "auto",
    inputs: str | Sequence[str] = (),
    by: str | Sequence[str] | None = None,
    season: Auto | float | Sequence[float] | None = "auto",
    trend: Literal["auto", "linear"] | None = "auto",
    factors: int | Auto | None = "auto",
    R: ArrayLike | Mapping[str, float] | None = None,
    lambda_A: ArrayLike | None = None,
    lambda_P: ArrayLike | None = None,
    known: Edges = (),
    forbidden: Edges = (),
    bootstrap: int = 0,
    level: float = 0.95,
    seed: int = 0,
    options: Options = DEFAULTS,
    progress: bool = True,
) -> Graphs:
    """Find both graphs of a table, in float64.

    It standardises the columns, takes out the levels, seasons and trends that they show, settles
    the lags, the common factors and `R`, and selects.

    Args:
        data: A pandas or polars DataFrame, a `(K, N)` array, a path for `read_table`, or a list of
            these, one for each recording.
        lags: The longest lag considered.
        inputs: Columns that drive the others, at the same step and at the lags, and are not
            explained.
        by: The column or columns that tell recordings apart, outermost first. Each value of the
            first is a subject with its own mean.
        season: A period in rows, several, or `None` to remove none.
        trend: `"linear"` to remove one from every column, or `None` to remove none.
        factors: How many common factors to hold in every equation. `"auto"` holds none if
            `lambda_A` is given, or with `lags=1, season=None, trend=None`, the paper's model.
        R: The variance of the observation noise in the data's units: a scalar, one per variable
            (in order or by name) or a matrix. By default it is estimated.
        lambda_A, lambda_P: A penalty on the standardised data, in place of tuning that graph.
        known, forbidden: Edges to leave unpenalised, or to rule out. Each is `(source, target)`,
            `(source, target, lag)` or `(one, other, "undirected")`.
        bootstrap: The number of simulated series for edge frequencies and intervals; 0 for none.
        level: The coverage of those intervals.
        seed: The seed of the bootstrap.
        options: See `Options`.
        progress: Show a progress bar during a long bootstrap.
    """
    wanted, how = Wanted.of(season, trend), _resampling(bootstrap, level, seed, progress)
    longest, count = _count_or_auto("lags", lags, 1), _count_or_auto("factors", factors or 0, 0)
    if count is None and (lambda_A is not None or (longest == 1 and wanted == Wanted([], False))):
        count = 0
    with heard() as of_reading:
        table = as_table(data, by)
    driving = as_names("inputs", inputs, table)
    names = [name for name in table if name not in driving]
    prepared, notes = prepare_table(table, driving, wanted)
    columns = prepared.scaling.columns
    rules = constraints.parse_constraints(known, forbidden, names, driving, columns.fitted)
    noise = constraints.standardised_noise(R, names, columns)

    automatic = longest is None and lambda_A is None
    longest = longest or held_lags(lambda_A, len(names))
    fitted = [name for name, kept in zip(names, columns.fitted, strict=True) if kept]
    with x64():
        question = Question(prepared, rules, noise, lambda_A, lambda_P, options)
        findings = _checked(choose(question, longest, count, automatic), question, how, fitted)
    notes += findings.notes
    for note in notes:
        warn(note)
    return assemble(table, driving, prepared.scaling, findings, of_reading + notes, automatic)


def _count_or_auto(name: str, value: Any, least: int) -> int | None:
    if isinstance(value, str) and value == "auto":
        return None
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{name} must be 'auto' or a whole number of at least {least}, not {value!r}"
        )
    return int(value)


def _resampling(count: int, level: float, seed: int, progress: bool) -> Resampling:
    checks.check_count("bootstrap", count, least=0)
    if count == 1 or not 0 < level < 1:
        raise ValueError("bootstrap must be 0 or at least 2, and level between 0 and 1")
    return Resampling(count, level, seed, progress)


def _checked(choice: Choice, question: Question, how: Resampling, names: list[str]) -> Findings:
    """Check the choice against the data, and resample it."""
    structure, design, arguments, chosen = choice
    z, _, recordings, _ = question.prepared
    model = chosen.fit.model
    if not np.isfinite(chosen.fit.loss):
        raise ValueError(f"the fit of {listed(names)} failed ({chosen.fit.message})")

    AB = np.hstack([M for M in (model.A, model.B) if M is not None])
    e = diagnostics.residuals(AB, z, design)
    products = product_scores(e, recordings.lagged(recordings.filled(z), range(1, design.lags + 1)))
    products = np.where(chosen.scores_A > 0, products, 0)  # a forbidden pair has no score
    exact = not (np.any(model.R) or np.isnan(z).any())
    notes = diagnostics.fit_faults(chosen, names)
    whole_A = np.asarray(model.A) + design.common_part(AB).reshape(model.A.shape)
    notes += diagnostics.instability(whole_A, len(z), names)
    notes += diagnostics.misfits(e, design, exact, structure.longest_link, products, names)

    resampled = None
    if how.draws:
        resampled, usable = resample(chosen, z, design, arguments, question.options, how)
        if usable < how.draws:
            notes.append(f"only {usable} of the {how.draws} bootstrap fits succeeded")
    weights_A, weights_P = (
        arguments[f"weights_{M}" if f"weights_{M}" in arguments else f"lambda_{M}"] for M in "AP"
    )
    tried = np.isfinite(design.as_terms(np.hstack([weights_A, arguments["weights_B"]]), weights_P))
    return Findings(chosen, design, AB, tried, products, resampled, notes)
