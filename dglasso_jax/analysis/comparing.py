"""Groups, or windows of time, on the same lags and terms."""

import dataclasses
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from dglasso_jax._support.devices import for_tables
from dglasso_jax._support.errors import listed, record_warnings, warn
from dglasso_jax._support.threads import one_blas_thread
from dglasso_jax.analysis.differences import Support, adjusted, estimate, welch_p_values
from dglasso_jax.analysis.discovery import discover, graphs_of, measure, origin_of
from dglasso_jax.analysis.drafts import Draft
from dglasso_jax.analysis.groups import Tables, check_one_way, named_tables, stacked, windows
from dglasso_jax.analysis.permutations import Tested, permutation_test
from dglasso_jax.analysis.preprocessing.clock import TREND, Clock
from dglasso_jax.analysis.preprocessing.recordings import Recordings
from dglasso_jax.analysis.preprocessing.study import Study, Terms, among_fitted, as_names
from dglasso_jax.analysis.results.comparison import COLUMNS, Comparison
from dglasso_jax.analysis.results.effects import subject_effects
from dglasso_jax.analysis.results.fitted import coefficients_of, count_causes, longest_lag
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.analysis.results.terms import embed
from dglasso_jax.analysis.search import on_support, search
from dglasso_jax.analysis.settings import Settings
from dglasso_jax.io.table import as_table

Result = TypeVar("Result")
Notes = dict[Hashable, list[str]]


@one_blas_thread()
def compare(
    data: Any, *, groups: str | None = None, window: int | None = None, **keywords: Any
) -> Comparison:
    """Test whether groups, or windows of time, have the same graphs.

    Every group is fitted on the linear terms that were chosen in any group or in all of them
    together. If a group has several subjects, the differences are tested by permuting whole
    subjects. Otherwise each edge gets Welch's test on its least-squares estimates. The p-value of
    an edge that only a single group's search chose allows for all the terms that were searched.

    Args:
        data: A dict with anything that `discover` takes for each group, or one table.
        groups: The column of that table that names each row's group.
        window: The number of rows in each window, if the table is to be cut into windows.
        **keywords: Those of `discover`, for every group. `by` tells subjects apart within a group.

    Returns:
        The fits, and the p-values of their differences.

    References:
        Without subjects, Welch (1951) for each edge, and Simes (1986) for the whole.

    Examples:
        >>> wet, dry = dg.datasets.river(seed=1), dg.datasets.river(seed=2, flushing=0)
        >>> comparison = dg.compare({"wet": wet, "dry": dry})
        >>> comparison.edges().loc[0, ["source", "target"]].tolist(), comparison.p_value < 0.001
        (['lower', 'algae'], True)
    """
    check_one_way(data, groups, window)
    if keywords.get("nonlinear") is True:
        raise ValueError("compare tests linear edges, so nonlinear cannot be True")
    bound = inspect.signature(discover).bind(data, **keywords)
    bound.apply_defaults()
    given: dict[str, Any] = bound.kwargs | {"nonlinear": False}
    reading, inputs = {name: given.pop(name) for name in ("by", "step")}, given.pop("inputs")
    settings, whole = Settings.of(**given), None if window is None else as_table(data, **reading)
    tables = named_tables(data, groups, **reading) if whole is None else windows(whole, window)  # type: ignore[arg-type]
    if taken := [name for name in tables if name in COLUMNS]:
        raise ValueError(f"a group cannot be called {taken[0]!r}, which is a column of the edges")
    inputs = as_names("inputs", inputs, next(iter(tables.values())))
    notes: Notes = {name: [] for name in tables}
    with for_tables():
        with record_warnings() as advice:
            measurement, settings = measure(stacked(list(tables.values())), inputs, settings)
        modelled = _each(tables, measurement.modelled)
        spans: Tables = modelled if whole is None else {"": measurement.modelled(whole)}
        of_subjects = _all_subjects(list(modelled.values()), inputs, settings)
        settings = _same_baseline(spans, inputs, settings)
        drafts = _each(modelled, lambda table: search(table, inputs, settings), notes)
        comparison = _compare_drafts(drafts, of_subjects, settings, notes)
    comparison.warnings.extend(advice)
    for name, graphs in comparison.graphs.items():
        own = {"table": tables[name], "warnings": list(dict.fromkeys(notes[name]))}
        comparison.graphs[name] = dataclasses.replace(graphs, **own, _measurement=measurement)
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        where = listed([str(name) for name in notes if note in notes[name]], 4)
        comparison.warnings.append(f"in {where}, {note}")
        warn(comparison.warnings[-1])
    return comparison


def _each(
    parts: dict[Hashable, Any], work: Callable[[Any], Result], notes: Notes | None = None
) -> dict[Hashable, Result]:
    """`work` on each group. Its warnings go to `notes`, and its error names the group."""
    results = {}
    for name, part in parts.items():
        with record_warnings(quietly=True) as own:
            try:
                results[name] = work(part)
            except ValueError as error:
                raise ValueError(
                    f"in the group {name!r}, " * bool(name != "") + str(error)
                ) from error
        if notes is not None:
            notes[name] += own
    return results


