"""How far the search goes on a table, where the caller has not said."""

import dataclasses

import numpy as np

from dglasso_jax._support.checks import MAX_SCANNED
from dglasso_jax._support.errors import warn
from dglasso_jax.analysis.preprocessing.constraints import Constraint
from dglasso_jax.analysis.preprocessing.quality import dependent_columns
from dglasso_jax.analysis.preprocessing.recordings import Recordings
from dglasso_jax.analysis.preprocessing.signals import is_running_total
from dglasso_jax.analysis.preprocessing.study import Prepared, Study
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.estimation.fitting import DEFAULTS
from dglasso_jax.selection.refining import ITERATIONS

# Lags are sought up to this many, this many lagged values, and this many entries of their table.
MAX_LAGS, MAX_TERMS, MAX_ENTRIES = 12, 600, 20_000_000


def longest_askable_lag(recordings: Recordings) -> int:
    """An eighth of a recording, and a tenth of all the rows."""
    length = recordings.usual_length
    return max(min(max(length // 8, 2 if length >= 8 else 1), len(recordings.starts) // 10), 1)


def lags_to_try(study: Study, settings: Settings, rules: list[Constraint]) -> int:
    """The longest lag to consider."""
    K, n = study.z.shape
    longest = int(study.recordings.lengths.max())
    least = max([1, *(edge.lag or 0 for edge in rules if not edge.weight)])
    if settings.lags is not None and least > settings.lags:
        raise ValueError(f"known holds an edge at lag {least}, but lags is {settings.lags}")
    if longest <= (settings.lags or least):
        raise ValueError(
            f"the longest recording has {longest} rows, which is too short for "
            f"{settings.lags or least} lags; lower lags, or check by"
        )
    terms = min(MAX_TERMS // (2 if settings.nonlinear else 1), MAX_ENTRIES // K)
    affordable = min(MAX_LAGS, terms // n, int((MAX_SCANNED / K) ** 0.5) // n)
    return settings.lags or max(min(longest_askable_lag(study.recordings), affordable), least)


def within_limits(table: Prepared, settings: Settings) -> Settings:
    """`settings` as they apply to this table: with the lags of a held penalty, and affordable."""
    width = np.shape(settings.lambda_A)[-1:]
    n = len(table.names)
    K, fitted = table.detrender.z.shape
    if settings.lags is None and np.ndim(settings.lambda_A) == 2 and width[0] > n:
        settings = settings._replace(lags=width[0] // n)
    terms = fitted * (settings.lags or 1)
    if settings.nonlinear == "auto" and (terms > MAX_TERMS or terms * K > MAX_ENTRIES):
        warn("the table is too large to try nonlinear terms unasked; set nonlinear=True or False")
        settings = settings._replace(nonlinear=False)
    return _cut_short(settings) if _has_no_optimum(table) else settings


def _has_no_optimum(table: Prepared) -> bool:
    """Running totals in an exact sum have no stationary law, and some of their shocks are zero."""
    z, recordings = table.detrender.z, table.recordings
    return any(map(is_running_total, recordings.changes(z).T)) and bool(
        dependent_columns(z, recordings).any()
    )


def _cut_short(settings: Settings) -> Settings:
    """Little that was not asked for, since every fit would run to its limit.

    A running total acts through its changes, and those take two lags.
    """
    warn(
        "with running totals among dependent columns no fit can settle, so the search is cut short"
    )
    options, needed = settings.options, [edge[-1] for edge in settings.known if len(edge) > 2]
    return settings._replace(
        lags=settings.lags or max([2, *(lag for lag in needed if isinstance(lag, int))]),
        hidden=settings.hidden or 0,
        robust=settings.robust is True,
        R=0.0 if settings.R is None else settings.R,
        options=dataclasses.replace(options, max_iter=ITERATIONS)
        if options == DEFAULTS
        else options,
    )
