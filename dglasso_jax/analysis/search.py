"""The search on a table: the moves that change what `select` is given, judged by the same score."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dglasso_jax._support.errors import warn
from dglasso_jax.analysis.drafts import Draft, draft
from dglasso_jax.analysis.factors import common_shares, count_factors, principal_components
from dglasso_jax.analysis.limits import lags_to_try, within_limits
from dglasso_jax.analysis.pooling import with_unlike_subjects
from dglasso_jax.analysis.preprocessing import constraints
from dglasso_jax.analysis.preprocessing.proposals import baseline_moves, first_plan
from dglasso_jax.analysis.preprocessing.study import (
    Prepared,
    Study,
    Terms,
    among_fitted,
    prepare_table,
)
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.selection.evidence import weigh_arrows

# At most this many steps, and as many peaks of the spectrum, are removed.
MAX_REPEATS = 12


def _constrained(study: Study, settings: Settings) -> tuple[Study, Terms]:
    fitted, n = study.scaling.columns.fitted, study.z.shape[1]
    rules = constraints.parse_constraints(
        settings.known, settings.forbidden, study.variables, study.inputs, fitted
    )
    study = dataclasses.replace(study, lags=lags_to_try(study, settings, rules), rules=rules)
    return study, constraints.term_weights(rules, (n, study.lags + 1, n + len(study.inputs)), None)


def _with_baseline(table: Prepared, settings: Settings) -> Draft:
    """The arrows come first. Each move is then repeated for as long as it lowers the score."""
    plan = first_plan(table.detrender, settings)
    study, fixed = _constrained(table.study(plan), settings)
    best = first = draft(study, settings, fixed)
    for move in baseline_moves(table.detrender, settings):
        for _ in range(MAX_REPEATS):
            if (proposed := move(plan)) is None:
                break
            rest = dataclasses.replace(table.study(proposed), lags=study.lags, rules=study.rules)
            other = draft(rest, settings, fixed, best.trial.record, best.trial.record.scales)
            if not other.score < best.score:
                break
            best, plan = other, proposed
    return best if best is first else draft(best.study, settings, fixed)


def _with_lags_settled(found: Draft) -> Draft:
    """A held penalty, or an edge that is known without its lag, takes its lags from the search."""
    study, settings, longest = found.study, found.settings, found.longest_lag
    if settings.lambda_A is not None and settings.lags is None:
        study = dataclasses.replace(study, lags=longest)
    elif not any(edge.lag is None and not edge.weight for edge in study.rules):
        return found
    with np.errstate(all="ignore"):
        scores = weigh_arrows(found.problem, found.setup, found.trial).terms.scores
    likely = found.study.as_terms(scores, np.zeros((len(scores),) * 2))
    likely[:, longest + 1 :] = 0
    return draft(
        study,
        settings,
        constraints.term_weights(study.rules, likely[:, : study.lags + 1].shape, likely),
    )


def _with_factors(found: Draft) -> Draft:
    """Common factors in place of hidden states, if the table suits them and they are wanted."""
    study, settings = found.study, found.settings
    count = count_factors(study, np.linalg.inv(found.trial.estimate.point.P))
    if settings.hidden == 0 or not count:
        return found
    needed = np.flatnonzero((found.fixed == 0).any((0, 2))).max(initial=1)
    lags = settings.lags or max(found.longest_lag, int(needed))
    factors = principal_components(study, settings.hidden or count)
    common = dataclasses.replace(study, factors=factors, lags=lags)
    fixed = found.fixed[:, : lags + 1]
    if settings.hidden or draft(common, settings, fixed).score < found.score:
        return draft(dataclasses.replace(common, shrinkage=common_shares(common)), settings, fixed)
    return found


def search(table: pd.DataFrame, inputs: list[str], settings: Settings) -> Draft:
    """The baseline, the lags, the factors and the terms of a table. Warns of its faults."""
    prepared = prepare_table(table, inputs, settings)
    found = _with_baseline(prepared, within_limits(prepared, settings))
    for note in found.study.notes:
        warn(note)
    return with_unlike_subjects(_with_factors(_with_lags_settled(found)))


def on_support(
    study: Study, settings: Settings, support: Bool[np.ndarray, "N lags+1 N+Nu"]
) -> tuple[Draft, Terms]:
    """The draft with just these terms, and the constraints that the caller gave."""
    study, given = _constrained(
        dataclasses.replace(study, factors=None, dispersion=1.0, shrinkage=0.0), settings
    )
    fixed = np.where(among_fitted(support, study.scaling.columns.fitted), 0, np.inf)
    np.fill_diagonal(fixed[:, 0, : len(fixed)], np.nan)
    return _with_factors(draft(study, settings, fixed)), given
