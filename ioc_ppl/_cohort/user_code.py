"""What a user's function reads from outside itself."""

import dis
import os
import site
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent.parent) + os.sep,
    "<frozen",
)
_STORES = {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_SUBSCR", "DELETE_SUBSCR"}
_MUTATORS = {"append", "extend", "insert", "add", "update", "setdefault", "put", "write"}


def is_library(file: str | None) -> bool:
    """Whether the code in `file` is installed, and so isn't edited from one run to the next."""
    return bool(file and file.startswith(_INSTALLED))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def names_used(code: CodeType) -> set[str]:
    """The globals and attributes that the code names."""
    return {name for part in _nested(code) for name in part.co_names}


def written_names(code: CodeType) -> set[str]:
    """The outer variables and attributes that the code assigns to or adds to, as it would a counter or a log."""
    names = set()
    for part in _nested(code):
        # In `log.lines[i] = x` and `log.lines.append(x)`, each step of the target starts at the same column.
        targets: dict[tuple[int | None, int | None], list[dis.Instruction]] = {}
        for step in dis.get_instructions(part):
            if step.positions is not None:
                targets.setdefault((step.positions.lineno, step.positions.col_offset), []).append(step)
        for steps in targets.values():
            if any(_writes(step) for step in steps):
                names |= {step.argval for step in steps if step.opcode in dis.hasname + dis.hasfree}
    return names


def _writes(step: dis.Instruction) -> bool:
    mutates = step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in _MUTATORS
    return mutates or step.opname in _STORES


def values_read(function: FunctionType) -> dict[str, object]:
    """The globals and enclosed variables that `function` only reads, also from the user's own modules."""
    code, written = function.__code__, written_names(function.__code__)
    used = sorted(names_used(code) - written)
    values = {name: function.__globals__[name] for name in used if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name not in written:
            with suppress(ValueError):  # It has no value yet.
                values[name] = cell.cell_contents
    for name, module in list(values.items()):
        if isinstance(module, ModuleType) and _is_users(module):
            values |= {f"{name}.{member}": vars(module)[member] for member in used if member in vars(module)}
    return values


def _is_users(module: ModuleType) -> bool:
    return hasattr(module, "__file__") and not is_library(module.__file__)
