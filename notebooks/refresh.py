"""Run the notebooks in place, and redraw the pictures in docs/images."""

import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

import rocvx as rx

ROOT = Path(__file__).resolve().parent.parent


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    inline = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    NotebookClient(notebook, timeout=600, record_timing=False).execute(env=inline)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":  # a progress bar is of no use on a saved page
            cell.outputs = [o for o in cell.outputs if not o.get("text", "").startswith("\r")]
    return notebook


def draw_norms() -> None:
    _, axes = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
    for ax, norm in zip(axes, (rx.DNorm, rx.BudgetNorm), strict=True):
        for gamma in 1, 1.3, 2:
            rx.Symmetric([0, 0], 1, norm=norm(gamma)).plot(ax=ax, label=f"Γ = {gamma}")
        ax.set(title=norm.__name__, aspect="equal")
        ax.legend(loc="center")
    plt.savefig(ROOT / "docs/images/norms.png", dpi=80)


def draw_readme() -> None:
    names: dict = {}
    exec(
        re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[0], names
    )
    plt.savefig(ROOT / "docs/images/readme.png", dpi=90)


if __name__ == "__main__":
    for each in sorted((ROOT / "notebooks").glob("*.ipynb")):
        nbformat.write(run(each), each)
    draw_norms()
    draw_readme()
