"""Traced programs (jaxprs) that own their constants, so that nothing outside can change what they compute."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxprs_in_params, primitives

from .._runtime import tracing

Program: TypeAlias = Any
"""A `Jaxpr` or a `ClosedJaxpr`. Later versions of JAX make them one class."""

Constant: TypeAlias = np.ndarray | jax.Array | float
Value = TypeVar("Value")

# JAX traces a custom derivative only when it is needed, and each may call for the next. The solver needs two
# orders, and a Hessian of the model's density four.
_CUSTOM_ORDERS = 4
_RULE = "jvp_jaxpr_fun"  # the parameter under which a `custom_jvp_call` keeps its rule
# The operations whose meaning is all in JAX and in the program. Others, and a custom VJP, keep theirs in Python code.
_SELF_CONTAINED = {
    value
    for module in (primitives, jax.lax, jax.lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive) and value.name not in ("custom_vjp_call", "custom_lin")
}
# Operations that are linear in all their floating-point operands together.
LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice gather neg pad
    reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack sub tile transpose unstack
    """.split()  # noqa: SIM905
)
_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))


class OpenRule(Exception):
    """A custom derivative reads a traced value from a closure, so it holds only while its function is running."""


class Contents(NamedTuple):
    """A program as values that can be pickled, which the program itself can't."""

    outline: list[str]  # its operations and how they are connected
    constants: list[Constant]


def opened(program: Program) -> Jaxpr:
    """The program without its constants."""
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def rebuilt(program: Program, constants: Sequence[Constant] | None = None, **parts: object) -> Program:
    """`program` with other constants, or with other parts of its jaxpr."""
    jaxpr = opened(program).replace(**parts)
    if not isinstance(program, ClosedJaxpr):
        return jaxpr
    return ClosedJaxpr(jaxpr, program.consts if constants is None else constants)


def with_inner(equation: JaxprEqn, change: Callable[[Program], Program]) -> JaxprEqn:
    """`equation`, with `change` applied to each program that it calls, loops over or branches to."""

    def visit(setting: object) -> object:
        if isinstance(setting, Jaxpr | ClosedJaxpr):
            return change(setting)
        if isinstance(setting, tuple) and any(isinstance(part, Jaxpr | ClosedJaxpr) for part in setting):
            parts = [visit(part) for part in setting]
            return getattr(setting, "_make", tuple)(parts)
        return setting

    return equation.replace(params={name: visit(setting) for name, setting in sorted(equation.params.items())})


def nested_equations(program: Program) -> Iterator[JaxprEqn]:
    """Those of the program and of the programs inside it, without their custom derivatives."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from nested_equations(inner)


def looked_up(atoms: Sequence[Var | Literal], found: Mapping[Var, Value], default: Value) -> list[Value]:
    """What was found out about each atom, with `default` for a literal and for a variable that wasn't reached."""
    return [default if isinstance(atom, Literal) else found.get(atom, default) for atom in atoms]


def library_function(equation: JaxprEqn) -> str | None:
    """The name of the function that `equation` calls, if it is JAX's or ours. A user's may have any name."""
    sources = (inner.debug_info for inner in jaxprs_in_params(equation.params))
    return next((source.func_name for source in sources if (source.func_filename or "").startswith(_LIBRARIES)), None)


def same_operations(first: Program, second: Program) -> bool:
    """Whether two programs compute their values in the same way, from the same constants."""
    ours, theirs = (_take_apart(program, orders=0)[0] for program in (first, second))
    return ours.outline == theirs.outline and all(map(np.array_equal, ours.constants, theirs.constants))


def all_equations(program: ClosedJaxpr) -> list[JaxprEqn]:
    """Those of the program, of the programs inside it and of their custom derivatives."""
    return [equation for part in _take_apart(program)[1] for equation in part.eqns]


