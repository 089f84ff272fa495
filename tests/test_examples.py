"""The documents' examples, the notebooks and a tiny version of the paper's experiments all run."""

import re
import warnings

import nbformat
import pytest

import dglasso_jax as dg
from dglasso_jax._support.precision import x64
from notebooks import publish
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted(publish.NOTEBOOKS.glob("*.ipynb"))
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


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws_all_its_pictures(path):
    pictures = set(publish.as_page(publish.executed(path), path.stem))
    assert pictures == {file.name for file in publish.PAGES.glob(f"{path.stem}*")}
    assert len(pictures) > 1


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_page_of_a_tutorial_is_its_notebook(path):
    for file, content in publish.as_page(nbformat.read(path, as_version=4), path.stem).items():
        assert (publish.PAGES / file).read_bytes() == content


def test_every_work_that_is_cited_is_in_the_references():
    sources = [*PAGES, *(ROOT / "dglasso_jax").rglob("*.py"), *ROOT.glob("dglasso_jax/*/*pp")]
    text = " ".join(" ".join(path.read_text("utf-8").split()) for path in sources)
    cited = set(re.findall(r"([A-Z][a-z]+)(?:'s)?(?: et al\.)?(?:, | \()((?:19|20)\d\d)\)", text))
    entries = (ROOT / "docs" / "references.md").read_text("utf-8").split("\n- ")
    assert len(cited) > 30
    assert {
        (who, year) for who, year in cited if not any(who in e and year in e for e in entries)
    } == set()
