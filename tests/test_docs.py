"""The examples in the README, the manual and the docstrings run, and the package keeps its layers."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import matplotlib
import pytest

import ioc_ppl as ioc

matplotlib.use("agg")
ROOT, PACKAGE = Path(__file__).parent.parent, Path(ioc.__file__).parent
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text(encoding="utf-8")]
LAYERS = ["_control", "_data", "_model", "_mpec", "_mcmc", "_findings", "_api"]


def run_examples(page):
    namespace = {"__name__": "example"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), namespace)
    return namespace


@pytest.mark.quick
@pytest.mark.filterwarnings("error::ioc_ppl.FitWarning")
def test_the_readmes_example_finds_the_weights():
    table = run_examples(ROOT / "README.md")["estimate"].summary()
    assert (table["lower"] <= [10, 5, 7]).all() and (table["upper"] >= [10, 5, 7]).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "ioc" in run_examples(page)


def test_the_docstrings_examples_run():
    sources = [path for path in PACKAGE.rglob("*.py") if ">>> " in path.read_text(encoding="utf-8")]
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in sources]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert results and all(result.attempted and not result.failed for result in results)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for name in ioc.__all__:
        assert getattr(ioc, name).__doc__ and re.search(rf"\b{name}\b", manual), name


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    later = set(LAYERS[LAYERS.index(layer) + 1 :]) | {"casadi"}
    for path in (PACKAGE / layer).rglob("*.py"):
        imports = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)]
        assert not later & {(node.module or "").split(".")[0] for node in imports}, path
