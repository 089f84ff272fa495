"""The documents' examples, the notebooks and a tiny version of the paper's experiments all run."""

import re
import warnings

import nbformat
import pytest
from nbclient import NotebookClient

import dglasso_jax as dg
from dglasso_jax._support.precision import x64
from tests.support import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with x64(False), warnings.catch_warnings():
        warnings.simplefilter("error", dg.DataWarning)
        for example in EXAMPLE.findall(page.read_text("utf-8")):
            exec(compile(example, page.name, "exec"), names)
    assert names["dg"] is dg


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_table_is_blank(page):
    text = page.read_text("utf-8")
    assert all((page.parent / target).exists() for target in re.findall(r"\]\(([^)#]+)", text))
    assert not re.search(r"<!-- ([\w-]+) -->\s*<!-- /", text)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


def test_a_tiny_version_of_the_paper(tmp_path):
    python("-m", "benchmarks.paper", "--tiny", "--out", tmp_path)
    page = (ROOT / "docs" / "paper.md").read_text("utf-8")
    expected = {f"{name}.md" for name in re.findall(r"<!-- ([\w-]+) -->", page)} | set(
        re.findall(r"figures/([\w-]+\.png)", page)
    )
    assert expected - {path.name for path in tmp_path.iterdir()} == {"paper-WeathN10a.png"}
    assert "nan" not in (tmp_path / "paper-main.md").read_text("utf-8")


def test_a_tiny_stress_run(tmp_path):
    python("-m", "benchmarks.stress", "--tiny", "--out", tmp_path)
    assert (tmp_path / "stress.md").read_text("utf-8").count("| 0 | 0 | 0 | 0 |") == 4
