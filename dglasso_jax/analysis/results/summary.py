"""A result in a few lines: what was read, what was chosen and removed, and the strongest edges."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from dglasso_jax._support.errors import listed
from dglasso_jax.analysis.preprocessing.clock import Period
from dglasso_jax.analysis.preprocessing.constraints import KINDS
from dglasso_jax.analysis.preprocessing.recordings import row_label
from dglasso_jax.analysis.preprocessing.transforms import KINDS as TRANSFORMS
from dglasso_jax.analysis.results.edges import edge_table
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.hidden import loadings
from dglasso_jax.io.reading import is_untimed

SHOWN = 10
ADJECTIVES = {"year": "yearly", "week": "weekly", "day": "daily"}


def seasons(graphs: Fields) -> list[tuple[Period, float]]:
    """Each period that was removed, and its length in rows."""
    clock = graphs._clock
    periods = dict.fromkeys(term.period for term in graphs._scaling.baseline.terms)
    return [(period, round(clock.rows_in(period), 2)) for period in periods if period is not None]


def columns_with(graphs: Fields, period: Period | None) -> list[str]:
    """The columns from which a season was removed, or with `None`, a trend."""
    terms, coefficients = graphs._scaling.baseline.terms, graphs._scaling.baseline.coefficients
    fitted = graphs._scaling.columns.fitted
    names = np.array([*np.array(graphs.names, object)[fitted], *graphs.inputs], object)
    wanted = [term.period == period and term.first_row is None for term in terms]
    return list(names[coefficients[wanted].any((0, 1))])


def readings(graphs: Fields) -> pd.DataFrame:
    """The variables in the data's units. A latent one is the weighted mean of its indicators."""
    modelled, names = graphs._modelled, graphs.names
    values, _ = graphs._measurement.back(names, modelled[names].to_numpy())
    direct = {name: graphs.table[name] for name in names if name not in graphs._measurement.latents}
    return pd.DataFrame(values, modelled.index, names).assign(**direct)


def indicators(graphs: Fields) -> pd.DataFrame:
    rows = {
        column: (name, loading, noise)
        for name, (columns, _, loadings, variances) in graphs._measurement.latents.items()
        for column, loading, noise in zip(columns, loadings, variances, strict=True)
    }
    return pd.DataFrame(list(rows.values()), list(rows), ["variable", "loading", "noise"])


def outliers(graphs: Fields) -> pd.DataFrame:
    rows, columns = graphs._outliers.T
    names = np.array(graphs.names, object)
    values = readings(graphs).to_numpy()
    times = graphs.table.index.to_flat_index()[rows]
    return pd.DataFrame({"time": times, "column": names[columns], "value": values[rows, columns]})


