"""A result as a list of edges, and as networkx graphs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dglasso_jax.analysis.preprocessing.constraints import KINDS
from dglasso_jax.analysis.results.fields import Fields

if TYPE_CHECKING:
    import networkx as nx


def edge_table(graphs: Fields, zeros: bool, strength: bool) -> pd.DataFrame:
    weights, details, n = graphs.weights(), graphs._details, len(graphs.A)
    possible = np.ones(weights.shape, bool)
    possible[:, 0, :n] = np.tri(n, k=-1, dtype=bool)
    target, lag, source = at = np.nonzero(possible & (zeros | (weights != 0)))
    numbers = {"weight": weights, "score": details.scores}
    numbers |= {"strength": graphs.strengths()} if strength else {}
    numbers |= details.bootstrap._asdict() if graphs.bootstrap and details.bootstrap else {}
    names, tie = np.array(graphs.names + graphs.inputs, object), (lag == 0) & (source < n)
    frame = pd.DataFrame(
        {"source": names[source], "target": names[target], "kind": np.array(KINDS)[1 * tie]}
        | {name: values[at] for name, values in numbers.items()}
        | {"lag": lag, "p_value": details.p_values[at]}
    )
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
            graph.add_edge(*ends, edge["kind"] if plain else f"directed, lag {edge['lag']}", **edge)
        elif kind == edge["kind"] and not graph.has_edge(*ends):
            graph.add_edge(*ends, **edge)
    return graph
