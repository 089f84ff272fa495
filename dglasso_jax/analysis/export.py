"""The folder of results that `dglasso fit` writes."""

import re
from pathlib import Path
from typing import IO, Any

import networkx as nx
from matplotlib.figure import Figure

from dglasso_jax.analysis import storage
from dglasso_jax.analysis.graphs import Graphs
from dglasso_jax.io.atomic import Writer, write_atomically

FORMULA = re.compile(r"^(?=\s*[=+\-@]|[\t\r])")
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def export(graphs: Graphs, folder: Path) -> list[Path]:
    """Write the edge list, GraphML, the figure and the saved result: all of them, or none."""

    def edge_list(file: IO[bytes]) -> None:
        edges = graphs.edges(strength=True)
        for end in ("source", "target"):  # the apostrophe stops a spreadsheet from running a name
            edges[end] = [FORMULA.sub("'", name) for name in edges[end]]
        edges.to_csv(file, index=False, encoding="utf-8")

    def graphml(file: IO[bytes]) -> None:
        escaped = {
            name: NOT_XML.sub(lambda found: ascii(found[0])[1:-1], name) for name in graphs.names
        }
        source, graph = nx.relabel_nodes(graphs.to_networkx(), escaped), nx.MultiDiGraph()
        graph.add_nodes_from(source)
        # A key becomes the edge's id, which must be unique in the file.
        graph.add_edges_from(
            (u, v, f"e{i}", data) for i, (u, v, data) in enumerate(source.edges(data=True))
        )
        nx.write_graphml(graph, file)

    def picture(file: IO[bytes]) -> None:
        figure = Figure(figsize=(12, 6), layout="constrained")
        graphs.plot(figure.subplots(1, 2))
        figure.savefig(file, format="png", dpi=150)

    writers: dict[Path, Writer] = {
        folder / "edges.csv": edge_list,
        folder / "graphs.graphml": graphml,
        folder / "graphs.png": picture,
        folder / "graphs.npz": lambda file: storage.write(file, vars(graphs)),
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(writers)
    return list(writers)


def summary(graphs: Graphs) -> dict[str, Any]:
    """The result in types that JSON has."""
    return {
        "names": graphs.names,
        "rows": len(graphs.table),
        "time_columns": graphs.table.attrs["time_columns"],
        "converged": graphs.converged,
        "status": graphs.status,
        "R": graphs.R.tolist(),
        "edges": graphs.edges(strength=True).to_dict("records"),
        "warnings": graphs.warnings,
    }
