"""From a table to named graphs, with nothing to tune."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from jaxtyping import ArrayLike

from dglasso_jax._support.devices import for_tables
from dglasso_jax._support.errors import record_warnings, warn
from dglasso_jax._support.threads import one_blas_thread
from dglasso_jax._support.version import __version__
from dglasso_jax.analysis.drafts import Draft
from dglasso_jax.analysis.preprocessing.constraints import Edges
from dglasso_jax.analysis.preprocessing.measurement import Measurement
from dglasso_jax.analysis.preprocessing.study import Study, as_names
from dglasso_jax.analysis.preprocessing.transforms import transform_advice
from dglasso_jax.analysis.results.assembly import assemble
from dglasso_jax.analysis.results.bootstrap import resample
from dglasso_jax.analysis.results.diagnostics import diagnose
from dglasso_jax.analysis.results.fields import Origin
from dglasso_jax.analysis.results.fitted import longest_lag
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.analysis.search import search
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.estimation.fitting import DEFAULTS
from dglasso_jax.estimation.options import Options
from dglasso_jax.io.reader.settings import Step
from dglasso_jax.io.table import as_table

Auto = Literal["auto"]


@one_blas_thread()
def discover(
    data: Any,
    *,
    lags: int | Auto = "auto",
    inputs: str | Sequence[str] = (),
    by: str | Sequence[str] | None = None,
    step: Step | None = None,
    season: Auto | float | Sequence[float] | None = "auto",
    trend: Literal["auto", "linear"] | None = "auto",
    factors: int | Auto | None = "auto",
    hidden: int | Auto | None = "auto",
    indicators: Mapping[str, Sequence[str]] | None = None,
    transform: str | Mapping[str, str | None] | None = None,
    nonlinear: bool | Auto = "auto",
    robust: bool | Auto = "auto",
    R: ArrayLike | Mapping[str, float] | None = None,
    lambda_A: ArrayLike | None = None,
    lambda_P: ArrayLike | None = None,
    known: Edges = (),
    forbidden: Edges = (),
    fdr: float | None = None,
    bootstrap: int = 0,
    level: float = 0.95,
    seed: int = 0,
    options: Options = DEFAULTS,
    progress: bool = True,
) -> Graphs:
    """Find both graphs of a table, in float64.

    It searches for the model with the lowest score, under a prior that it learns from the table,
    and fits DGLASSO on that. With `lambda_A`, or with `lags=1, season=None, trend=None`, it fits
    the paper's model: `"auto"` then means no hidden causes, no nonlinear terms and `robust=False`.

    Args:
        data: A pandas or polars DataFrame, a `(K, N)` array, a path for `read_table`, or a list of
            these, one for each recording.
        lags: The longest lag considered.
        inputs: Columns that drive the others, at the same step and at the lags, and are not
            explained.
        by: The column or columns that tell recordings apart, outermost first. Each value of the
            first is a subject with its own mean.
        step: For irregular times, the length of a row, such as `"90min"`. See `read_table`.
        season: A period in rows, several, or `None` to remove none.
        trend: `"linear"` to remove one from every column, or `None` to remove none.
        factors: The older name of `hidden`.
        hidden: How many hidden causes to estimate and take out.
        indicators: For each latent variable, the columns that measure it. It takes their place in
            the graphs, in the units of the first.
        transform: `"log"` or `"sqrt"` to model that function of each variable, or `"auto"` to
            choose for each by its likelihood. A dict gives one of these for some columns.
        nonlinear: Whether to try functions of the past too. With `"auto"` they count towards the
            scores only if one of them is chosen.
        robust: Whether to mask glitches, remove steps and a response that the recordings share,
            weigh the rows by the size of their shocks, and allow for subjects that differ.
            `True` always weighs the rows, and `"auto"` only if that lowers the score.
        R: The variance of the observation noise in the data's units: a scalar, one per variable
            (in order or by name) or a matrix. By default it is estimated.
        lambda_A: A penalty on the standardised data, in place of choosing the arrows.
        lambda_P: Likewise for the ties.
        known: Edges to keep, unpenalised. Each is `(source, target)`, `(source, target, lag)` or
            `(one, other, "undirected")`. A lag of 0 gives a direction to `Graphs.structural`. The
            name `"*"` stands for every other column.
        forbidden: Edges to rule out, in the same forms.
        fdr: Keep as many edges as hold the expected share of false ones to this. By default the
            most probable graph is kept.
        bootstrap: The number of simulated series for edge frequencies and intervals; 0 for none.
        level: The coverage of those intervals.
        seed: The seed of the bootstrap.
        options: See `Options`.
        progress: Show a progress bar during a long bootstrap.

    Returns:
        Both graphs in the data's names and units, with the evidence for each edge.

    Raises:
        ValueError: For an argument or a table that cannot be used. The message names the cause.

    References:
        Chouzenoux and Elvira (2024) for the fit, and Liang et al. (2008) for the prior.

    Examples:
        >>> graphs = dg.discover(dg.datasets.river())
        >>> graphs.lags, bool(graphs.p_values_A[3, 2] < 0.001)  # lower -> algae
        (2, True)
    """
    settings = Settings.of(
        lags=lags,
        season=season,
        trend=trend,
        factors=factors,
        hidden=hidden,
        indicators=indicators,
        transform=transform,
        nonlinear=nonlinear,
        robust=robust,
        R=R,
        lambda_A=lambda_A,
        lambda_P=lambda_P,
        known=known,
        forbidden=forbidden,
        fdr=fdr,
        bootstrap=bootstrap,
        level=level,
        seed=seed,
        options=options,
        progress=progress,
    )
    with for_tables(), record_warnings() as notes:
        table = as_table(data, by, step)
        inputs = as_names("inputs", inputs, table)
        measurement, settings = measure(table, inputs, settings)
        graphs = graphs_of(search(measurement.modelled(table), inputs, settings))
    return dataclasses.replace(graphs, table=table, _measurement=measurement, warnings=notes)


def measure(
    table: pd.DataFrame, inputs: list[str], settings: Settings
) -> tuple[Measurement, Settings]:
    """How the columns become variables, and `settings` with the noise that this reveals."""
    measurement = Measurement.learn(table, inputs, settings.transform, settings.indicators)
    if settings.transform is None:
        for note in transform_advice(table.drop(columns=inputs)):
            warn(note)
    return measurement, settings._replace(latent_noise=measurement.known_noise(table))


def graphs_of(found: Draft) -> Graphs:
    study, settings, fixed, chosen = found.study, found.settings, found.fixed, found.selection()
    automatic = settings.lags is None and settings.lambda_A is None
    lags = longest_lag(study, chosen) if automatic else study.lags
    resampled = resample(study, fixed, chosen, lags, settings) if settings.bootstrap else None
    graphs = assemble(study, fixed, chosen, lags, resampled, settings.level)
    for note in diagnose(study, chosen, graphs):
        warn(note)
    return dataclasses.replace(graphs, _origin=origin_of(study, settings))


def origin_of(study: Study, settings: Settings, part: str = "whole") -> Origin:
    given = [name for name in ("R", "lambda_A", "lambda_P") if getattr(settings, name) is not None]
    return Origin(
        version=__version__,
        given=given + [name for name in ("known", "forbidden") if getattr(settings, name)],
        lags_tried=study.lags,
        nonlinear=settings.nonlinear is not False,
        unlike_subjects=bool(study.unlike.any()),
        fdr=settings.fdr,
        bootstrap=settings.bootstrap,
        level=settings.level,
        seed=settings.seed,
        part=part,
    )
