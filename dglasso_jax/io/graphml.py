"""A list of edges as GraphML that is valid by its schema."""

import re
from typing import IO
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import pandas as pd

NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
HEADER = {
    "xmlns": NAMESPACE,
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:schemaLocation": f"{NAMESPACE} {NAMESPACE}/1.0/graphml.xsd",
}
TYPES = {"b": "boolean", "i": "long", "f": "double"}
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# An id is an xs:NMTOKEN. These are ASCII, and the main alphabets that all editions of XML allow.
NOT_IN_ID = re.compile(
    "[^-.:_0-9A-Za-z\u00b7\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u0131\u0134-\u013e\u0141-\u0148"
    "\u014a-\u017e\u0386-\u038a\u038c\u038e-\u03a1\u03a3-\u03ce\u0401-\u040c\u040e-\u044f"
    "\u0451-\u045c\u05d0-\u05ea\u0621-\u063a\u0641-\u064a\u3041-\u3094\u30a1-\u30fa\u30fc"
    "\u4e00-\u9fa5\uac00-\ud7a3]"
)


def node_ids(names: list[str]) -> dict[str, str]:
    """A name that is a valid id stays one. Any other gets underscores, and a number if need be."""
    ids = {name: name for name in names if name and not NOT_IN_ID.search(name)}
    for name in (name for name in names if name not in ids):
        new = stem = NOT_IN_ID.sub("_", name) or "_"
        copy = 1
        while new in ids.values():
            new = f"{stem}_{(copy := copy + 1)}"
        ids[name] = new
    return ids


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return NOT_XML.sub(lambda found: ascii(found[0])[1:-1], str(value))


def write_graphml(
    file: IO[bytes], nodes: pd.DataFrame, edges: pd.DataFrame, directed: bool
) -> None:
    """`nodes` has a `name`, and `edges` a `source` and a `target`. The rest are attributes."""
    root = Element("graphml", HEADER)
    ids = node_ids(list(nodes["name"]))
    tables = {"node": nodes, "edge": edges.drop(columns=["source", "target"])}
    for kind, table in tables.items():
        for name, column in table.items():
            key = {"attr.name": name, "attr.type": TYPES.get(column.dtype.kind, "string")}
            SubElement(root, "key", {"id": f"{kind}_{name}", "for": kind} | key)
    graph = SubElement(root, "graph", edgedefault="directed" if directed else "undirected")
    ends = enumerate(zip(edges["source"], edges["target"], strict=True))
    places = {
        "node": [{"id": ids[name]} for name in nodes["name"]],
        "edge": [
            {"id": f"e{at}", "source": ids[one], "target": ids[other]} for at, (one, other) in ends
        ],
    }
    for kind, table in tables.items():
        for place, row in zip(places[kind], table.to_dict("records"), strict=True):
            element = SubElement(graph, kind, place)
            for name in (name for name in row if not pd.isna(row[name])):
                SubElement(element, "data", key=f"{kind}_{name}").text = _text(row[name])
    indent(root)
    ElementTree(root).write(file, "utf-8", xml_declaration=True)