def _same_baseline(tables: Tables, inputs: list[str], settings: Settings) -> Settings:
    """`settings` with every season that any of `tables` has, and a trend if any has one."""
    periods, trend = [], False
    for study in _each(tables, lambda table: search(table, inputs, settings).study).values():
        terms = study.scaling.baseline.terms
        clock = Clock.of(study.table.index)
        periods += [round(clock.rows_in(term.period), 2) for term in terms if term.period]
        trend |= TREND in terms
    season = list(dict.fromkeys(periods)) if settings.season is None else settings.season
    return settings._replace(season=season, trend=trend)


def _pooled(studies: list[Study], settings: Settings) -> Draft:
    """All the groups as the subjects of one table, each standardised and without its baseline."""
    first, names = studies[0], studies[0].variables + studies[0].inputs
    table = stacked([pd.DataFrame(one.whole_table(), one.table.index, names) for one in studies])
    table[first.inputs] = table[first.inputs].fillna(0)
    return search(
        table, first.inputs, settings._replace(season=[], trend=False, R=None, latent_noise={})
    )


def _chosen_terms(found: Draft) -> tuple[Support, int, int]:
    """The terms of a search up to its longest lag, its factors, and how many terms it tried."""
    study, settings, fixed, chosen = found.study, found.settings, found.fixed, found.selection()
    terms = study.as_terms(coefficients_of(chosen.fit.model), np.asarray(chosen.fit.P))
    terms = embed(terms, study.scaling.columns.fitted)[
        :, : (settings.lags or longest_lag(study, chosen)) + 1
    ]
    return (
        terms != 0,
        count_causes(study, chosen),
        int(np.isnan(fixed).sum()),
    )


def _all_subjects(
    tables: list[pd.DataFrame], inputs: list[str], settings: Settings
) -> Graphs | None:
    """The fit that knows nothing of the groups, if any of them has several subjects."""
    if not any(Recordings.of(table.index).subjects.any() for table in tables):
        return None
    with record_warnings(quietly=True):
        return graphs_of(search(stacked(tables), inputs, settings._replace(bootstrap=0)))


def _with_slots(terms: Support, slots: int) -> Support:
    return np.pad(terms, ((0, 0), (0, slots - terms.shape[1]), (0, 0)))


def _each_once(support: Support) -> Support:
    """`support` with each tie in one triangle."""
    once, n = support.copy(), len(support)
    once[:, 0, :n] &= np.tri(n, k=-1, dtype=bool)
    return once


def _by_permutation(
    pooled: Graphs, studies: list[Study], slots: int, seed: int
) -> tuple[Terms, float]:
    """Only the lags of `pooled` count towards the whole, since any others came from the groups."""
    effects = subject_effects(pooled, slots - 1)
    fitted = pooled._scaling.columns.fitted
    sizes = [study.recordings.subjects.max() + 1 for study in studies]
    labels = np.repeat(range(len(sizes)), sizes)
    shared = _with_slots(pooled.weights() != 0, slots)
    usable = _each_once(effects.information.sum(0) > 0)
    shared = among_fitted(shared, fitted)
    p_values = np.full(usable.shape, np.nan)

    def test(terms: Support) -> Tested:
        scores, information = effects.scores[:, terms], effects.information[:, terms]
        return permutation_test(scores, information, labels, shared[terms], seed)

    p_values[usable], whole = test(usable)
    if slots > pooled.lags + 1:
        whole = test(usable & (np.arange(slots) <= pooled.lags)[:, None]).whole
    return embed(p_values, fitted, np.nan), whole


def _compare_drafts(
    drafts: dict[Hashable, Draft], of_subjects: Graphs | None, settings: Settings, notes: Notes
) -> Comparison:
    found = list(_each(drafts, _chosen_terms).values())
    studies = {name: one.study for name, one in drafts.items()}
    if of_subjects is None:
        with record_warnings(quietly=True):
            found.append(_chosen_terms(_pooled(list(studies.values()), settings)))
    else:
        found.append((of_subjects.weights() != 0, of_subjects.factors, 0))
    supports, causes, tried = zip(*found, strict=True)
    slots = max(M.shape[1] for M in supports)
    support = np.logical_or.reduce([_with_slots(M, slots) for M in supports])
    settings = settings._replace(lags=slots - 1, hidden=max(causes))

    def fitted(study: Study) -> tuple[Study, Graphs]:
        held, own = on_support(study, settings, support)
        origin = origin_of(study, settings, "group")
        return held.study, dataclasses.replace(graphs_of(held), _constraints=own, _origin=origin)

    fits, listed_once = _each(studies, fitted, notes), _each_once(support)
    if of_subjects is None:
        p_values = welch_p_values([estimate(*fit, support) for fit in fits.values()])
        # The pooled search cannot see a difference, but a group's own search favours chance ones.
        p_values = np.minimum(
            p_values * np.where(_with_slots(supports[-1], slots), 1, max(tried)), 1
        )
        whole = float(adjusted(p_values[listed_once]).min(initial=1))
    else:
        p_values, whole = _by_permutation(of_subjects, list(studies.values()), slots, settings.seed)
    graphs = {name: one for name, (_, one) in fits.items()}
    return Comparison(graphs, [], listed_once, p_values, whole)