def settled(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program` with its own copy of every array, and with its custom derivatives traced now."""
    return _Copier(_once_each(_own)).copy(program)


def contents(program: ClosedJaxpr) -> Contents:
    """What `refilled` needs to make `program` again from another trace of the same function."""
    return _take_apart(program)[0]


def transcript(program: ClosedJaxpr) -> tuple[list[str], Contents] | None:
    """Values that are equal only for programs that compute the same, derivatives included. None if there are none."""
    found, parts = _take_apart(program)
    if any(equation.primitive not in _SELF_CONTAINED for part in parts for equation in part.eqns):
        return None
    return [re.sub(r" at 0x\w+", "", str(part)) for part in parts], found


def _take_apart(program: ClosedJaxpr, orders: int = _CUSTOM_ORDERS) -> tuple[Contents, list[Program]]:
    """Its contents, and every program in it, with those of its custom derivatives up to `orders`."""
    constants: list[Constant] = []
    # JAX's own subclass of NumPy's array doesn't survive pickling.
    plain = _once_each(lambda value: np.asarray(value) if isinstance(value, np.ndarray) else value)

    def note(value: Constant) -> Constant:
        constants.append(plain(value))
        return value

    copier = _Copier(note)
    copier.copy(program, orders)
    return Contents([line for part in copier.visited for line in _outline(opened(part))], constants), copier.visited


def refilled(program: ClosedJaxpr, original: Contents) -> ClosedJaxpr | None:
    """`program` with the original's constants, or None if the two differ in more than those."""
    if contents(program).outline != original.outline:
        return None
    constants = iter(original.constants)
    return _Copier(lambda _: next(constants)).copy(program)


def _once_each(change: Callable[[Constant], Constant]) -> Callable[[Constant], Constant]:
    """`change`, such that an array that is used twice stays one array, as tracing tells them by identity."""
    done: dict[int, tuple[Constant, Constant]] = {}  # The originals are kept, so that their ids aren't reused.
    return lambda value: (done.get(id(value)) or done.setdefault(id(value), (value, change(value))))[1]


def _own(value: Constant) -> Constant:
    if isinstance(value, jax.core.Tracer) and not tracing():
        raise OpenRule
    if isinstance(value, np.ndarray):
        return value.copy()
    # Even a JAX array may share its memory with the NumPy array that it was made from.
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer) and value.ndim:
        return value if jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended) else np.array(value)
    return value


class _Copier:
    """Copies a program and all those inside it, passing each constant through `constant`, in a fixed order."""

    def __init__(self, constant: Callable[[Constant], Constant]) -> None:
        self.visited: list[Program] = []
        self._constant = constant
        self._copies: dict[tuple[int, int], Program] = {}  # A shared program stays shared, and is lowered once.

    def copy(self, program: Program, orders: int = _CUSTOM_ORDERS) -> Program:
        if (key := (id(program), orders)) not in self._copies:
            self.visited.append(program)
            self._copies[key] = rebuilt(
                program,
                [self._constant(value) for value in getattr(program, "consts", ())],
                eqns=[self._equation(equation, orders) for equation in program.eqns],
                outvars=self._atoms(opened(program).outvars),
            )
        return self._copies[key]

    def _atoms(self, atoms: Sequence[Var | Literal]) -> list[Var | Literal]:
        return [Literal(self._constant(atom.val), atom.aval) if isinstance(atom, Literal) else atom for atom in atoms]

    def _equation(self, equation: JaxprEqn, orders: int) -> JaxprEqn:
        equation = with_inner(equation, lambda inner: self.copy(inner, orders))
        equation = equation.replace(invars=self._atoms(equation.invars))
        if _RULE not in equation.params or not orders:
            return equation
        lazy = equation.params[_RULE]
        arguments = len(equation.invars) - equation.params["num_consts"]
        try:
            jaxpr, constants, zeros = lazy.call_wrapped(*[False] * arguments)
        except Exception:  # A rule may refuse in any way, and will do so again if this order is ever needed.
            return equation
        closed = self.copy(ClosedJaxpr(jaxpr, constants), orders - 1)
        rule = closed.jaxpr, closed.consts, zeros
        traced = linear_util.wrap_init(lambda *_: rule, debug_info=lazy.debug_info)
        return equation.replace(params={**equation.params, _RULE: traced, "symbolic_zeros": False})


def _outline(jaxpr: Jaxpr) -> Iterator[str]:
    numbers: dict[Var, int] = {}

    def named(atoms: Sequence[Var | Literal]) -> list[tuple[int | None, str]]:
        return [(None if isinstance(a, Literal) else numbers.setdefault(a, len(numbers)), str(a.aval)) for a in atoms]

    def is_plain(setting: object) -> bool:
        parts = setting if isinstance(setting, tuple) else [setting]
        return not any(callable(part) or hasattr(part, "eqns") or hasattr(part, "call_wrapped") for part in parts)

    yield str(named([*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        settings = sorted((name, setting) for name, setting in equation.params.items() if is_plain(setting))
        line = f"{equation.primitive.name} {named([*equation.invars, *equation.outvars])} {settings}"
        yield re.sub(r" at 0x\w+", "", line)
    yield str(named(jaxpr.outvars))
