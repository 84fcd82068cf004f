"""Everything that the manual shows is run."""

import inspect
import operator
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
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page_and_the_api_page_every_name():
    manual = (ROOT / "README.md").read_text("utf-8").partition("\n## Manual")[2]
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", manual, re.M)
    assert sorted(ROOT / name for name in listed) == PAGES[1:]
    assert set(rx.__all__) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8")))


PUBLIC = [name for name in rx.__all__ if name != "examples" and not name.endswith("Error")]


@pytest.mark.parametrize("name", PUBLIC + [f"examples.{name}" for name in rx.examples.__all__])
def test_a_public_name_explains_each_argument_and_has_an_example(name):
    item = operator.attrgetter(name)(rx)
    text = inspect.getdoc(item)
    explained = re.findall(r"\w+", " ".join(re.findall(r"^([\w*, ]+)(?: : .*)?\n    ", text, re.M)))
    assert set(inspect.signature(item).parameters) <= set(explained)
    assert ">>>" in text.partition("Examples\n--------\n")[2]
    assert inspect.isclass(item) or "Returns\n-------" in text


@pytest.fixture(scope="module")
def kernel():
    """One for all the notebooks, since starting it takes longer than most of them do."""
    pytest.importorskip("nbclient")
    from notebooks import refresh

    with refresh.kernel() as client:
        yield client


@pytest.mark.filterwarnings("ignore")  # Jupyter's own, in this process; the cells are checked below
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_without_warnings(path, kernel):
    from notebooks.refresh import run

    outputs = [output for cell in run(path, kernel).cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    assert outputs and '"output_type"' in path.read_text("utf-8")
