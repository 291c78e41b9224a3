"""Type checkers see the same public names as a running program, which imports them only on first use."""

import ast
from pathlib import Path

import ioc_ppl as ioc

STATEMENTS = ast.parse(Path(ioc.__file__).read_bytes()).body


def guarded_by(condition):
    (block,) = [node for node in STATEMENTS if isinstance(node, ast.If) and ast.unparse(node.test) == condition]
    return block.body


def literal(name):
    (value,) = [node.value for node in STATEMENTS if isinstance(node, ast.Assign) and node.targets[0].id == name]
    return ast.literal_eval(value)


def test_the_typed_imports_the_lazy_table_and_all_agree():
    typed = {(node.module, alias.name) for node in guarded_by("TYPE_CHECKING") for alias in node.names}
    lazy = {(module, name) for module, names in literal("_PUBLIC").items() for name in names}
    assert typed == lazy | {(None, name) for name in literal("_MODULES")}
    assert sorted(name for _, name in typed) == sorted(literal("__all__")) == dir(ioc)


def test_a_misspelt_name_is_refused_by_checkers_and_at_run_time():
    assert "__getattr__" in [node.name for node in guarded_by("not TYPE_CHECKING")]
    assert "__getattr__" not in [node.name for node in STATEMENTS if isinstance(node, ast.FunctionDef)]
    assert not hasattr(ioc, "fit_tsl")


def test_the_package_declares_that_it_is_typed():
    assert Path(ioc.__file__).with_name("py.typed").is_file()
