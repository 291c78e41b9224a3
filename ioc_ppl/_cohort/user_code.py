"""What a user's function reads from outside itself."""

import builtins
import inspect
import io
import os
import sys
from collections import deque
from contextlib import suppress
from functools import reduce
from queue import Queue
from types import FunctionType, ModuleType
from typing import NamedTuple

from .bytecode import Item, Path, Use, attributes, imports, uses
from .libraries import held_by, is_familiar, is_users, may_read_outside, opens_to_write, reads_outside

_ABSENT = object()
# Calling `append`, `update` or `write` on these returns nothing of what they hold.
_COLLECTORS = list, set, dict, deque, Queue, io.IOBase


class Reading(NamedTuple):
    values: dict[str, object]  # by how the code names them
    doubts: list[str]  # what it uses whose result can't be known without running it
    named: set[str]  # the attributes that it reads, of whichever objects, and the functions that it takes
    changed: set[str]  # the attributes that it assigns or adds to


def is_tally(value: object) -> bool:
    """Whether `value` is of a kind that a counter or a log is."""
    return value is None or isinstance(value, (int, float, *_COLLECTORS))


def values_read(function: FunctionType) -> Reading:
    """The globals, enclosed variables and imports that `function` reads. What it only writes to is left out."""
    doubts: list[str] = []
    named: set[str] = set()
    imported = _imported(function, doubts)
    found = [(use, root) for use in uses(function.__code__) for root in _roots(function, use, imported)]
    written = {use.name for use, root in found if _only_writes(use, root)}
    changed = set(written)  # A module's global is also its attribute.
    whole: dict[tuple[bool, str], object] = {}
    parts: list[tuple[str, object]] = []
    for use, root in found:
        if _only_writes(use, root):
            continue
        value, rest = _follow(root, use.path)
        if inspect.isroutine(value):
            named.add(value.__name__)
        label = ".".join(step for step in (use.name, *use.path) if isinstance(step, str))
        if (variable := _environment_variable(value, rest, use)) is not None:
            parts.append((f"${variable}", os.environ.get(variable)))
        elif not rest and inspect.isroutine(value) and opens_to_write(value.__name__, use.arguments):
            continue
        elif _is_beyond_sight(value, rest):
            doubts.append(label)
        elif use.name in imported or use.name in written or is_users(root):
            parts.append((label, value))
        else:
            is_builtin = use.is_global and use.name not in function.__globals__
            if not is_builtin:
                whole[not use.is_global, use.name] = root
            if (is_builtin or isinstance(root, ModuleType)) and _may_be_a_setting(root, value):
                parts.append((label, value))
    for attribute in attributes(function.__code__):
        (changed if attribute.writes else named).add(attribute.name)
        if may_read_outside(attribute.name) and not opens_to_write(attribute.name, attribute.arguments):
            doubts.append(attribute.name)
    # The order is part of a store's keys: globals by name, and then enclosed variables.
    values = {name: whole[enclosed, name] for enclosed, name in sorted(whole)}
    return Reading(
        values | {f"{label} {index}": value for index, (label, value) in enumerate(parts)}, doubts, named, changed
    )


def _roots(function: FunctionType, use: Use, imported: dict[str, list[object]]) -> list[object]:
    """The values that the variable may have, as far as they come from outside the function."""
    roots = list(imported.get(use.name, ()))
    if use.is_global:
        scope = next((scope for scope in (function.__globals__, vars(builtins)) if use.name in scope), None)
        roots += [] if scope is None else [scope[use.name]]
    elif use.name in (enclosed := function.__code__.co_freevars):
        with suppress(ValueError):  # It has no value yet.
            roots.append((function.__closure__ or ())[enclosed.index(use.name)].cell_contents)
    return roots


def _imported(function: FunctionType, doubts: list[str]) -> dict[str, list[object]]:
    """What the function's own import statements give. They run now, as they would in its first call."""
    values: dict[str, list[object]] = {}
    for statement in imports(function.__code__):
        try:
            module = __import__(statement.module, function.__globals__, None, statement.wanted, statement.level)
            values.setdefault(statement.name, []).append(reduce(getattr, statement.path, module))
        except Exception:  # A module may raise anything. The function may yet find it, by changing the path.
            doubts.append(f"import {statement.module}")
    return values


def _follow(value: object, path: Path) -> tuple[object, Path]:
    """Where the path leads without running any of the user's code, and what is left of it."""
    for index, step in enumerate(path):
        if isinstance(step, Item):
            inner = value.get(step.key, _ABSENT) if type(value) is dict else _ABSENT
        elif isinstance(value, ModuleType):
            inner = vars(value).get(step, _ABSENT) if is_users(value) else getattr(value, step, _ABSENT)
        else:
            inner = inspect.getattr_static(value, step, _ABSENT)
            if hasattr(type(inner), "__get__") or inspect.isfunction(type(value).__getattribute__):
                inner = _ABSENT
        if inner is _ABSENT:
            return value, path[index:]
        value = inner
    return value, ()


def _only_writes(use: Use, root: object) -> bool:
    if use.mutates:
        target, rest = _follow(root, use.path[:-1])
        return not rest and isinstance(target, _COLLECTORS)
    return use.stores


def _environment_variable(value: object, rest: Path, use: Use) -> str | None:
    """The variable's name, if just one is read and the code spells it out."""
    name = None
    if value is os.environ and rest and isinstance(rest[0], Item):
        name = rest[0].key
    elif (value is os.environ and rest == ("get",)) or (value is os.getenv and not rest):
        name = use.first_argument
    return name if isinstance(name, str) else None


def _is_beyond_sight(value: object, rest: Path) -> bool:
    """Whether it gives access to anything at all."""
    return value is sys.modules or (not rest and any(value is module for module in (os, sys, io, builtins)))


def _may_be_a_setting(root: object, value: object) -> bool:
    """Whether what is taken from a library can differ between runs, as `sys.argv` can and `numpy.pi` can't."""
    if isinstance(value, io.IOBase):  # Reading one is told by the call.
        return False
    if not callable(value):
        return (
            not isinstance(root, ModuleType) or root in (sys, builtins) or value is os.environ or not is_familiar(root)
        )
    return not is_familiar(root) or reads_outside(value) or bool(held_by(value))
