"""The variables that a function's code reads and writes, followed through attributes and constant keys."""

import dis
from collections.abc import Iterator
from itertools import takewhile
from types import CodeType
from typing import NamedTuple

_IGNORED = {"EXTENDED_ARG", "NOP", "PRECALL", "PUSH_NULL", "KW_NAMES", "NOT_TAKEN"}
_OLDER_NAMES = {"LOAD_SMALL_INT": "LOAD_CONST", "LOAD_FAST_BORROW": "LOAD_FAST"}
_GLOBALS = {"LOAD_GLOBAL", "LOAD_NAME"}
_ENCLOSED = {"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"}
_ATTRIBUTES = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"}
_STORES = {"STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR", "STORE_SUBSCR", "DELETE_SUBSCR"}
_MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "put", "write", "flush"}


class Item(NamedTuple):
    """A constant in square brackets."""

    key: object


Path = tuple[str | Item, ...]


class Use(NamedTuple):
    """One mention of a variable, such as `settings.levels["a"]`."""

    name: str
    is_global: bool
    path: Path
    stores: bool  # whether it is only assigned to, or into
    mutates: bool  # whether the path ends in a call such as `append`, whose target decides if that only writes
    first_argument: object  # if what the path leads to is called with a constant first
    arguments: frozenset[object]  # the constants and attributes among the arguments of that call


class Attribute(NamedTuple):
    name: str
    writes: bool  # whether it is only assigned or added to
    arguments: frozenset[object]  # as for a `Use`


class Import(NamedTuple):
    name: str  # of the variable that it sets
    module: str
    level: int
    wanted: tuple[str, ...]  # what follows `import` in `from ... import`
    path: tuple[str, ...]  # from the module that `__import__` returns


def _steps(code: CodeType) -> Iterator[list[dis.Instruction]]:
    """The instructions of the code, and of each function, class and comprehension in it."""
    yield [_as_before(step) for step in dis.get_instructions(code) if step.opname not in _IGNORED]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _steps(constant)


def _as_before(step: dis.Instruction) -> dis.Instruction:
    """An instruction of Python 3.14 under the name that it had until then."""
    if step.opname == "BINARY_OP" and step.argrepr == "[]":
        return step._replace(opname="BINARY_SUBSCR")
    return step._replace(opname=_OLDER_NAMES.get(step.opname, step.opname))


def _variables(step: dis.Instruction) -> tuple[str, ...]:
    """Python 3.13 loads or stores two local variables in one instruction."""
    return step.argval if isinstance(step.argval, tuple) else (step.argval,)


def imports(code: CodeType) -> Iterator[Import]:
    """The import statements inside the code."""
    for steps in _steps(code):
        for index, step in enumerate(steps):
            if step.opname != "IMPORT_NAME":
                continue
            level, wanted = (earlier.argval for earlier in steps[index - 2 : index])
            path: tuple[str, ...] = ()
            left = len(wanted or [step])
            for later in steps[index + 1 :]:
                if later.opname == "IMPORT_FROM":
                    path += (later.argval,)
                elif later.opname.startswith("STORE_"):
                    yield Import(_variables(later)[0], step.argval, level, wanted or (), path)
                    path, left = (), left - 1
                    if not left:
                        break


def attributes(code: CodeType) -> Iterator[Attribute]:
    """Each time that the code takes or sets an attribute, of whichever object."""
    for steps in _steps(code):
        targets = _Targets(steps)
        for index, step in enumerate(steps):
            if step.opname in _ATTRIBUTES or step.opname in ("STORE_ATTR", "IMPORT_FROM"):
                writes = step.opname == "STORE_ATTR" or targets.stores(index) or targets.mutates(index)
                yield Attribute(step.argval, writes, _words(targets.arguments(index, index + 1)))


def uses(code: CodeType) -> Iterator[Use]:
    """Each time that the code loads a variable."""
    for steps in _steps(code):
        targets = _Targets(steps)
        for index, step in enumerate(steps):
            if step.opname in _GLOBALS | _ENCLOSED or "LOAD_FAST" in step.opname:
                *others, name = _variables(step)
                if step.opname.startswith("LOAD_"):
                    yield from (Use(other, False, (), False, False, None, frozenset()) for other in others)
                path, end = _path(steps, index)
                call = targets.arguments(index, end)
                plain = call[:1] and call[0].opname == "LOAD_CONST" and not any(map(_combines, call))
                yield Use(
                    name,
                    step.opname in _GLOBALS,
                    path,
                    targets.stores(index),
                    targets.mutates(index) and bool(path) and path[-1] in _MUTATORS,
                    call[0].argval if plain else None,
                    _words(call),
                )


