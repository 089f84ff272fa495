"""Run the tutorials, keep their outputs, and write each as a page of the manual.

The notebooks are the source. A cell tagged `setup` is left out of the page, and a cell that draws
gives the picture's description as `alt` in its metadata.
"""

import base64
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

NOTEBOOKS = Path(__file__).parent
PAGES = NOTEBOOKS.parent / "docs" / "tutorials"


def executed(path: Path) -> NotebookNode:
    """The notebook with new outputs. Standard error is dropped, since it names local files."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        place = {"metadata": {"path": folder}}
        NotebookClient(
            notebook, timeout=600, record_timing=False, coalesce_streams=True, resources=place
        ).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def as_page(notebook: NotebookNode, name: str) -> dict[str, bytes]:
    """The page and its pictures, by their file names."""
    blocks, files = [], dict[str, bytes]()
    for cell in notebook.cells:
        if "setup" in cell.metadata.get("tags", ()):
            continue
        is_code = cell.cell_type == "code"
        blocks.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        for output in cell.get("outputs", ()):
            data = output.get("data") or {"text/plain": output.text}
            if "image/png" in data:
                files[file := f"{name}-{len(files) + 1}.png"] = base64.b64decode(data["image/png"])
                blocks.append(f"![{cell.metadata['alt']}]({file})")
            else:
                blocks.append(f"```text\n{data['text/plain'].rstrip()}\n```")
    blocks.append(f"To run this tutorial, open `notebooks/{name}.ipynb` in Jupyter or Colab.\n")
    return files | {f"{name}.md": "\n\n".join(blocks).encode()}


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(NOTEBOOKS.glob("*.ipynb")):
        nbformat.write(notebook := executed(path), path)
        for file, content in as_page(notebook, path.stem).items():
            (PAGES / file).write_bytes(content)
