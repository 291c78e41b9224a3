"""Which members of a user's own objects, classes and modules can affect a fit."""

import inspect
from abc import ABC
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Generic, NamedTuple

from .libraries import is_users
from .user_code import is_tally

# Through these, code can read an attribute without naming it.
_REFLECTION = {"getattr", "vars", "dir", "__dict__", "asdict", "astuple", "attrgetter", "methodcaller", "getmembers"}
# What a dataclass is given reads all its fields, but only to show, compare or copy them.
_GENERATED = {"__repr__", "__eq__", "__hash__", "__replace__"}
# Python's own records in a class: its subclasses, and since 3.14 the function that evaluates its annotations.
_RECORDS = {"_abc_impl", "__annotate_func__", "__annotate__"}


def stands_alone(kind: type) -> bool:
    """Whether no library's class is among its bases, whose code may read any member and hide some state."""
    return all(is_users(base) or base in (object, ABC, Generic) for base in kind.__mro__)


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


class Members(NamedTuple):
    """The choice, given the attributes that all of the user's code reads and changes."""

    named: frozenset[str]
    changed: frozenset[str] = frozenset()

    def of_object(self, value: object) -> dict[str, object]:
        kind, held = type(value), {}
        for base in filter(is_users, kind.__mro__):
            for name, member in vars(base).items():
                # A cached property is computed now, or it would count only once the fit had run.
                if inspect.ismemberdescriptor(member) or (isinstance(member, cached_property) and self._reads(name)):
                    with suppress(Exception):  # The fit will meet it again.
                        held[name] = getattr(value, name)
        with suppress(AttributeError):
            held |= object.__getattribute__(value, "__dict__")
        return self._chosen(held)

    def of_class(self, kind: type) -> dict[str, object]:
        members = {
            name: member
            for name, member in vars(kind).items()
            if name not in _RECORDS and not inspect.ismemberdescriptor(member)
            if not _is_special(name) or (inspect.isfunction(member) and not _is_generated(name, member))
        }
        if stands_alone(kind):
            return self._chosen(members)
        # A library's base may call any method, and keeps records of its own under private names.
        return {
            name: member
            for name, member in sorted(members.items())
            if not name.startswith("_") or name in self.named or inspect.isfunction(member)
        }

    def of_module(self, module: ModuleType) -> dict[str, object]:
        members = vars(module).items()
        return self._chosen({name: value for name, value in members if name == "__getattr__" or not _is_special(name)})

    def of_function(self, function: FunctionType) -> dict[str, object]:
        return self._chosen({name: value for name, value in vars(function).items() if not _is_special(name)})

    def _reads(self, name: str) -> bool:
        return name in self.named or _is_special(name) or not _REFLECTION.isdisjoint(self.named)

    def _chosen(self, members: Mapping[str, object]) -> dict[str, object]:
        """A counter or a log that nothing reads is left out. A method that nothing names counts by its code alone."""
        chosen = {}
        for name, value in sorted(members.items()):
            function = value.__func__ if isinstance(value, staticmethod | classmethod) else value
            if self._reads(name):
                chosen[name] = value
            elif inspect.isfunction(function):
                chosen[name] = function.__code__
            elif not (name in self.changed and is_tally(value)):
                chosen[name] = value
        return chosen


def _is_generated(name: str, method: FunctionType) -> bool:
    return name in _GENERATED and inspect.unwrap(method).__code__.co_filename.endswith(("<string>", "dataclasses.py"))
