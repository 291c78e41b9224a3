"""The notebooks run from top to bottom, and are stored with small, clean outputs. Each asserts its own claims."""

import os
import re
from pathlib import Path

import pytest

pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
REACHING = Path(os.environ.get("IOC_PPL_REACHING", ROOT.parent / "shared/data/reaching")).resolve()
REACHES = REACHING / "FC_BeFC_AllExpData_ND.mat"
SHORTEST = "2_your_own_system"
MOST_BYTES = 400_000
MOST_LINES = 30  # of one text output: enough for a summary, and too few for a table of recordings
UNWANTED = {
    "a local path": r"(?<![\w<./])~?/[\w.-]+/|\b[A-Z]:\\|ipykernel|site-packages|\.py:\d",
    "a progress bar": r"\r|\d%\||/s\]|is compiling",
    "a time or a memory address": r"\d\d:\d\d|\d{4}-\d\d-\d\d|0x[0-9a-f]{6}",
}


def assert_fit_to_store(notebook):
    nbformat.validate(notebook)
    assert len(nbformat.writes(notebook).encode()) < MOST_BYTES
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    assert not any(cell.metadata for cell in notebook.cells)

    cells, total = [cell for cell in notebook.cells if cell.cell_type == "code"], 0
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), "Run `make notebooks`."
    for cell in cells:
        pictures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert pictures == cell.source.count("ioc.plot.") + cell.source.count("plt.show()"), cell.source
        total += pictures
        for output in cell.outputs:
            assert output.output_type != "error" and not output.get("metadata"), cell.source
            data = output.get("data") or {"text/plain": output.text}
            assert set(data) <= {"text/plain", "text/html", "image/png"}
            assert len(data["text/plain"].splitlines()) <= MOST_LINES, cell.source
            for what, pattern in UNWANTED.items():
                assert not re.search(pattern, data["text/plain"] + data.get("text/html", "")), f"{what}: {data}"
    assert total


def test_the_notebooks_are_found():
    assert SHORTEST in [path.stem for path in NOTEBOOKS]  # Without it, the tests below would be skipped, not failed.


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_stored_with_its_figures_and_nothing_of_the_machine(path):
    assert_fit_to_store(nbformat.read(path, as_version=4))


@pytest.mark.extended
@pytest.mark.parametrize(
    "path",
    [pytest.param(path, marks=[pytest.mark.extended] * (path.stem != SHORTEST), id=path.stem) for path in NOTEBOOKS],
)
def test_runs_and_shows_each_figure_once(path):
    from notebooks.refresh import run  # The tests against a built wheel have no such folder.

    if "reaching" in path.stem and not REACHES.exists():
        pytest.skip(f"{REACHES.name} is not in ../shared/data/reaching, nor where IOC_PPL_REACHING points")
    assert_fit_to_store(run(path))
