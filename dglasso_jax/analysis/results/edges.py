"""A result as a list of edges, and as networkx graphs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dglasso_jax.analysis.preprocessing.constraints import KINDS
from dglasso_jax.analysis.results.fields import Fields
from dglasso_jax.analysis.results.terms import embed
from dglasso_jax.selection.p_values import arrow_q_values, q_values

if TYPE_CHECKING:
    import networkx as nx

Numbers = dict[str, np.ndarray]  # tables of terms, by the name of their column


def _frame(
    names: list[str], listed: np.ndarray, undirected: np.ndarray, numbers: Numbers, form: str
) -> pd.DataFrame:
    target, lag, source = at = np.nonzero(listed)
    labels, columns = np.array(names, object), {name: M[at] for name, M in numbers.items()}
    last = {"lag": lag, "p_value": columns.pop("p_value"), "form": np.full(len(lag), form)}
    last |= {name: columns.pop(name) for name in ("probability", "q_value") if name in columns}
    kind = np.array(KINDS)[1 * undirected[at]]
    ends = {"source": labels[source], "target": labels[target], "kind": kind}
    return pd.DataFrame(ends | columns | last)


def edge_frame(
    names: list[str], listed: np.ndarray, undirected: np.ndarray, linear: Numbers, others: Numbers
) -> pd.DataFrame:
    """The `listed` linear terms and all the nonlinear edges, `others`, by falling score."""
    frame = _frame(names, listed, undirected, linear, "linear")
    if (curved := others["weight"] != 0).any():
        frame = pd.concat([frame, _frame(names, curved, undirected, others, "nonlinear")])
    return frame.sort_values(
        ["score", "kind"], ascending=[False, True], kind="stable", ignore_index=True
    )


def _certainty(graphs: Fields) -> Numbers:
    """Each pair's probability and q-value, at every lag. A known pair has no doubt to count."""
    arrows, ties = graphs._chances
    rules = embed(graphs._constraints, graphs._scaling.columns.fitted, np.inf)
    n, of_ties = len(ties), np.isnan(rules[:, 0, : len(ties)])
    rules[:, 0, :n] = np.inf
    of_arrows = arrow_q_values(arrows, np.isnan(rules).any(1) & (rules != 0).all(1))
    pairs: dict[str, tuple] = {
        "probability": (arrows, ties),
        "q_value": (of_arrows, q_values(ties, of_ties & ~np.eye(n, dtype=bool))),
    }
    tables = {}
    for name, (directed, undirected) in pairs.items():
        tables[name] = np.repeat(directed[:, None], rules.shape[1], axis=1)
        tables[name][:, 0, :n] = undirected
    tables["q_value"][tables["probability"] == 0] = 1
    return tables


def edge_table(graphs: Fields, zeros: bool, strength: bool) -> pd.DataFrame:
    weights, details, curved = graphs.weights(), graphs._details, graphs._nonlinear_edges
    n = len(weights)
    possible = np.ones(weights.shape, bool)
    ties = np.zeros(weights.shape, bool)
    possible[:, 0, :n] = ties[:, 0, :n] = np.tri(n, k=-1, dtype=bool)
    linear = {"weight": weights, "score": details.scores, "p_value": details.p_values}
    others = {"weight": curved.weights, "score": curved.scores, "p_value": curved.p_values}
    linear, others = linear | (certainty := _certainty(graphs)), others | certainty
    if strength:
        linear["strength"], others["strength"] = graphs.strengths(), graphs.nonlinear_strengths()
    if graphs.bootstrap and details.bootstrap:
        linear |= details.bootstrap._asdict()
        others["frequency"] = curved.frequency
    listed = possible & (zeros | (weights != 0))
    return edge_frame(graphs.names + graphs.inputs, listed, ties, linear, others)


def centrality(graphs: Fields) -> pd.DataFrame:
    n, terms = len(graphs.A), graphs.strengths()
    others = 1 - np.eye(n)
    ties, signed = terms[:, 0, :n] * others, terms[:, 1:, :n].sum(1) * others
    sizes = (np.abs(terms[:, 1:, :n]).sum(1) + graphs.nonlinear_strengths().sum(1)) * others
    measures = {
        "in_strength": sizes.sum(1),
        "out_strength": sizes.sum(0),
        "tie_strength": np.abs(ties).sum(1),
        "expected_influence": ties.sum(1),
        "in_influence": signed.sum(1),
        "out_influence": signed.sum(0),
    }
    return pd.DataFrame(measures, graphs.names)


def as_networkx(
    edges: pd.DataFrame, names: list[str], inputs: list[str], kind: str | None
) -> "nx.Graph":
    import networkx as nx

    types = {None: nx.MultiDiGraph, "directed": nx.DiGraph, "undirected": nx.Graph}
    if kind not in types:
        raise ValueError(f"kind must be None, 'directed' or 'undirected', not {kind!r}")
    graph = types[kind]()
    graph.add_nodes_from(names + inputs * (kind != "undirected"))
    for edge in edges.to_dict("records"):
        ends = edge.pop("source"), edge.pop("target")
        if kind is None:
            plain = edge["kind"] == "undirected" or edge["lag"] == 1
            key = edge["kind"] if plain else f"directed, lag {edge['lag']}"
            graph.add_edge(*ends, key + ", nonlinear" * (edge["form"] == "nonlinear"), **edge)
        elif kind == edge["kind"] and not graph.has_edge(*ends):
            graph.add_edge(*ends, **edge)
    return graph
