"""Digests of problems, data, options and functions. Equal values have equal digests, in every process.

A cohort's store is keyed by them, so any change in what is digested makes existing stores refit. The package's own
functions and classes count by their module and name, and its objects by their attributes.
"""

import hashlib
import re
import secrets
from collections.abc import Iterable, Mapping
from functools import cached_property, partial, partialmethod
from numbers import Integral, Real
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from .._control.functions import UserFunction
from .._control.labels import axes_of, has_labels
from .._control.problem import Problem, blank_known, functions_of
from .._results import arviz_compat
from .._types import Array
from .libraries import held_by, holds_no_settings, is_library, is_users, reads_outside
from .members import Members, stands_alone
from .user_code import values_read

_Parts: TypeAlias = tuple[str, bytes | Iterable[object]]
"""A value's kind, and either its bytes or the values that it is made of."""

_PICKLE_PROTOCOL = 4  # Fixed, because Python's default changes and with it how an object takes itself apart.


class Examined(NamedTuple):
    digest: str
    doubts: tuple[str, ...]  # what may change without changing the digest
    named: frozenset[str]  # the attributes that the user's code in it reads


def fingerprint(value: object) -> str:
    """A digest of what `value` holds. Of an object that can't be looked into, such as a lock, only the type counts."""
    return examine(value).digest


def examine(value: object, named: frozenset[str] = frozenset()) -> Examined:
    """The digest, with any reasons to distrust it.

    Args:
        named: the attributes that other code, which will be handed `value`, reads.
    """
    members = Members(named)
    try:
        # Which members of the user's objects count depends on all the code, which is found through those members.
        while True:
            digests = _Digests(members)
            digest = digests.of(value)
            if digests.found == members:
                return Examined(digest, tuple(dict.fromkeys(digests.doubts)), members.named)
            members = digests.found
    except RecursionError:  # Too deep to be told from another, so it matches nothing.
        return Examined(secrets.token_hex(hashlib.sha256().digest_size), ("a deeply nested object",), named)


class _Digests:
    def __init__(self, members: Members) -> None:
        self._members = self.found = members
        self.doubts: list[str] = []
        # The values are kept, so that their ids aren't reused.
        self._seen: dict[int, tuple[object, str]] = {}

    def of(self, value: object) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            kind, parts = self._parts(value)
            content = parts if isinstance(parts, bytes) else " ".join(map(self.of, parts)).encode()
            self._seen[id(value)] = value, hashlib.sha256(f"{kind}:".encode() + content).hexdigest()
        return self._seen[id(value)][1]

    def _parts(self, value: object) -> _Parts:
        if plain := _plain(value):
            return plain
        parts = self._container(value) or self._code(value)
        if not is_users(type(value)) or isinstance(value, type):
            return parts or self._object(value)
        if parts is None and not stands_alone(type(value)):  # Only its library's base knows where its state is.
            return self._object(value)
        return "own object", [type(value), self._members.of_object(value), parts]

    def _container(self, value: object) -> _Parts | None:
        if isinstance(value, list | tuple):
            return "sequence", value
        if isinstance(value, set | frozenset):
            return "set", sorted(map(self.of, value))
        if isinstance(value, Problem):
            return "problem", _model(value)
        if type(value).__name__ in ("InferenceData", "DataTree") and (draws := arviz_compat.group(value, "posterior")):
            return "posterior", [draws.attrs, sorted((name, part.values) for name, part in draws.variables.items())]
        if isinstance(value, Mapping):
            return "mapping", list(value.items())
        return None

    def _code(self, value: object) -> _Parts | None:
        """The user's own functions, classes and modules count by what they hold, and a library's by name."""
        if isinstance(value, CodeType):
            return "code", [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        if isinstance(value, partial | partialmethod):
            return "partial", [value.func, value.args, sorted(value.keywords.items())]
        if isinstance(value, MethodType):
            return "method", [value.__func__, value.__self__]
        if isinstance(value, staticmethod | classmethod | property | cached_property):
            return type(value).__name__, [getattr(value, name, None) for name in ("__func__", "fget", "fset", "func")]
        if isinstance(value, FunctionType) and not is_library(value.__code__.co_filename):
            return self._function(value)
        if isinstance(value, ModuleType):
            return "module", [value.__name__, *([self._members.of_module(value)] if is_users(value) else [])]
        if isinstance(value, type) and is_users(value):
            return "class", [value.__qualname__, type(value), value.__bases__, self._members.of_class(value)]
        if callable(value) and hasattr(value, "__qualname__") and not is_users(type(value)):
            return self._library_code(value)
        return None

    def _function(self, function: FunctionType) -> _Parts:
        reading = values_read(function)
        self.doubts += reading.doubts
        self.found = Members(self.found.named | reading.named, self.found.changed | reading.changed)
        attached = self._members.of_function(function)
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, reading.values]
        return "function", parts + [attached] * bool(attached)

    def _library_code(self, value: Any) -> _Parts:
        if reads_outside(value):
            self.doubts.append(value.__qualname__)
        names = ["__module__", "__qualname__"] + ["__wrapped__"] * (not isinstance(value, type))
        return "named", [*(getattr(value, name, None) for name in names), *held_by(value)]

    def _object(self, value: object) -> _Parts:
        """Any other object counts by what pickling would save of it."""
        kind = type(value)
        try:
            recipe = value.__reduce_ex__(_PICKLE_PROTOCOL)
        except Exception:  # Each class refuses pickling in its own way.
            if not holds_no_settings(value):
                self.doubts.append(f"an object of type {kind.__name__}")
            return "opaque", [kind]
        if isinstance(recipe, str):
            return "named", [recipe]
        _, arguments, state, items, entries = (*recipe, None, None, None)[:5]
        if isinstance(state, dict):
            # What is computed on first use, as NumPyro's matrices are, is there only sometimes.
            lazy = {
                name
                for base in kind.__mro__
                for name, member in vars(base).items()
                if type(member).__name__ in ("lazy_property", "cached_property")
            }
            kept = sorted(state.keys() - lazy, key=str)
            state = {name: state[name] for name in kept if state[name] is not None}  # A dropped cache pickles as None.
        return "object", [kind, arguments, state, list(items or ()), list(entries or ())]


