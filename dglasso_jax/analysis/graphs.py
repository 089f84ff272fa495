"""The result of `discover`."""

import dataclasses
import html
import os
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dglasso_jax._precision import x64
from dglasso_jax.analysis import storage
from dglasso_jax.analysis.bootstrap import Bootstrap
from dglasso_jax.analysis.columns import Columns
from dglasso_jax.io.atomic import write_atomically
from dglasso_jax.io.errors import listed
from dglasso_jax.io.grid import following
from dglasso_jax.selection.criterion import Sweep
from dglasso_jax.ssm.forecasting import forecast
from dglasso_jax.ssm.model import Model
from dglasso_jax.ssm.smoothing import rts_smoother

if TYPE_CHECKING:
    import networkx as nx

Matrix = Float[np.ndarray, "N N"]

KINDS = ("directed", "undirected")
SHOWN = 10


class Band(NamedTuple):
    """Estimates and their standard deviations, as tables. The parameters are taken as exact."""

    mean: pd.DataFrame
    std: pd.DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Graphs:
    """Two named graphs, in the data's own units.

    A column that was left out of the fit has no edge, and 1 on the diagonal of `P`.

    Attributes:
        table: The data as they were read, with time as the index.
        A: `A[i, j]` is the effect of `names[j]` on `names[i]` one step later.
        P: The precision of the shocks. A negative entry is a positive tie.
        R: The variances of the observation noise, or the matrix that was given.
        scores_A, scores_P: The size of every entry in standard errors, zeros included.
        lambda_A, lambda_P: The penalties, on the standardised data.
        loss_history: The loss along the final fit.
        converged, status: Whether that fit converged, and why it stopped.
        warnings: What `discover` warned of.
        path: As in `Selection`.
        bootstrap: `None`, or `frequency`, `lower` and `upper`, each stacked for `A` and for `P`.
    """

    table: pd.DataFrame
    A: Matrix
    P: Matrix
    R: Float[np.ndarray, "..."]
    scores_A: Matrix
    scores_P: Matrix
    lambda_A: Matrix
    lambda_P: Matrix
    loss_history: Float[np.ndarray, " n_iter+1"]
    converged: bool
    status: str
    warnings: list[str]
    path: dict[str, Sweep]
    bootstrap: Bootstrap | None
    _columns: Columns

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)

    def edges(self, *, zeros: bool = False, strength: bool = False) -> pd.DataFrame:
        """The edges by falling score: `source`, `target`, `kind`, `weight` and `score`.

        `kind` is `"directed"` for an entry of `A`, self-loops included, and `"undirected"` for
        one of `P`; `weight` is that entry. A bootstrap adds `frequency`, `lower` and `upper`.

        Args:
            zeros: List every possible edge.
            strength: Add the unit-free `strength`: the weight in standard deviations for a
                directed edge, and the partial correlation for an undirected one.
        """
        weights = np.stack([self.A, self.P])
        possible = np.stack([np.ones_like(self.A, bool), np.tri(len(self.A), k=-1, dtype=bool)])
        kind, target, source = at = np.nonzero(possible & (zeros | (weights != 0)))
        names = np.array(self.names, object)
        numbers = {"weight": weights, "score": np.stack([self.scores_A, self.scores_P])}
        numbers |= {"strength": strengths(self)} if strength else {}
        numbers |= {} if self.bootstrap is None else self.bootstrap._asdict()
        labels = {"source": names[source], "target": names[target], "kind": np.array(KINDS)[kind]}
        frame = pd.DataFrame(labels | {name: values[at] for name, values in numbers.items()})
        return frame.sort_values("score", ascending=False, kind="stable", ignore_index=True)

    def to_networkx(self, kind: str | None = None) -> "nx.Graph":
        """A `MultiDiGraph` of all edges, keyed by their kind, with each undirected one listed once.

        `kind="directed"` gives a `DiGraph` of those edges, and `"undirected"` a `Graph`.
        """
        import networkx as nx

        types = {None: nx.MultiDiGraph, "directed": nx.DiGraph, "undirected": nx.Graph}
        if kind not in types:
            raise ValueError(f"kind must be None, 'directed' or 'undirected', not {kind!r}")
        graph = types[kind]()
        graph.add_nodes_from(self.names)
        for edge in self.edges(strength=True).to_dict("records"):
            ends = edge.pop("source"), edge.pop("target")
            if kind in (None, edge["kind"]):
                graph.add_edge(*ends, *[edge["kind"]] * (kind is None), **edge)
        return graph

    def plot(self, axes: Any = None) -> Any:
        """Draw both graphs on a pair of matplotlib axes, and return those."""
        from dglasso_jax.analysis import plots

        return plots.graphs(self, axes)

    def smooth(self) -> Band:
        """The signal at every time, gaps included, without the observation noise."""
        with x64():
            smoothed = rts_smoother(*self._standardised())
        return self._band(smoothed.means, smoothed.covs, self.table.index)

    def forecast(self, steps: int) -> Band:
        """The next `steps` rows of the table, observation noise included."""
        with x64():
            ahead = forecast(*self._standardised(), steps)
        return self._band(ahead.means, ahead.covs, following(self.table.index, steps))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything, the table included, to one `.npz` file for `load`."""
        write_atomically({Path(path): lambda file: storage.write(file, vars(self))})

    def _standardised(self) -> tuple[Model, np.ndarray]:
        scales, fitted = self._columns.scales, self._columns.fitted
        block, products = np.ix_(fitted, fitted), np.outer(scales, scales)
        R = (self.R / products)[block] if self.R.ndim == 2 else (self.R / np.square(scales))[fitted]
        model = Model(strengths(self)[0][block], (self.P * products)[block], R)
        return model, self._columns.standardised(self.table.to_numpy())

    def _band(self, means: Any, covs: Any, index: pd.Index) -> Band:
        offsets, loadings, _ = self._columns
        variances = np.diagonal(np.asarray(covs), axis1=1, axis2=2) @ np.square(loadings).T
        parts = offsets + np.asarray(means) @ loadings.T, np.sqrt(variances) + 0 * offsets
        return Band(*(pd.DataFrame(part, index, self.table.columns) for part in parts))

    def _overview(self) -> tuple[list[str], pd.DataFrame]:
        """Lines that sum the result up, and the strongest edges between variables."""
        edges = self.edges(strength=True)
        between = edges[edges.source != edges.target]
        counts = [int((between.kind == kind).sum()) for kind in KINDS]
        (K, n), time = self.table.shape, self.table.attrs["time_columns"]
        lines = [
            f"{n} variables, {K} time steps, {self.table.isna().sum().sum()} missing values; "
            + (f"taken as time: {listed(time)}" if time else "no time column"),
            f"{counts[0]} directed edges, {len(edges) - len(between)} self-loops and "
            f"{counts[1]} undirected edges; {self.status.split(':')[0]}",
        ]
        return lines, between.groupby("kind").head(SHOWN).sort_values("kind", kind="stable")

    def __repr__(self) -> str:
        lines, strongest = self._overview()
        titles = ("Who drives whom a step later", "Who is tied to whom at the same instant")
        for kind, title, arrow in zip(KINDS, titles, ("->", "--"), strict=True):
            rows = strongest[strongest.kind == kind]
            pairs = [
                f"{source} {arrow} {target}"
                for source, target in zip(rows.source, rows.target, strict=True)
            ]
            shown = rows.filter(["strength", "score", "frequency"]).set_axis(pairs)
            body = shown.to_string(float_format="{:.2f}".format) if pairs else "none"
            lines += ["", f"{title} (up to {SHOWN}, by score):", textwrap.indent(body, "  ")]
        if self.warnings:
            lines += ["", *(f"Warning: {note}" for note in self.warnings)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        lines, strongest = self._overview()
        lines += [f"Warning: {note}" for note in self.warnings]
        table = strongest.to_html(index=False, float_format="{:.3g}".format, escape=True)
        # These classes stop notebooks from typesetting a name with dollar signs as mathematics.
        body = "".join(f"<p>{html.escape(line)}</p>" for line in lines) + table
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def strengths(graphs: Graphs) -> Float[np.ndarray, "2 N N"]:
    """`A` in standard deviations, and the partial correlations of `P` with a zero diagonal."""
    scales, roots = graphs._columns.scales, np.sqrt(np.diag(graphs.P))
    partial = (np.diag(np.diag(graphs.P)) - graphs.P) / np.outer(roots, roots)
    return np.stack([graphs.A * np.outer(1 / scales, scales), partial])


def load(path: str | os.PathLike[str]) -> Graphs:
    """Read what `Graphs.save` wrote. A damaged file, or a newer format, raises `ValueError`."""
    return Graphs(**storage.read(Path(path)))