def _words(steps: list[dis.Instruction]) -> frozenset[object]:
    return frozenset(step.argval for step in steps if step.opname in ("LOAD_CONST", "LOAD_ATTR"))


def _combines(step: dis.Instruction) -> bool:
    return step.opname not in _GLOBALS | _ENCLOSED | {"LOAD_CONST", "LOAD_FAST"}


def _path(steps: list[dis.Instruction], index: int) -> tuple[Path, int]:
    """The attributes and constant keys after the variable at `index`, and the index that follows them."""
    path: Path = ()
    index += 1
    while True:  # Code ends with a return, a raise or a jump.
        if steps[index].opname in _ATTRIBUTES:
            path, index = (*path, steps[index].argval), index + 1
        elif steps[index].opname == "LOAD_CONST" and steps[index + 1].opname == "BINARY_SUBSCR":
            path, index = (*path, Item(steps[index].argval)), index + 2
        else:
            return path, index


class _Targets:
    """What becomes of a loaded value. All steps of `log.lines[i] = x` or `log.lines.append(x)` start at one column."""

    def __init__(self, steps: list[dis.Instruction]) -> None:
        self._steps = steps
        self._starts = [
            (where.lineno, where.col_offset) if (where := step.positions) and where.col_offset is not None else None
            for step in steps
        ]
        self._groups: dict[object, list[int]] = {}
        for index, start in enumerate(self._starts):
            if start is not None:
                self._groups.setdefault(start, []).append(index)

    def _after(self, index: int) -> list[int]:
        return [later for later in self._groups.get(self._starts[index], []) if later > index]

    def _until_call(self, index: int) -> list[dis.Instruction]:
        return list(takewhile(lambda step: "CALL" not in step.opname, (self._steps[i] for i in self._after(index))))

    def stores(self, index: int) -> bool:
        return any(step.opname in _STORES for step in self._until_call(index)) or self._feeds_itself(index)

    def mutates(self, index: int) -> bool:
        steps = self._until_call(index)
        called = len(steps) < len(self._after(index))
        return called and bool(steps) and steps[-1].opname in _ATTRIBUTES and steps[-1].argval in _MUTATORS

    def _feeds_itself(self, index: int) -> bool:
        """Whether it is the count in `count = count + 1`, or in `counts[name] = counts.get(name, 0) + 1`."""
        start = self._starts[index]
        if start is None:
            return False
        line = takewhile(lambda i: (self._starts[i] or (0,))[0] == start[0], range(index, len(self._steps)))
        store = next((i for i in line if self._steps[i].opname.startswith("STORE_")), None)
        if store is None or self._steps[store].opname not in _STORES:
            return False
        target, source = (self._spelling(self._groups.get(self._starts[i], [])) for i in (store, index))
        return target == source

    def _spelling(self, group: list[int]) -> list[object]:
        """The names and constant keys of an expression, in which `.get(key)` stands for `[key]`."""
        words: list[object] = []
        for index in group:
            step, key = self._steps[index], None
            if step.opname.endswith("_SUBSCR"):
                key = self._steps[index - 1]
            elif step.opname in _ATTRIBUTES and step.argval == "get":
                key = self._steps[index + 1]
            elif step.opcode in dis.hasname + dis.hasfree + dis.haslocal:
                words.append(_variables(step)[-1])
            if key is not None:
                words.append(Item(key.argval if key.opname == "LOAD_CONST" else Ellipsis))
        return words

    def arguments(self, index: int, end: int) -> list[dis.Instruction]:
        """The instructions between the path that ends before `end` and its call, if it is called."""
        later = (i for i in self._after(index) if i >= end and self._steps[i].opname != "LOAD_CONST")
        call = next(later, None)
        return self._steps[end:call] if call and self._steps[call].opname.startswith("CALL") else []
