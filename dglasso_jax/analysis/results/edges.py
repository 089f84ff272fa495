"""A result as a list of edges, and as networkx graphs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dglasso_jax.analysis.preprocessing.constraints import KINDS
from dglasso_jax.analysis.results.fields import Fields

if TYPE_CHECKING:
    import networkx as nx


def _frame(
    graphs: Fields, listed: np.ndarray, numbers: dict[str, np.ndarray], form: str
) -> pd.DataFrame:
    """The `listed` terms. Of the tables in `numbers`, the p-values come after the lag."""
    target, lag, source = at = np.nonzero(listed)
    names, tie = np.array(graphs.names + graphs.inputs, object), (lag == 0) & (source < len(listed))
    columns = {name: values[at] for name, values in numbers.items()}
    last = {"lag": lag, "p_value": columns.pop("p_value"), "form": np.full(len(lag), form)}
    ends = {"source": names[source], "target": names[target], "kind": np.array(KINDS)[1 * tie]}
    return pd.DataFrame(ends | columns | last)


def edge_table(graphs: Fields, zeros: bool, strength: bool) -> pd.DataFrame:
    weights, details, curved, n = (
        graphs.weights(),
        graphs._details,
        graphs._nonlinear_edges,
        len(graphs.A),
    )
    possible = np.ones(weights.shape, bool)
    possible[:, 0, :n] = np.tri(n, k=-1, dtype=bool)
    linear = {"weight": weights, "score": details.scores, "p_value": details.p_values}
    others = {"weight": curved.weights, "score": curved.scores, "p_value": curved.p_values}
    if strength:
        linear["strength"], others["strength"] = graphs.strengths(), graphs.nonlinear_strengths()
    if graphs.bootstrap and details.bootstrap:
        linear |= details.bootstrap._asdict()
        others["frequency"] = curved.frequency
    frame = _frame(graphs, possible & (zeros | (weights != 0)), linear, "linear")
    if curved.weights.any():
        frame = pd.concat([frame, _frame(graphs, curved.weights != 0, others, "nonlinear")])
    return frame.sort_values(
        ["score", "kind"], ascending=[False, True], kind="stable", ignore_index=True
    )


def as_networkx(graphs: Fields, kind: str | None) -> "nx.Graph":
    import networkx as nx

    types = {None: nx.MultiDiGraph, "directed": nx.DiGraph, "undirected": nx.Graph}
    if kind not in types:
        raise ValueError(f"kind must be None, 'directed' or 'undirected', not {kind!r}")
    graph = types[kind]()
    graph.add_nodes_from(graphs.names + graphs.inputs * (kind != "undirected"))
    for edge in edge_table(graphs, False, True).to_dict("records"):
        ends = edge.pop("source"), edge.pop("target")
        if kind is None:
            plain = edge["kind"] == "undirected" or edge["lag"] == 1
            key = edge["kind"] if plain else f"directed, lag {edge['lag']}"
            graph.add_edge(*ends, key + ", nonlinear" * (edge["form"] == "nonlinear"), **edge)
        elif kind == edge["kind"] and not graph.has_edge(*ends):
            graph.add_edge(*ends, **edge)
    return graph
