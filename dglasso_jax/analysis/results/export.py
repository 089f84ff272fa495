"""The folder of results that `dglasso fit` writes."""

import functools
import re
from pathlib import Path
from typing import IO

import networkx as nx
from matplotlib.figure import Figure

from dglasso_jax.analysis.results import storage
from dglasso_jax.analysis.results.graphs import Graphs
from dglasso_jax.analysis.results.summary import as_json as summary
from dglasso_jax.io.atomic import Writer, write_atomically

__all__ = ["export", "summary"]

FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])")
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def export(graphs: Graphs, folder: Path) -> list[Path]:
    """Write the edge list, GraphML, the figure and the saved result: all of them, or none."""
    writers: dict[Path, Writer] = {
        folder / "edges.csv": functools.partial(write_edges, graphs),
        folder / "graphs.graphml": functools.partial(write_both, graphs),
        folder / "directed.graphml": functools.partial(write_one, graphs, "directed"),
        folder / "undirected.graphml": functools.partial(write_one, graphs, "undirected"),
        folder / "graphs.png": functools.partial(write_picture, graphs),
        folder / "graphs.npz": lambda file: storage.write(file, graphs),
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(writers)
    return list(writers)


def write_edges(graphs: Graphs, file: IO[bytes]) -> None:
    edges = graphs.edges(strength=True)
    for end in ("source", "target"):  # the apostrophe stops a spreadsheet from running a name
        edges[end] = [FORMULA.sub("'", name) for name in edges[end]]
    edges.to_csv(file, index=False, encoding="utf-8")


def _for_xml(graphs: Graphs, kind: str | None) -> nx.Graph:
    """With its names escaped, and repeated as the attribute `name`, where igraph looks for them."""
    graph = graphs.to_networkx(kind)
    escaped = {name: NOT_XML.sub(lambda found: ascii(found[0])[1:-1], name) for name in graph}
    for name, data in graph.nodes(data=True):
        data.update(name=escaped[name], input=name in graphs.inputs)
    return nx.relabel_nodes(graph, escaped)


def write_both(graphs: Graphs, file: IO[bytes]) -> None:
    source, graph = _for_xml(graphs, None), nx.MultiDiGraph()
    graph.add_nodes_from(source.nodes(data=True))
    # A key becomes the edge's id, which must be unique in the file.
    graph.add_edges_from(
        (u, v, f"e{i}", data) for i, (u, v, data) in enumerate(source.edges(data=True))
    )
    nx.write_graphml(graph, file)


def write_one(graphs: Graphs, kind: str, file: IO[bytes]) -> None:
    """One edge for each pair. Graph algorithms need a positive `weight`: `abs(strength)`."""
    graph = _for_xml(graphs, kind)
    for _, _, data in graph.edges(data=True):
        data.update(coefficient=data["weight"], weight=abs(data["strength"]))
    nx.write_graphml(graph, file)


def write_picture(graphs: Graphs, file: IO[bytes]) -> None:
    figure = Figure(figsize=(12, 6), layout="constrained")
    graphs.plot(figure.subplots(1, 2))
    figure.savefig(file, format="png", dpi=150)
