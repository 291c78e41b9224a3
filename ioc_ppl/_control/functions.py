"""Calling a user's function with the extra arguments that it names, and flattening what it returns."""

import inspect
from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Literal

from .._errors import InputError, quoted
from .._types import Array, Float, Scalar

Function: TypeAlias = Callable[..., object]
"""A user's function of (x, u) or of x, and of any further arguments that it names."""

Known: TypeAlias = Mapping[str, Scalar]
"""What a function may ask for by name: `k`, `dt`, the context and the parameters."""

ODE_ATTRIBUTE = "_ioc_ppl_ode"
"""The attribute under which a function from `discretize` carries the user's differential equation."""

_Shapes: TypeAlias = Mapping[str, jax.ShapeDtypeStruct]
_Kind = inspect.Parameter
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def further_arguments(role: str, function: object, leading: int) -> list[inspect.Parameter]:
    """The arguments of `function` after its `leading` positional ones: (x, u) or (x)."""
    form = "(x, u)" if leading == 2 else "(x)"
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


def requested(arguments: list[inspect.Parameter], known: Known) -> dict[str, Scalar]:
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


class UserFunction:
    """One of a problem's functions, as a map to a flat vector. An absent one has width zero.

    Attributes:
        ode: the differential equation, if the function is from `discretize`.
        size: the length of the vector.
        names: the keys in the order written, if the function returns a dict of scalars.
    """

    def __init__(self, role: str, function: Function | None, point: tuple[jax.ShapeDtypeStruct, ...], known: _Shapes):
        self.role = role
        self.function = function
        self.ode: UserFunction | None = None
        self.size = 0
        self.names: tuple[str, ...] | None = None
        if function is None:
            return
        self._arguments = further_arguments(role, function, len(point))
        for argument in self._arguments:
            needed = argument.default is _Kind.empty and argument.kind is not _Kind.VAR_KEYWORD
            if needed and argument.name not in known:
                no_input = f" {role} takes no input u." if len(point) == 1 else ""
                raise InputError(
                    f"{role} asks for the argument {argument.name!r}, but the names on offer are: "
                    f"{quoted(known)}.{no_input} Declare it in context or in parameters."
                )
        self._inspect(function, point, known)
        # `discretize` may call the ode inside a loop, where its indices can't be checked, so it is checked alone too.
        if ode := getattr(function, ODE_ATTRIBUTE, None):
            self.ode = UserFunction(role, ode, point, known)

    def __call__(self, known: Known, *point: Array) -> Array:
        if self.function is None:
            return jnp.zeros(0)
        return _flatten(self.function(*point, **requested(self._arguments, known)))

    def _inspect(self, function: Function, point: tuple[jax.ShapeDtypeStruct, ...], known: _Shapes) -> None:
        """Trace the function once, to learn its size and names, and to fail early and in words."""

        def traced(point: tuple[Array, ...], known: Known) -> Array:
            value = function(*point, **requested(self._arguments, known))
            if value is None:
                raise InputError(f"{self.role} returns None. Is its return statement missing?")
            # The keys are read here, since JAX sorts them on the way out.
            if isinstance(value, Mapping) and all(_flatten(part).size == 1 for part in value.values()):
                self.names = tuple(value)
            elif self.role.endswith(("features", "outputs")):
                self._refuse_arrays(value)
            return _flatten(value)

        try:
            program = jax.make_jaxpr(traced)(point, dict(known))
        except InputError as error:
            raise InputError(str(error)) from None
        except Exception as error:
            raise InputError(self._explain(error)) from None
        self.size = program.out_avals[0].shape[0]
        self._refuse_overruns(program.jaxpr, len(point))

    def _refuse_arrays(self, value: object) -> None:
        if isinstance(value, Mapping):
            name = next(name for name, part in value.items() if _flatten(part).size != 1)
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
                array, index = equation.invars[0], int(written[id(equation.invars[-1])])
                size = cast(jax.core.ShapedArray, array.aval).shape[0]
                if not isinstance(array, Literal) and array in labels and not -size <= index < size:
                    raise InputError(
                        f"{self.role} reads index {index} of the {labels[array]}, but there are only {size}."
                    )

    def _explain(self, error: Exception) -> str:
        if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
            return (
                f"JAX can't trace {self.role}: it needs the value of an argument, as Python's if, max, "
                "float, math and NumPy do. Use jax.numpy instead, with jnp.where for a branch and "
                "jnp.asarray around a table that k indexes."
            )
        reason = next(iter(str(error).strip().splitlines()), "")
        return f"{self.role} fails on arguments of the declared sizes: {type(error).__name__}: {reason}"
