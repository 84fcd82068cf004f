"""Everything that the manual shows is run."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rocvx as rx

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_prints_what_it_says_and_links_to_what_exists(page, capsys):
    text, names = page.read_text("utf-8"), {}
    for code, output in BLOCK.findall(text):
        exec(code, names)
        assert capsys.readouterr().out == output
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_api_page_has_every_name_and_argument():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    for name in rx.__all__:
        item = getattr(rx, name)
        assert name in text
        if callable(item) and not name.endswith("Error"):
            shown = re.search(rf"`{name}\((.*?)\)`", text)[1]
            assert all(argument in shown for argument in inspect.signature(item).parameters), name


@pytest.mark.filterwarnings("ignore")  # Jupyter's own, in this process; the cells are checked below
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_without_warnings(path):
    pytest.importorskip("nbclient")
    from notebooks.refresh import run

    outputs = [output for cell in run(path).cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    assert outputs and '"output_type"' in path.read_text("utf-8")
