"""The examples in the README, the manual and the docstrings run, links lead somewhere, and the layers hold."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import matplotlib
import pytest

import ioc_ppl as ioc
from tests.exporting import assert_compiles, assert_same_functions

matplotlib.use("agg")
ROOT, PACKAGE = Path(__file__).parent.parent, Path(ioc.__file__).parent
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text(encoding="utf-8")]
LAYERS = re.findall(r"^\| `(_\w+)/` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), re.MULTILINE)
# The labels of the paper's equations.
EQUATIONS = """
    dynamics optimizationproblem kkt kkt1u kkt2u kkt4u noisyU kkt1violated kktopt linearsystemofequationwrtu
    posteriorprob kkteiv fullbeta fullU fullSigmaU kktlsresiduals kktlspre lastcost targetMCMC MonteCarloInt
    fullBetaexp fullUexp fullSigmaUexp
"""
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.frax. CPU backend")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = run_examples(page)
    assert "ioc" in namespace
    if page.name == "robots.md":
        assert_same_functions(namespace["problem"], namespace["estimate"].theta, points=2)
        assert_compiles(namespace["exported"], tmp_path / "arm.c", namespace["start"], namespace["most"])


def test_the_docstrings_examples_run():
    sources = [path for path in PACKAGE.rglob("*.py") if ">>> " in path.read_text(encoding="utf-8")]
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in sources]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert results and all(result.attempted and not result.failed for result in results)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/*.md"))
    for name in ioc.__all__:
        assert getattr(ioc, name).__doc__ and re.search(rf"\b{name}\b", manual), name


def anchors(page):
    """Those that GitHub gives to a page's headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{file}#{anchor}"


def imports(tree):
    """The modules that a file imports as it loads, from the package's folders down."""
    found = {node.module or "" for node in tree.body if isinstance(node, ast.ImportFrom)}
    found |= {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    return {name.removeprefix("ioc_ppl.") for name in found}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    later = set(LAYERS[LAYERS.index(layer) + 1 :]) | ({"casadi"} if layer != "_export" else set())
    files = {path: tree for path, tree in TREES.items() if path.parts[0] == layer}
    assert files
    for path, tree in files.items():
        assert not later & {name.split(".")[0] for name in imports(tree)}, path


@pytest.mark.parametrize(
    ("folder", "names"),
    [
        ("_experts/one_plan", r"\bone_plan|OnePlan|demonstrator is (not )?None"),
        ("_experts/feedback", r"Reacting|isinstance\(\w+, Feedback"),
        ("_experts/scored", r"ScoredFit|ScoredMode|ScoredSampler"),
        ("_poolings/population", r"Hierarch|\.population\.|isinstance\(\w+, Population"),
    ],
)
def test_nothing_outside_its_folder_asks_which_expert_or_pooling_it_is(folder, names):
    """But for the files that choose among them, and for those that read a `Population` as data."""
    asking = {path.as_posix() for path, tree in TREES.items() if re.search(names, ast.unparse(tree))}
    outside = {path for path in asking if not path.startswith((folder, "_data/"))}
    assert outside < asking and outside <= {"_experts/__init__.py", "_poolings/__init__.py"}


def test_the_solver_jaxopt_and_jaxs_internals_stay_behind_their_seams():
    def using(word):
        return {path for path, tree in TREES.items() if re.search(word, ast.unparse(tree))}

    assert {path.parts[0] for path in using(r"(?<!\.)\bminimize\(")} == {"_control", "_experts"}
    assert [path.name for path in using("from jaxopt|import jaxopt")] == ["bounded.py"]
    assert not using(r"jax\._src")


def test_no_module_reaches_into_anothers_private_attributes():
    namedtuple = {"_replace", "_asdict", "_fields", "_make", "_getframe"}
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {n.attr for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "self"}
        own |= {ast.unparse(n.target) for n in nodes if isinstance(n, ast.AnnAssign)}
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and re.match("_[a-z]", n.attr)}
        assert used <= own | namedtuple, path


def test_each_of_the_papers_equations_is_named_in_a_docstring():
    kinds = ast.Module, ast.ClassDef, ast.FunctionDef
    nodes = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, kinds)]
    named = {label for node in nodes for label in re.findall(r"\beq:(\w+)", ast.get_docstring(node) or "")}
    assert named == set(EQUATIONS.split())
