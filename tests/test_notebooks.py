"""The notebooks run from top to bottom. Each asserts its own claims."""

import os
from pathlib import Path

import pytest

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
REACHING = Path(os.environ.get("IOC_PPL_REACHING", ROOT.parent / "shared/data/reaching")).resolve()
REACHES = REACHING / "FC_BeFC_AllExpData_ND.mat"
SHORTEST = "2_your_own_system"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_notebooks_are_found():
    assert SHORTEST in [path.stem for path in NOTEBOOKS]  # Without it, the tests below would be skipped, not failed.


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.outputs or cell.execution_count for cell in code_cells(notebook))


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.extended] * (path.stem != SHORTEST), id=path.stem) for path in NOTEBOOKS],
)
def test_runs_and_shows_each_figure_once(path, monkeypatch):
    if "reaching" in path.stem and not REACHES.exists():
        pytest.skip(f"{REACHES.name} is not in ../shared/data/reaching, nor where IOC_PPL_REACHING points")
    if "IOC_PPL_REACHING" in os.environ:
        monkeypatch.setenv("IOC_PPL_REACHING", str(REACHING))  # The kernel has another working directory.
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=None, resources={"metadata": {"path": path.parent}}).execute()

    for cell in code_cells(notebook):
        pictures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert pictures == cell.source.count("ioc.plot.") + cell.source.count("plt.show()"), cell.source
