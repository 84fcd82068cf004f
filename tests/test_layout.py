"""The package can be read from the bottom up."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
LAYERS = [
    "errors",
    "_cvxpy",
    "cone",
    "tables",
    "display",
    "algebra",
    "sets",
    "plotting",
    "expressions",
    "counterpart",
    "solving",
    "fitting",
    "storage",
    "inspection",
    "selection",
    "examples",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "rocvx").rglob("*.py")
}


def imports(path):
    """Every module that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in inner)


GRAPH = {name: set(imports(path)) for name, path in FILES.items()}


def test_folders_import_only_from_those_below_them():
    for name in FILES.keys() - {"rocvx", "rocvx.__main__"}:
        for other in GRAPH[name] & FILES.keys():
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), name


def test_no_files_import_each_other_in_a_circle():
    order = list(TopologicalSorter(GRAPH).static_order())
    assert order.index("rocvx.errors") < order.index("rocvx")


def test_only_one_folder_reaches_into_cvxpy():
    for name, imported in GRAPH.items():
        inner = {other for other in imported if other.startswith("cvxpy.")} - {"cvxpy.constraints"}
        assert name.startswith("rocvx._cvxpy") or not inner, name


def test_only_one_folder_imports_a_solver():
    solvers = {"highspy", "clarabel", "pyscipopt", "gurobipy", "cplex", "scs", "osqp"}
    found = {name for name in FILES if solvers & {other.split(".")[0] for other in GRAPH[name]}}
    found |= {
        name for name in FILES if re.search(r"\b(linprog|milp)\b", FILES[name].read_text("utf-8"))
    }
    assert {name.split(".")[1] for name in found} == {"cone"}


def test_nothing_changes_the_warning_filters_that_threads_share():
    assert not [
        name for name, path in FILES.items() if "catch_warnings(" in path.read_text("utf-8")
    ]


def test_no_class_name_has_two_meanings():
    trees = (ast.parse(path.read_text("utf-8")) for path in FILES.values())
    names = Counter(n.name for tree in trees for n in ast.walk(tree) if isinstance(n, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_only_a_warning_asks_who_the_caller_is():
    pattern = re.compile(r"_getframe|currentframe|inspect\.stack")
    found = [name for name, path in FILES.items() if pattern.search(path.read_text("utf-8"))]
    assert found == ["rocvx.errors"]


PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")


def test_the_diagram_shows_every_folder_above_those_that_it_imports():
    diagram = PAGE.split("```")[1]
    assert re.findall(r"^.{14}(\w+)", diagram, re.M) == LAYERS[::-1]


def test_the_architecture_page_names_files_and_code_that_exist():
    prose = re.sub(r"```.*?```", "", PAGE, flags=re.S).split("## Tests and data")[0]
    for path in re.findall(r"`([\w/]+(?:/|\.py))`", prose):
        assert (ROOT / path).exists() or (ROOT / "rocvx" / path).exists(), path
    for name, path in re.findall(r"`(?:\w+\.)?(\w+)`,? (?:in|of) `([\w/]+\.py)`", prose):
        home = ROOT / path if path.startswith("tests/") else ROOT / "rocvx" / path
        assert re.search(rf"(def |class |^){name}\b", home.read_text("utf-8"), re.M), name