def steps(graphs: Fields) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, the variable and the size of each step that was removed, in the order of time."""
    baseline, loadings = graphs._scaling.baseline, graphs._scaling.columns.loadings
    rows = np.array([term.first_row or 0 for term in baseline.terms], int)
    sizes = baseline.coefficients[:, 0, : loadings.shape[1]] @ loadings.T * (rows > 0)[:, None]
    term, column = np.nonzero(sizes[order := np.argsort(rows)])
    return rows[order][term], column, sizes[order][term, column]


def shifts(graphs: Fields) -> pd.DataFrame:
    rows, columns, sizes = steps(graphs)
    names = np.array(graphs.names, object)
    times = graphs.table.index.to_flat_index()[rows]
    return pd.DataFrame({"time": times, "column": names[columns], "size": sizes})


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _read(graphs: Fields) -> list[str]:
    table, recordings = graphs.table, graphs._recordings
    time, by = table.attrs["time_columns"], table.attrs.get("by")
    size = f"{len(graphs.names)} variables, {len(table)} time steps"
    if table.index.nlevels > 1:
        size += f" in {plural(len(recordings.lengths), 'recording')}"
        size += f" by {listed(by)}" if by else ""
    timed = f"taken as time: {listed(time)}" if time else "no time column"
    if not time and not is_untimed(table.index.get_level_values(-1)[: recordings.lengths[0]]):
        timed = "taken as time: the index"
    lines = [f"{size}, {table.isna().sum().sum()} missing values; {timed}"]
    if step := table.attrs.get("step"):
        shared = table.attrs.get("averaged", 0)
        lines.append(f"Put in rows of {step}: {shared} readings shared a row and were averaged")
    if (level := graphs._subject_level) is not None:
        count, name = int(recordings.subjects.max()) + 1, table.index.names[level]
        lines.append(
            f"Taken as the subject: {name or 'recording'!r}, which has {plural(count, 'value')}"
        )
    elif table.index.nlevels > 1:
        lines.append("The recordings are taken as sessions of one subject")
    if graphs.inputs:
        lines.append(f"Inputs: {listed(graphs.inputs)}")
    if left_out := table.attrs.get("left_out"):
        lines.append(f"Not fitted: {listed(left_out)}")
    return lines


def transformed(graphs: Fields) -> list[str]:
    transforms = graphs._measurement.transforms
    return [
        f"the {word} of {listed(names)}"
        for kind, word in TRANSFORMS.items()
        if (names := [name for name, one in transforms.items() if one.kind == kind])
    ]


def _measured(graphs: Fields) -> list[str]:
    return [f"Transformed: {what}" for what in transformed(graphs)] + [
        f"Latent: {name!r} is measured by {listed(latent.columns)}"
        for name, latent in graphs._measurement.latents.items()
    ]


def _hidden(graphs: Fields) -> list[str]:
    return [
        f"The cause {name!r} drives {listed(list(column.index[column != 0])) or 'no column'}"
        for name, column in loadings(graphs).items()
    ]


def removed(graphs: Fields) -> list[str]:
    def where(period: Period | None) -> str:
        names = columns_with(graphs, period)
        return listed(names) if len(names) <= 3 else plural(len(names), "column")

    parts, levels = [], graphs._scaling.baseline.levels
    for period, rows in seasons(graphs):
        if isinstance(period, str):
            parts.append(f"a {ADJECTIVES[period]} season from {where(period)}")
        else:
            parts.append(f"a season of {rows:g} rows from {where(period)}")
    if columns_with(graphs, None):
        parts.append(f"a trend from {where(None)}")
    if len(rows_ := np.unique(steps(graphs)[0])):
        first = row_label(graphs.table.index, rows_[0])
        parts.append(
            f"a step at {first}" if len(rows_) == 1 else f"{len(rows_)} steps, the first at {first}"
        )
    if graphs._scaling.baseline.response.size:
        parts.append("the mean course that every recording follows from its start")
    if np.ptp(levels, axis=0).any():
        parts.append(f"the means of {plural(len(levels), 'subject')}")
    return parts


def _reweighted(graphs: Fields) -> list[str]:
    parts = []
    rows = np.unique(graphs._outliers[:, 0])
    scales = graphs._scales
    if len(rows):
        labels = [row_label(graphs.table.index, row) for row in rows[:4]] + [".."] * (len(rows) > 4)
        cells = plural(len(graphs._outliers), "glitched cell")
        parts.append(f"Masked: {cells} in {plural(len(rows), 'row')} ({'; '.join(labels)})")
    if np.ptp(scales):
        largest = row_label(graphs.table.index, int(scales.argmax()))
        parts.append(
            f"Rescaled: the rows' shocks, from {scales.min():.2g} to {scales.max():.3g} times the "
            f"usual size (the largest at {largest})"
        )
    return parts


def lags_in_words(graphs: Fields) -> str:
    return "one lag" if graphs.lags == 1 else f"lags up to {graphs.lags}"


def edge_counts(edges: pd.DataFrame) -> str:
    loops = edges.source == edges.target
    arrows, ties = (plural((~loops & (edges.kind == kind)).sum(), f"{kind} edge") for kind in KINDS)
    return f"{arrows}, {plural(loops.sum(), 'self-loop')} and {ties}"


def overview(graphs: Fields) -> tuple[list[str], pd.DataFrame]:
    """Lines that sum the result up, and the strongest edges between columns."""
    edges = edge_table(graphs, False, True)
    between = edges[edges.source != edges.target]
    chosen = [lags_in_words(graphs)]
    chosen += [plural(graphs.factors, "hidden cause")] * bool(graphs.factors)
    curved = int((edges.form == "nonlinear").sum())
    chosen += [plural(curved, "nonlinear edge")] * bool(curved)
    chosen += ["observation noise" if graphs.R.any() else "no observation noise"]
    lines = [
        *_read(graphs),
        *_measured(graphs),
        f"Removed: {'; '.join(removed(graphs)) or 'only the means'}",
        *_reweighted(graphs),
        f"Model: {', '.join(chosen)}",
        *_hidden(graphs),
        f"{edge_counts(edges)}; {graphs.status.split(':')[0]}",
    ]
    return lines, between.groupby("kind").head(SHOWN).sort_values("kind", kind="stable")


def as_text(graphs: Fields) -> str:
    lines, strongest = overview(graphs)
    titles = ("Who drives whom", "Who is tied to whom at the same instant")
    for kind, title, arrow in zip(KINDS, titles, ("->", "--"), strict=True):
        rows = strongest[strongest.kind == kind]
        pairs = [f"{row.source} {arrow} {row.target}" for row in rows.itertuples()]
        shown = rows.filter(
            ["lag"] * (kind == "directed")
            + ["strength", "score", "p_value", "probability", "frequency"]
            + ["form"] * bool((rows.form == "nonlinear").any())
        )
        formats = {"float_format": "{:.2f}".format, "formatters": {"p_value": "{:.0e}".format}}
        body = shown.set_axis(pairs).to_string(**formats) if pairs else "none"
        lines += ["", f"{title} (up to {SHOWN}, by score):", textwrap.indent(body, "  ")]
    if graphs.warnings:
        lines += ["", *(f"Warning: {note}" for note in graphs.warnings)]
    return "\n".join(lines)


def as_html(graphs: Fields) -> str:
    lines, strongest = overview(graphs)
    lines += [f"Warning: {note}" for note in graphs.warnings]
    table = strongest.to_html(index=False, float_format="{:.3g}".format, escape=True)
    # These classes stop notebooks from typesetting a name with dollar signs as mathematics.
    body = "".join(f"<p>{html.escape(line)}</p>" for line in lines) + table
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def as_json(graphs: Fields) -> dict[str, Any]:
    """The result in types that JSON has."""
    return {
        "names": graphs.names,
        "inputs": graphs.inputs,
        "rows": len(graphs.table),
        "time_columns": graphs.table.attrs["time_columns"],
        "by": graphs.table.attrs.get("by", []),
        "subject": None
        if (level := graphs._subject_level) is None
        else graphs.table.index.names[level],
        "step": graphs.table.attrs.get("step"),
        "averaged": graphs.table.attrs.get("averaged", 0),
        "left_out": graphs.table.attrs.get("left_out", []),
        "lags": graphs.lags,
        "seasons": [rows for _, rows in seasons(graphs)],
        "trends": columns_with(graphs, None),
        "factors": graphs.factors,
        "loadings": loadings(graphs).to_dict(),
        "transforms": {name: one.kind for name, one in graphs._measurement.transforms.items()},
        "indicators": indicators(graphs).to_dict("index"),
        "converged": graphs.converged,
        "status": graphs.status,
        "R": graphs.R.tolist(),
        "edges": records(edge_table(graphs, False, True)),
        "outliers": records(outliers(graphs).astype({"time": str})),
        "shifts": records(shifts(graphs).astype({"time": str})),
        "rescaled": bool(np.ptp(graphs._scales)),
        "warnings": graphs.warnings,
    }
