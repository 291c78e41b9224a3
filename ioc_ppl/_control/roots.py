"""Derivatives of a norm at rest.

Drag ‖v‖v is differentiable at v = 0, but the chain rule there multiplies the root's infinite slope by zero, and
gives NaN. So a root of a sum of squares s becomes √(s + ε²), with ε far below rounding. All powers of ε then cancel
wherever a derivative exists: ‖v‖v gets the slope 0, and ‖v‖² the curvature 2. Where none exists, a power of 1/ε is
left over, which `true_slopes` and `usable_curvature` recognise. The root of anything else is left as it is.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from enum import IntEnum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .._types import Array, Bool, Float
from .linalg import diagonal
from .programs import (
    Program,
    library_function,
    looked_up,
    nested_equations,
    opened,
    rebuilt,
    same_operations,
    with_inner,
)

_EPSILON = 1e-50  # A fourth derivative passes through ε⁻⁶, which must not overflow.
_AT_REST = 1e-40  # A norm below this is ε in other units.
_CONE = 1e30  # A derivative above this is 1/ε in other units, as is the curvature of ‖v‖ itself, ...
CUSP = 1e60  # ... and a curvature above this comes with an infinite slope, as that of √‖v‖ does.

_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "sign"})


class _Order(IntEnum):
    """How a value may vanish with the variables."""

    CONSTANT = 0
    LINEAR = 1
    QUADRATIC = 2


def lift_roots(program: ClosedJaxpr, variables: int) -> ClosedJaxpr:
    """`program` with its norms made differentiable at rest. Its first `variables` arguments are x and u."""
    others = len(program.in_avals) - variables
    lifted, _ = _lift(program, [_Order.LINEAR] * variables + [_Order.CONSTANT] * others)
    return lifted if count_lifted(lifted) > count_lifted(program) else program


def count_lifted(program: ClosedJaxpr) -> int:
    """How many calls `lift_roots` has put into `program`."""
    return sum(library_function(equation) in LIFTED for equation in nested_equations(program))


def true_slopes(slopes: Array) -> Array:
    """`slopes`, with NaN for those that only ε keeps finite, such as that of v/‖v‖."""
    return jnp.where(jnp.abs(slopes) < _CONE, slopes, jnp.nan)


def usable_curvature(hessian: Float[Array, "... i i"], given: Bool[Array, "... i"]) -> Float[Array, "... i i"]:
    """`hessian` without the curvature at the tip of a cone, which would make every step look negligible.

    The slope there is zero, which is a subgradient if the cone opens upward. A peak or a cusp has none, and is
    NaN, unless it is in a variable that is `given` and so can't move.
    """
    curvature = diagonal(hessian)
    has_subgradient = (given | (curvature > -_CONE) & (curvature < CUSP))[..., None]
    return jnp.where(has_subgradient, jnp.where(jnp.abs(hessian) >= _CONE, 0.0, hessian), jnp.nan)


def _lifted_root(square: Array) -> Array:
    return jnp.sqrt(square + _EPSILON**2)


def _lifted_hypot(first: Array, second: Array) -> Array:
    return _lifted_root(first**2 + second**2)


def _lifted_power(base: Array, exponent: Array) -> Array:
    """Between the exponents 1 and 2 the slope at rest is zero, and zero stands in for the infinite curvature."""
    resting = (base >= 0) & (base < _AT_REST) & (exponent > 1) & (exponent < 2)
    return jnp.where(resting, 0.0, jnp.where(resting, 1.0, base) ** exponent)


def _lifted_power_of_square(square: Array, exponent: Array) -> Array:
    # A negative base has no root, but it has its whole powers.
    is_square = (square >= 0) & (exponent > 0)
    base = jnp.where(is_square, _lifted_root(jnp.where(is_square, square, 1.0)), square)
    return _lifted_power(base, jnp.where(is_square, 2 * exponent, exponent))


LIFTED = frozenset(f.__name__ for f in (_lifted_root, _lifted_hypot, _lifted_power, _lifted_power_of_square))
"""The names of the calls that `lift_roots` puts into a program."""


def _compare_exactly(equation: JaxprEqn, varying: list[bool], *operands: Array) -> Array:
    """A norm at rest must still equal zero, as in `where(speed > 0, ...)`."""
    exact = [jnp.where(jnp.abs(a) < _AT_REST, 0.0, a) if v else a for a, v in zip(operands, varying, strict=True)]
    return equation.primitive.bind(*exact, **equation.params)


def _replaced(equation: JaxprEqn, function: Callable[..., Array]) -> JaxprEqn:
    shapes = [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in equation.invars]  # type: ignore[attr-defined]
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes).eqns
    return equation.replace(primitive=call.primitive, params=call.params)


def _literal(atom: Var | Literal) -> float | None:
    return float(atom.val) if isinstance(atom, Literal) and np.ndim(atom.val) == 0 and np.isreal(atom.val) else None


def _is_real(atom: Var | Literal) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)


def _lift(program: Program, inputs: Sequence[_Order]) -> tuple[Program, list[_Order]]:
    """The changed program, and the order of each of its outputs."""
    orders = dict(zip(opened(program).invars, inputs, strict=True))
    equations = []
    for equation in program.eqns:
        if any(operands := looked_up(equation.invars, orders, _Order.CONSTANT)):
            equation, results = _lift_equation(equation, operands)
            orders.update(zip(equation.outvars, results, strict=True))
        equations.append(equation)
    return rebuilt(program, eqns=equations), looked_up(opened(program).outvars, orders, _Order.CONSTANT)


def _lift_equation(equation: JaxprEqn, operands: list[_Order]) -> tuple[JaxprEqn, list[_Order]]:
    name = equation.primitive.name
    results = [_order_of(equation, operands)] * len(equation.outvars)
    if lifted := _lifted_form(equation, operands):
        return _replaced(equation, lifted), results
    if name in _COMPARISONS and _is_real(equation.invars[0]):
        return _replaced(equation, partial(_compare_exactly, equation, [bool(o) for o in operands])), results
    if name == "jit" and library_function(equation) not in LIFTED:
        inner, results = _lift(equation.params["jaxpr"], operands)
        return equation.replace(params={**equation.params, "jaxpr": inner}), results
    if name in ("scan", "while", "cond", "remat2", "checkpoint"):
        equation = with_inner(equation, lambda body: _lift(body, [_Order.LINEAR] * len(opened(body).invars))[0])
    return equation, results


def _lifted_form(equation: JaxprEqn, operands: list[_Order]) -> Callable[..., Array] | None:
    of_square = operands[0] == _Order.QUADRATIC
    if not all(map(_is_real, equation.invars)):
        return None
    if equation.primitive.name == "sqrt" and of_square:
        return _lifted_root
    if equation.primitive.name == "jit" and _is_hypot(equation):
        return None if any(map(_literal, equation.invars)) else _lifted_hypot
    if equation.primitive.name != "pow" or not operands[0]:
        return None
    if (exponent := _literal(equation.invars[1])) is None or (0 if of_square else 1) < exponent < 2:
        return _lifted_power_of_square if of_square else _lifted_power
    return None


def _is_hypot(call: JaxprEqn) -> bool:
    """Whether a call performs the operations of `jnp.hypot`, as it is or under `vmap`.

    Where it comes from isn't enough, since JAX labels a function's derivatives as it does the function.
    """
    if library_function(call) != "hypot":
        return False
    called = call.params["jaxpr"]
    with suppress(TypeError, ValueError):  # These aren't arguments that `jnp.hypot` takes.
        traces = (jax.make_jaxpr(form)(*called.in_avals) for form in (jnp.hypot, _mapped_hypot))
        return any(same_operations(trace.eqns[-1].params["jaxpr"], called) for trace in traces)
    return False


def _mapped_hypot(first: Array, second: Array) -> Array:
    rank = max(first.ndim, second.ndim)
    axes = [0 if side.ndim == rank else None for side in (first, second)]
    return jax.vmap(_mapped_hypot, axes)(first, second) if rank else jnp.hypot(first, second)


def _order_of(equation: JaxprEqn, operands: list[_Order]) -> _Order:
    name = equation.primitive.name
    exponent = _literal(equation.invars[-1]) if name == "pow" else equation.params.get("y")
    if name == "square" or (exponent or 0) > 1 or (name in ("mul", "dot_general") and all(operands)):
        return _Order.QUADRATIC
    if name == "div" and operands[0]:
        return operands[0]
    # A sum with a number doesn't vanish at rest, so a root that the user has softened stays as written.
    if name in ("sqrt", "pow") or (name in ("add", "sub") and any(map(_literal, equation.invars))):
        return _Order.LINEAR
    return min(order for order in operands if order)
