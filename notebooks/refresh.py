"""Run the notebooks in place, and redraw the pictures in docs/images."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
from nbclient import NotebookClient

import rocvx as rx

ROOT = Path(__file__).resolve().parent.parent


@contextmanager
def kernel() -> Iterator[NotebookClient]:
    """A running kernel that draws inline."""
    client = NotebookClient(nbformat.v4.new_notebook(), timeout=600, record_timing=False)
    inline = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    with client.setup_kernel(env=inline):
        yield client


def run(path: Path, client: NotebookClient) -> nbformat.NotebookNode:
    """The notebook with new outputs. It sees no name that an earlier one left in the kernel."""
    client.wait_for_reply(client.kc.execute("%reset -f", silent=True))
    client.nb = notebook = nbformat.read(path, as_version=4)
    client.reset_execution_trackers()
    for index, cell in enumerate(notebook.cells):
        client.execute_cell(cell, index, execution_count=client.code_cells_executed + 1)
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
        with kernel() as client:
            nbformat.write(run(each, client), each)
    draw_norms()
    draw_readme()
