"""A digest of all that a program is traced from, so that a later run can find the program without tracing it.

A trace depends on the code that runs and on the values that it reads. The code is the package's and its libraries',
which their files stand for. The values are pickled, and any code among them must be from those same places. A user's
function enters only as its own trace. What can't be vouched for in this way has no digest, and is traced every time.
"""

import hashlib
import inspect
import os
import pickle
from collections.abc import Callable, Collection
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = "jax", "jaxlib", "jaxopt", "numpy", "numpyro", "optax", "scipy"
TRUSTED = frozenset({_PACKAGE.name, *_LIBRARIES, "builtins", "collections", "copyreg", "functools"})
_SETTINGS = sorted(jax.config.values)  # Later imports define more, but only for their own use.


class Recipe(NamedTuple):
    """One program, as its caller knows it."""

    function: Callable[..., object]
    arguments: PyTreeDef  # the structure of its arrays, as (positional, keywords)
    ingredients: object  # all the other values that the trace depends on, or None if they are unknown


class Digester(pickle.Pickler):
    """Pickles a value into a hash, in a way that is the same for equal values in every process.

    An object's method `__recipe__` says what a trace can see of it, and raises if it can't tell.

    Args:
        trusted: the packages whose functions and classes may count by their names alone. None trusts all.
    """

    def __init__(self, trusted: Collection[str] | None) -> None:
        self._trusted = trusted
        self._hash = hashlib.sha256()
        super().__init__(SimpleNamespace(write=self._hash.update), protocol=4)
        self.fast = True  # no references between parts, which would depend on what happens to be shared

    def digest(self, value: object) -> str:
        """Raises whatever pickling does, and PicklingError for code that isn't trusted."""
        self.dump(value)
        return self._hash.hexdigest()

    def persistent_id(self, value: Any) -> object:
        """What stands for `value`, or None if it is pickled as usual."""
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        return (type(value), value.__recipe__()) if hasattr(type(value), "__recipe__") else None

    def reducer_override(self, value: Any) -> Any:
        """Refuse code from elsewhere. Pickle itself refuses a local function, which may close over values."""
        code = value if isinstance(value, type) or inspect.isroutine(value) else type(value)
        if self._trusted is not None and str(code.__module__).partition(".")[0] not in self._trusted:
            raise pickle.PicklingError(f"{code.__qualname__} is code of your own")
        return NotImplemented


def digest_of(value: object) -> str | None:
    """A digest of what a trace can see of `value`, or None if that is unknown."""
    try:
        return Digester(TRUSTED).digest(value)
    except Exception:  # Each object may refuse in its own way.
        return None


def recipe_key(recipe: Recipe, target: object) -> str | None:
    """The digest of a recipe that is compiled for `target`, in this installation and with JAX's present settings."""
    module = recipe.function.__module__
    name = recipe.function.__qualname__
    if recipe.ingredients is None or module.partition(".")[0] != _PACKAGE.name or "<" in name:
        return None
    # Once a file has changed, nobody knows which of its versions this process runs.
    if PACKAGE_DIGEST is None or _file_stamps() != _STAMPS_AT_IMPORT:
        return None
    values = jax.config.values
    settings = [repr(values[setting]) for setting in _SETTINGS]
    return digest_of((module, name, recipe.arguments, recipe.ingredients, repr(target), _STAMPS_AT_IMPORT, settings))


def _file_stamps() -> str:
    """Text that changes when a file of the package is edited, or a library is installed again."""
    origins = [spec.origin for name in _LIBRARIES if (spec := find_spec(name)) and spec.origin]
    stamps = []
    for file in [*sorted(map(str, _PACKAGE.rglob("*.py"))), *origins]:
        with suppress(OSError):  # An editor may just be replacing it.
            status = os.stat(file)
            stamps.append((file, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return repr(stamps)


def _package_digest() -> str | None:
    files = [file for file in _PACKAGE.rglob("*.py") if file.is_file()]
    sources = sorted((file.relative_to(_PACKAGE).as_posix(), file.read_bytes()) for file in files)
    return digest_of(sources) if sources else None


_STAMPS_AT_IMPORT = _file_stamps()
PACKAGE_DIGEST = _package_digest()
"""Of the package's source as it was at import, wherever it is installed. It is None if that is in an archive."""