def _plain(value: object) -> _Parts | None:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | complex | bytes | range):
        return "plain", repr(value).encode()
    if isinstance(value, Real):
        whole = isinstance(value, Integral) or float(value).is_integer()
        return "number", repr(int(value) if whole else float(value)).encode()  # type: ignore[call-overload]
    if isinstance(value, str | PurePath):
        return "text", str(value).encode(errors="surrogatepass")
    return _array(value) if isinstance(value, np.ndarray | jax.Array) else None


def _array(value: Array) -> _Parts:
    if isinstance(value, np.ma.MaskedArray):
        return "masked", [value.data, np.ma.getmaskarray(value)]
    if isinstance(value, np.ndarray) and has_labels(value):
        return "labelled", [np.asarray(value), axes_of(value)]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"array {array.dtype} {array.shape}", array.ravel().tolist() if array.dtype.hasobject else array.tobytes()


def _model(problem: Problem) -> list[object]:
    """The functions count by what they compute, which takes in every constant, wherever it is kept."""
    known = blank_known(problem)
    x, u = np.zeros(len(problem.states)), np.zeros(len(problem.inputs))
    functions = functions_of(problem)
    running = functions.dynamics, functions.features, functions.constraints
    terminal = (
        functions.terminal_features,
        functions.terminal_constraints,
        functions.terminal_equalities,
        functions.outputs,
    )
    return [
        [problem.states, problem.inputs, problem.outputs, problem.weights, functions.terminal_weights],
        [problem.dt, problem.context, problem.parameters, problem.signed, problem.angles],
        [_traced(function, known, x, u) for function in running],
        [_traced(function, known, x) for function in terminal],
    ]


def _traced(function: UserFunction, known: dict[str, np.ndarray], *point: np.ndarray) -> list[object]:
    def with_derivative(known: dict[str, Array], point: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.jvp(partial(function, known), point, point)  # A custom derivative is part of the model.

    return _program(jax.make_jaxpr(with_derivative)(known, point))


def _program(closed: object) -> list[object]:
    """A jaxpr as plain values. Its printed form would round constants and leave out arrays."""
    program: Any = getattr(closed, "jaxpr", closed)  # Its classes differ between JAX's versions.
    numbers: dict[object, int] = {}

    def operands(atoms: Iterable[Any]) -> list[object]:
        return [
            np.asarray(atom.val) if hasattr(atom, "val") else (numbers.setdefault(atom, len(numbers)), atom.aval.shape)
            for atom in atoms
        ]

    return [
        [_setting(constant) for constant in getattr(closed, "consts", ())],
        operands([*program.constvars, *program.invars]),
        [
            (step.primitive.name, operands([*step.invars, *step.outvars]), _setting(sorted(step.params.items())))
            for step in program.eqns
        ],
        operands(program.outvars),
    ]


def _setting(value: Any) -> object:
    """A constant of a jaxpr, or a parameter of one of its primitives, without what differs between processes."""
    if hasattr(value, "eqns"):
        return _program(value)
    if isinstance(value, list | tuple):
        return [_setting(part) for part in value]
    if isinstance(value, jax.Array):
        return value
    if hasattr(value, "__array__") and not isinstance(value, type):
        return np.asarray(value)
    if hasattr(value, "callback_func"):
        return value.callback_func
    if callable(value) or hasattr(value, "call_wrapped"):
        return None  # A rule that is yet to be traced.
    return re.sub(r" at 0x\w+", "", repr(value))
