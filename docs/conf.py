"""The manual as a Sphinx site. Its source is the repository, so that links work in both."""

import inspect
import re
import shutil
from pathlib import Path

import rocvx
from rocvx.fitting.conditional import Conditional
from rocvx.storage.rules import SavedRule

project = "rocvx"
release = rocvx.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]
default_role = "literal"

nb_execution_mode = "off"  # the tests run the notebooks
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autosummary_generate = False
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"rocvx {release}"
html_static_path = ["tables.css"]
html_css_files = ["tables.css"]
html_show_copyright = False
html_copy_source = False

# The API page groups the public names by the folder that defines them.
SECTIONS = {
    "Modelling": ("expressions", "counterpart", "solving"),
    "Sets": ("sets",),
    "From data": ("fitting", "selection"),
    "Reading a solution": ("inspection",),
    "Saving": ("storage",),
    "Errors": ("errors",),
}
# The classes to show, where a function's annotation does not name those with public methods.
RESULTS = {"fit": [Conditional], "load": [SavedRule], "probability": []}


def public_items() -> dict[str, list[str]]:
    """The dotted names in each section: those of `__all__`, and the results that they return."""
    found: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name in rocvx.__all__:
        item = getattr(rocvx, name)
        if inspect.ismodule(item):
            continue
        [title] = [key for key, own in SECTIONS.items() if item.__module__.split(".")[1] in own]
        found[title].append(f"rocvx.{name}")
        if inspect.isfunction(item):
            results = [item.__globals__.get(w) for w in item.__annotations__["return"].split(" | ")]
            found[title] += [
                f"{kind.__module__}.{kind.__name__}"
                for kind in RESULTS.get(name, results)
                if inspect.isclass(kind) and kind.__module__.startswith("rocvx.")
            ]
    return found


def api_text() -> str:
    text = ""
    for title, names in public_items().items():
        text += f"\n## {title}\n\n```{{eval-rst}}\n"
        for name in names:
            text += entry(name)
        text += "```\n"
    return (
        text + "\n## Examples\n\n```{eval-rst}\n.. automodule:: rocvx.examples\n   :members:\n```\n"
    )


def entry(name: str) -> str:
    module, _, last = name.rpartition(".")
    item = getattr(__import__(module, fromlist=[last]), last)
    if not inspect.isclass(item):
        return f".. autofunction:: {name}\n\n"
    # What a class inherits from CVXPY is in CVXPY's manual; what every set has is shown once.
    shown = [k for k in item.__mro__ if k.__module__.startswith("rocvx.")]
    if item is not rocvx.UncertaintySet:
        shown = [k for k in shown if k not in rocvx.UncertaintySet.__mro__]
    members = {
        key
        for kind in shown
        for key, value in vars(kind).items()
        if key[0] != "_" and (callable(value) or isinstance(value, property)) and value.__doc__
    }
    signature = "" if module == "rocvx" else "()"
    listed = f"   :members: {', '.join(sorted(members))}\n" * bool(members)
    return f".. autoclass:: {name}{signature}\n{listed}\n"


def contents(caption: str, pages: list[str]) -> str:
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"


def extend(app, page: str, source: list[str]) -> None:
    if page == "docs/api":
        source[0] += api_text()
    elif page == root_doc:
        manual = source[0][source[0].index("\n## Manual") :]
        notebooks = sorted(Path(app.srcdir).glob("notebooks/*.ipynb"))
        source[0] += contents("Manual", re.findall(r"^\| \[.*?\]\((docs/.*?)\.md\)", manual, re.M))
        source[0] += contents("Notebooks", [f"notebooks/{path.stem}" for path in notebooks])


def allow_plurals(app, what, name, item, options, lines: list[str]) -> None:
    """reStructuredText needs an escape between a name in backticks and its plural's s."""
    lines[:] = [re.sub(r"(`\w+`)s\b", r"\1\\s", line) for line in lines]


def add_index(app, error) -> None:
    if not error:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app) -> None:
    app.connect("source-read", extend)
    app.connect("autodoc-process-docstring", allow_plurals)
    app.connect("build-finished", add_index)
