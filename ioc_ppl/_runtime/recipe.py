"""A digest of all that a program is traced from, so that a later run can find the program without tracing it.

A trace depends on the code that runs and on the values that it reads. The code is the package's and its libraries',
which their files stand for. The values are pickled, and any code among them must be from those same places. A user's
function enters only as its own trace. What can't be vouched for in this way has no digest, and is traced every time.
"""

import hashlib
import io
import os
import pickle
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = "jax", "jaxlib", "jaxopt", "numpy", "numpyro", "optax", "scipy"
_TRUSTED = {_PACKAGE.name, *_LIBRARIES, "builtins", "collections", "copyreg", "functools"}
_SETTINGS = sorted(jax.config.values)  # Later imports define more, but only for their own use.


class Recipe(NamedTuple):
    """One program, as its caller knows it."""

    function: Callable[..., object]
    arguments: PyTreeDef  # the structure of its arrays, as (positional, keywords)
    ingredients: object  # all the other values that the trace depends on, or None if they are unknown


class _Vouching(pickle.Pickler):
    """Refuses code from elsewhere."""

    def reducer_override(self, value: Any) -> Any:
        if not _is_trusted(value if isinstance(value, type | FunctionType | BuiltinFunctionType) else type(value)):
            raise pickle.PicklingError
        return NotImplemented


class _Summarising(_Vouching):
    """Writes what can't be read back, but is the same for equal values.

    An object's method `__recipe__` says what a trace can see of it, and raises if it can't tell.
    """

    def __init__(self, file: io.BytesIO, protocol: int) -> None:
        super().__init__(file, protocol)
        self.fast = True  # no references between parts, which would depend on what happens to be shared

    def persistent_id(self, value: Any) -> object:
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        return (type(value), value.__recipe__()) if hasattr(type(value), "__recipe__") else None


def _is_trusted(code: Callable[..., object]) -> bool:
    """Whether a function or a class is from a known place, and isn't local, so that it closes over no values."""
    return str(code.__module__).partition(".")[0] in _TRUSTED and "<" not in code.__qualname__


def pickled(value: object, kind: type[_Vouching] = _Vouching) -> bytes | None:
    """`value` as bytes, or None if it holds code that can't be vouched for."""
    file = io.BytesIO()
    try:
        kind(file, protocol=4).dump(value)
    except Exception:  # Each object may refuse in its own way.
        return None
    return file.getvalue()


def digest_of(value: object) -> str | None:
    """A digest of what a trace can see of `value`, or None if that is unknown."""
    content = pickled(value, _Summarising)
    return None if content is None else hashlib.sha256(content).hexdigest()


def recipe_key(recipe: Recipe, target: object) -> str | None:
    """The digest of a recipe that is compiled for `target`, in this installation and with JAX's present settings."""
    if recipe.ingredients is None or not _is_trusted(recipe.function):
        return None
    # Once a file has changed, nobody knows which of its versions this process runs.
    if _INSTALLED is None or _installation() != _INSTALLED:
        return None
    values = jax.config.values
    name = recipe.function.__module__, recipe.function.__qualname__
    return digest_of(
        (
            name,
            recipe.arguments,
            recipe.ingredients,
            repr(target),
            _INSTALLED,
            [repr(values[name]) for name in _SETTINGS],
        )
    )


def _installation() -> str | None:
    """A digest that changes when a file of the package is edited, or a library is installed again."""
    try:
        origins = [spec.origin for name in _LIBRARIES if (spec := find_spec(name)) and spec.origin]
        files = [__file__, *sorted(map(str, _PACKAGE.rglob("*.py"))), *origins]
        stamps = [(file, (now := os.stat(file)).st_size, now.st_mtime_ns, now.st_ctime_ns) for file in files]
    except (OSError, ValueError):  # The package is in an archive, say.
        return None
    return hashlib.sha256(repr((sys.version, stamps)).encode()).hexdigest()


_INSTALLED = _installation()
