"""A user's function, traced once: called with the extra arguments that it names, and flattened."""

import inspect
import math
import re
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._errors import InputError, quoted
from .._types import Array, Float, Scalar
from .derivatives import obstacle, with_forward_rules
from .fusion import announce
from .next_states import holding, in_order
from .programs import Contents, OpenRule, contents, nested_equations, refilled, settled, transcript
from .roots import count_lifted, lift_roots

Function: TypeAlias = Callable[..., object]
"""A user's function of (x, u) or of x, and of any further arguments that it names."""

Known: TypeAlias = Mapping[str, Scalar]
"""What a function may ask for by name: `k`, `dt`, the context and the parameters."""

_LARGE = 4000  # entries that a function computes

Value = TypeVar("Value")

_Kind = inspect.Parameter
_CASADI = (
    "JAX can't trace {}: it uses CasADi, whose functions and symbols can't be mixed with JAX's arrays. Write the same "
    "equations with jax.numpy, and turn a constant DM into an array with .full()."
)
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(eq=False)
class Integration:
    """The arguments of `discretize`, which the function from there carries."""

    ode: Function
    method: str
    substeps: int
    states: tuple[str, ...] | None


def further_arguments(role: str, function: object, leading: int) -> list[inspect.Parameter]:
    """The arguments of `function` after its `leading` positional ones: (x, u) or (x)."""
    form = "(x, u)" if leading == 2 else "(x)"
    _refuse_symbols(role, function)
    if not callable(function):
        raise InputError(f"{role} must be a function of {form}, but is of type {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except ValueError:
        return []
    try:
        taken = signature.bind_partial(*range(leading)).arguments
    except TypeError:
        raise InputError(f"{role} must take {form} as its first arguments, but takes {signature}.") from None
    return [
        argument
        for name, argument in signature.parameters.items()
        if name not in taken and argument.kind is not _Kind.VAR_POSITIONAL
    ]


def requested(arguments: list[inspect.Parameter], known: Mapping[str, Value]) -> dict[str, Value]:
    """The part of `known` that a function with these further arguments asks for."""
    if any(argument.kind is _Kind.VAR_KEYWORD for argument in arguments):
        return dict(known)
    return {argument.name: known[argument.name] for argument in arguments if argument.name in known}


def _flatten(value: object) -> Float[Array, " size"]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return jnp.concatenate([jnp.zeros(0), *map(_flatten, value)])
    return jnp.ravel(jnp.asarray(value, dtype=float))


def _typed(value: Scalar, dtype: np.dtype) -> Array:
    return cast(Array, value) if getattr(value, "dtype", "") == dtype else jnp.asarray(value, dtype)


def _size(value: object) -> int:
    """The length of `_flatten(value)`, without adding to the program that is being traced."""
    return sum(np.size(leaf) for leaf in jax.tree.leaves(value))


def _refuse_symbols(role: str, value: object) -> None:
    """Refuse CasADi's expressions, which NumPy may silently take for NaN."""
    casadi = sys.modules.get("casadi")
    if casadi and any(isinstance(leaf, casadi.SX | casadi.MX) for leaf in jax.tree.leaves(value)):
        raise InputError(_CASADI.format(role))


def _is_from_casadi(error: Exception) -> bool:
    """Whether CasADi raised the error, or Python or JAX did on meeting one of its matrices."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(re.search(r"\bcasadi\b|'(DM|SX|MX)'", text) for text in [*modules, str(error)])


class UserFunction:
    """One of a problem's functions, as a map to a flat vector. An absent one has width zero.

    The Python function runs once, to be traced. Every later call replays that program, so that all the code that
    is ever compiled for a problem sees the same values of the globals, closures and arrays that the function read.

    Attributes:
        integration, ode: the arguments of `discretize` and its differential equation, if the function is from there.
        point: the lengths of its leading arguments: x and u, or x alone.
        size: the length of the vector.
        names: the keys in the order written, if the function returns a dict of scalars and isn't the dynamics.
    """

    def __init__(
        self,
        role: str,
        function: Function | None,
        point: tuple[int, ...],
        known: Mapping[str, np.ndarray],
        states: tuple[str, ...],
        parameters: tuple[str, ...],
    ):
        self.role = role
        self.function = function
        self.integration = function if isinstance(function, Integration) else None
        self.ode: UserFunction | None = None
        self.point = point
        self.size = 0
        self.names: tuple[str, ...] | None = None
        self._states = states
        self._pickled: Contents | None = None
        self._unsettled: str | None = None  # the trace as text, if it can't be replayed
        if function is None:
            return
        arguments = further_arguments(role, function, len(point))
        for argument in arguments:
            needed = argument.default is _Kind.empty and argument.kind is not _Kind.VAR_KEYWORD
            if needed and argument.name not in known:
                no_input = f" {role} takes no input u." if len(point) == 1 else ""
                raise InputError(
                    f"{role} asks for the argument {argument.name!r}, but the names on offer are: "
                    f"{quoted(known)}.{no_input} Declare it in context or in parameters."
                )
        self._known = {name: (known[name].shape, known[name].dtype) for name in sorted(requested(arguments, known))}
        # `discretize` may call the ode inside a loop, where its indices can't be checked, so it is checked alone too.
        if self.integration is not None:
            self.ode = UserFunction(role, self.integration.ode, point, known, states, parameters)
        self.program, self.names = self._trace()
        self.size = self.program.out_avals[0].shape[0]
        self._require_derivatives(parameters)

    def at(self, known: Known, *point: Array) -> Array:
        """The function's values, with derivatives that hold in both of JAX's modes, and where a norm is zero."""
        if self.function is None:
            return jnp.zeros(0)
        if self._unsettled is not None:
            self._trace()  # It refuses if anything has changed.
            return _flatten(self._run(point, {name: known[name] for name in self._known}))
        announce(self.lifted)
        leading = (_typed(part, np.dtype(float)) for part in point)
        return jax.core.eval_jaxpr(self.lifted.jaxpr, self.lifted.consts, *leading, *self.further(known))[0]

    def further(self, known: Known) -> list[Array]:
        """The arguments of its program that follow the point."""
        return [_typed(known[name], dtype) for name, (_, dtype) in self._known.items()]

    @cached_property
    def program(self) -> ClosedJaxpr:
        """The trace of the function. After unpickling it is traced again, and given the original's constants.

        That waits for the first use, since the function may belong to an object that is still being unpickled.
        """
        return self._trace()[0] if self._pickled is None else self._retrace(self._pickled)

    @cached_property
    def lifted(self) -> ClosedJaxpr:
        """The program that `at` replays."""
        return lift_roots(with_forward_rules(self.program), len(self.point))

    @cached_property
    def has_norm(self) -> bool:
        """Whether a derivative of `at` may be finite only thanks to `roots`."""
        return self.function is not None and count_lifted(self.lifted) > 0

    @cached_property
    def is_large(self) -> bool:
        """Whether its derivatives take so long that it pays to trace them in `blocks`."""
        results = (atom for equation in nested_equations(self.program) for atom in equation.outvars)
        return self._unsettled is None and sum(math.prod(getattr(atom.aval, "shape", ())) for atom in results) > _LARGE

    def reads(self, name: str) -> bool:
        """Whether it computes anything from that entry of `Known`."""
        if self.function is None or name not in self._known:
            return False
        program = self.program.jaxpr
        argument = program.invars[len(self.point) + list(self._known).index(name)]
        return any(atom is argument for equation in program.eqns for atom in equation.invars)

    def __getstate__(self) -> dict[str, object]:
        derived = "program", "lifted", "has_norm", "is_large"
        state = {name: value for name, value in vars(self).items() if name not in derived}
        if self.function is not None and self._pickled is None and self._unsettled is None:
            state["_pickled"] = original = contents(self.program)
            self._retrace(original)  # It is better to refuse here than in another process.
        return state

    def __recipe__(self) -> tuple[object, ...]:
        """All that code which calls this function can see of it. It stands for the function in the cache's keys."""
        if self.function is None:
            return (self.role,)
        if self._unsettled is not None or (program := transcript(self.program)) is None:
            raise ValueError(f"The trace of {self.role} doesn't say all that it computes.")
        scheme = self.integration and (self.integration.method, self.integration.substeps)
        return self.role, self.names, self._known, program, scheme, self.ode

    def _run(self, point: Sequence[Array], known: Known) -> object:
        """Call the Python function."""
        with holding(point[0], self._states):
            value = cast(Function, self.function)(*point, **known)
        _refuse_symbols(self.role, value)
        return in_order(self.role, value, self._states) if self.role == "dynamics" else value

    def _retrace(self, original: Contents) -> ClosedJaxpr:
        program, names = self._trace()
        if names != self.names or (restored := refilled(program, original)) is None:
            raise InputError(
                f"The Problem can't be restored from a pickle, since {self.role} no longer performs the operations "
                "that it did when the Problem was made. Its code, a setting that it reads or the version of JAX "
                "has changed. Undo that change, or make the Problem again."
            )
        return restored

    def _trace(self) -> tuple[ClosedJaxpr, tuple[str, ...] | None]:
        """The function's program and the names of its entries. It fails early and in words."""
        names = None

        def traced(point: list[Array], known: Known) -> Array:
            nonlocal names
            value = self._run(point, known)
            if value is None:
                raise InputError(f"{self.role} returns None. Is its return statement missing?")
            # The keys are read here, since JAX sorts them on the way out.
            if isinstance(value, Mapping) and all(_size(part) == 1 for part in value.values()):
                names = tuple(value)
            elif self.role.endswith(("features", "outputs")):
                self._refuse_arrays(value)
            return _flatten(value)

        point = [jax.ShapeDtypeStruct((length,), jnp.float64) for length in self.point]
        known = {name: jax.ShapeDtypeStruct(*kind) for name, kind in self._known.items()}
        try:
            with jax.enable_x64(True):
                program = self._settled(jax.make_jaxpr(traced)(point, known))
        except InputError as error:
            raise InputError(str(error)) from None
        except Exception as error:
            raise InputError(self._explain(error)) from None
        self._refuse_overruns(program.jaxpr, len(point))
        return program, names

    def _settled(self, program: ClosedJaxpr) -> ClosedJaxpr:
        """The program with its own constants. If it can't have them, the function must at least stay the same."""
        if self._unsettled is None:
            with suppress(OpenRule):
                return settled(program)
        text = repr((str(program), [np.asarray(value).tolist() for value in program.consts]))
        if self._unsettled not in (None, text):
            raise InputError(f"A value that {self.role} reads has changed since the Problem was made. Make it again.")
        self._unsettled = text
        return program

    def _require_derivatives(self, parameters: tuple[str, ...]) -> None:
        def flat(*arguments: Array) -> list[Array]:
            return [self.at(dict(zip(self._known, arguments[leading:], strict=True)), *arguments[:leading])]

        leading = len(self.point)
        varying = [*range(leading), *(i for i, name in enumerate(self._known, leading) if name in parameters)]
        with jax.enable_x64(True):
            found = obstacle(flat, self.program.in_avals, varying, (self.ode or self).program)
        if found:
            raise InputError(f"JAX can't differentiate {self.role} twice, as the solver and the fits must. {found}")

    def _refuse_arrays(self, value: object) -> None:
        if isinstance(value, Mapping):
            name = next(name for name, part in value.items() if _size(part) != 1)
            raise InputError(
                f"{self.role} must return a dict of scalars, but {name!r} has shape "
                f"{jnp.shape(jnp.asarray(value[name]))}. Sum it, or give each entry its own name."
            )
        if len(shape := getattr(value, "shape", ())) > 1:
            raise InputError(f"{self.role} must return a dict or a vector, but returns shape {shape}.")

    def _refuse_overruns(self, program: Jaxpr, leading: int) -> None:
        """Refuse a constant index beyond x or u: JAX would silently read the last entry instead."""
        labels = dict(zip(program.invars[:leading], ("states", "inputs"), strict=False))
        written = {}
        for equation in program.eqns:
            # A constant index appears as select_n(index < 0, index, index + size), then a dynamic_slice.
            if equation.primitive.name == "select_n" and isinstance(equation.invars[1], Literal):
                written[id(equation.outvars[0])] = equation.invars[1].val
            elif equation.primitive.name == "dynamic_slice" and id(equation.invars[-1]) in written:
                array = equation.invars[0]
                index = int(written[id(equation.invars[-1])])
                size = cast(jax.core.ShapedArray, array.aval).shape[0]
                if not isinstance(array, Literal) and array in labels and not -size <= index < size:
                    raise InputError(
                        f"{self.role} reads index {index} of the {labels[array]}, but there are only {size}."
                    )

    def _explain(self, error: Exception) -> str:
        if _is_from_casadi(error):
            return _CASADI.format(self.role)
        if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
            return (
                f"JAX can't trace {self.role}: it needs the value of an argument, as Python's if, max, "
                "float, math and NumPy do. Use jax.numpy instead, with jnp.where for a branch and "
                "jnp.asarray around a table that k indexes."
            )
        reason = next(iter(str(error).strip().splitlines()), "")
        return f"{self.role} fails on arguments of the declared sizes: {type(error).__name__}: {reason}"
