"""Digests of problems, data, options and functions. Equal values have equal digests, in every process.

A cohort's store is keyed by them, so any change in what is digested makes existing stores refit. The package's own
functions and classes count by their module and name, and its objects by their attributes.
"""

import hashlib
import re
import secrets
import sys
from collections.abc import Iterable, Mapping
from functools import partial
from numbers import Integral, Real
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

from .._control.functions import UserFunction
from .._control.problem import Problem, functions_of
from .._results import arviz_compat
from .._types import Array
from .user_code import is_library, names_used, values_read, written_names

_Parts: TypeAlias = tuple[str, bytes | Iterable[object]]
"""A value's kind, and either its bytes or the values that it is made of."""

_PICKLE_PROTOCOL = 4  # Fixed, because Python's default changes and with it how an object takes itself apart.


def fingerprint(value: object) -> str:
    """A digest of what `value` holds. Of an object that can't be looked into, such as a lock, only the type counts."""
    try:
        return _Digests().of(value)
    except RecursionError:  # Too deep to be told from another, so it matches nothing.
        return secrets.token_hex(hashlib.sha256().digest_size)


class _Digests:
    def __init__(self) -> None:
        # The values are kept, so that their ids aren't reused.
        self._seen: dict[int, tuple[object, str]] = {}

    def of(self, value: object) -> str:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "cycle"
            kind, parts = _parts(value)
            content = parts if isinstance(parts, bytes) else " ".join(map(self.of, parts)).encode()
            self._seen[id(value)] = value, hashlib.sha256(f"{kind}:".encode() + content).hexdigest()
        return self._seen[id(value)][1]


def _parts(value: object) -> _Parts:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | complex | bytes | range):
        return "plain", repr(value).encode()
    if isinstance(value, Real):
        whole = isinstance(value, Integral) or float(value).is_integer()
        return "number", repr(int(value) if whole else float(value)).encode()  # type: ignore[call-overload]
    if isinstance(value, str | PurePath):
        return "text", str(value).encode(errors="surrogatepass")
    if isinstance(value, np.ndarray | jax.Array):
        return _array(value)
    if isinstance(value, list | tuple):
        return "sequence", value
    if isinstance(value, set | frozenset):
        return "set", sorted(map(fingerprint, value))
    if isinstance(value, Problem):
        return "problem", _model(value)
    if type(value).__name__ in ("InferenceData", "DataTree") and (draws := arviz_compat.group(value, "posterior")):
        return "posterior", [draws.attrs, sorted((name, part.values) for name, part in draws.variables.items())]
    if isinstance(value, Mapping):
        return "mapping", list(value.items())
    return _code(value) or _object(value)


def _array(value: Array) -> _Parts:
    if isinstance(value, np.ma.MaskedArray):
        return "masked", [value.data, np.ma.getmaskarray(value)]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return f"array {array.dtype} {array.shape}", array.ravel().tolist() if array.dtype.hasobject else array.tobytes()


def _code(value: object) -> _Parts | None:
    """The user's own functions and classes count by what they do, and a library's by name."""
    if isinstance(value, CodeType):
        return "code", [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, partial):
        return "partial", [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, ModuleType):
        return "module", [value.__name__]
    if isinstance(value, FunctionType) and not is_library(value.__code__.co_filename):
        return "function", [value.__code__, value.__defaults__, value.__kwdefaults__, values_read(value)]
    if isinstance(value, type) and (methods := _own_methods(value)):
        used = set().union(*(names_used(method.__code__) for method in methods)) - _state_names(value)
        return "class", [methods, [getattr(value, name, None) for name in sorted(used) if not name.startswith("__")]]
    if isinstance(value, type):
        return "named", [value.__module__, value.__qualname__]
    if callable(value) and hasattr(value, "__qualname__"):
        return "named", [getattr(value, name, None) for name in ("__module__", "__qualname__", "__wrapped__")]
    return None


def _own_methods(kind: type) -> list[FunctionType]:
    owners = [
        base for base in kind.__mro__ if not is_library(getattr(sys.modules.get(base.__module__), "__file__", ""))
    ]
    members = [member for base in owners for _, member in sorted(vars(base).items())]
    return [member for member in members if isinstance(member, FunctionType)]


def _state_names(kind: type) -> set[str]:
    """The attributes that an object changes as it works."""
    working = [method for method in _own_methods(kind) if method.__name__ not in ("__init__", "__post_init__")]
    return set().union(*(written_names(method.__code__) for method in working))


def _object(value: object) -> _Parts:
    """Any other object counts by what pickling would save of it."""
    kind = type(value)
    try:
        recipe = value.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:  # Each class refuses pickling in its own way.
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
        kept = sorted(state.keys() - lazy - _state_names(kind), key=str)
        state = {name: state[name] for name in kept if state[name] is not None}  # A dropped cache pickles as None.
    return "object", [kind, arguments, state, list(items or ()), list(entries or ())]


def _model(problem: Problem) -> list[object]:
    """The functions count by what they compute, which takes in every constant, wherever it is kept."""
    known = {
        "k": np.zeros((), int),
        "dt": np.zeros(()),
        **{name: np.zeros(default.shape) for name, default in problem.context.items()},
        **{name: np.zeros(prior.shape()) for name, prior in problem.parameters.items()},
    }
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
