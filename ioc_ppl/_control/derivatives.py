"""The derivatives that the solver and the fits take of a user's function, in both of JAX's modes.

A `custom_vjp` is given the mode that it lacks. A `while_loop` isn't, though it could be: the derivative of a search
that stops early is that of its first guess, and so would be silently wrong.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, primitives

from .._runtime import tracing
from .._types import Array
from .programs import LINEAR, Program, all_equations, library_function, nested_equations, rebuilt, with_inner
from .scalars import ELEMENTWISE

Shape: TypeAlias = Any
"""An array, or JAX's description of one, whose class differs between its versions."""

# These have every derivative. Trying them too would make a `Problem` several times slower to build.
_SAFE = (LINEAR | ELEMENTWISE).union(
    """
    cholesky cond custom_linear_solve dot_general iota jit le_to lt_to lu lu_pivots_to_permutation reduce_and
    reduce_max reduce_min reduce_or scan sort stop_gradient triangular_solve
    """.split()  # noqa: SIM905
)

_CALLBACK = "Write it with jax.numpy, or give it first and second derivatives with jax.custom_jvp."
# What users call an operation, and what to do about it.
_REMEDIES = {
    "while": (
        "lax.while_loop (or a fori_loop whose bounds aren't plain integers)",
        "Repeat a fixed number of times with lax.scan or lax.fori_loop, or wrap a root's search in lax.custom_root.",
    ),
    "pure_callback": ("jax.pure_callback", f"{_CALLBACK} It also needs a vmap_method."),
    "io_callback": ("io_callback", f"{_CALLBACK} To log values, use jax.debug.callback."),
    "custom_jvp_call": ("jax.custom_jvp", "Its rule must be linear in the tangents, and differentiable itself."),
    "custom_vjp_call": (
        "jax.custom_vjp",
        "Its rule must be differentiable itself, and take all that varies as arguments. Or leave the rule out.",
    ),
}


def with_forward_rules(program: Program) -> Program:
    """`program` with each `custom_vjp` turned into the `custom_jvp` that has the same derivative."""
    if all(equation.primitive is not primitives.custom_vjp_call_p for equation in nested_equations(program)):
        return program
    equations = [with_inner(equation, with_forward_rules) for equation in program.eqns]
    return rebuilt(program, eqns=[_forward(e) if e.primitive is primitives.custom_vjp_call_p else e for e in equations])


def _forward(equation: JaxprEqn) -> JaxprEqn:
    called = equation.params["call_jaxpr"]
    real = _real(called.out_avals, range(len(called.out_avals)))
    zeros = [np.zeros(v.shape, v.dtype if i in real else jax.dtypes.float0) for i, v in enumerate(called.out_avals)]
    filled = _of(lambda *slopes: list(slopes), zeros, real)  # Whole numbers get an empty tangent.

    def push_forward(operands: Sequence[Array], tangents: dict[int, Array]) -> list[Array]:
        values, pull_back = jax.vjp(_of(alone(equation), operands, list(tangents)), [operands[i] for i in tangents])
        # The pull-back is linear, so pulling back through it gives its transpose.
        _, transposed = jax.vjp(lambda slopes: pull_back(filled(slopes))[0], [zeros[i] for i in real])
        return [*values, *transposed(list(tangents.values()))[0]]

    def rule(operands: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        # Some operands are arrays that the function closes over, in which JAX refuses to differentiate.
        moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}
        # The user's rule may call the function again, for the next order to differentiate.
        program = with_forward_rules(jax.make_jaxpr(push_forward)(operands, moving))
        results = jaxpr_as_fun(program)(*operands, *moving.values())
        return results[: len(zeros)], filled(results[len(zeros) :])

    function = jax.custom_jvp(lambda *operands: jaxpr_as_fun(called)(*operands))
    function.defjvp(rule, symbolic_zeros=True)
    (call,) = jax.make_jaxpr(function)(*called.in_avals).eqns
    return equation.replace(primitive=call.primitive, params=call.params | {"call_jaxpr": called})


def obstacle(
    function: Callable[..., list[Array]], shapes: Sequence[Shape], varying: Collection[int], source: ClosedJaxpr
) -> str | None:
    """The operations of `source` for which `function` can't be differentiated, and what to do; None if it can.

    Args:
        shapes: those of the function's arguments.
        varying: the positions of the arguments in which derivatives are needed.
    """
    # Trying the whole is slow, but only it decides: an operation may be harmless where it stands, as a loop over k is.
    failing = _failing_alone(source)
    if not failing or (reason := _failure(function, shapes, varying)) is None:
        return None
    names = [name for name, own in failing if own == reason] or [name for name, _ in failing]
    named = [
        _REMEDIES.get(name, (f"the operation {name!r}", "Compute that another way.")) for name in dict.fromkeys(names)
    ]
    operations, remedies = zip(*named, strict=True)
    return f"It uses {' and '.join(operations)}. {' '.join(remedies)} JAX's reason: {reason}"


def _failing_alone(program: ClosedJaxpr) -> list[tuple[str, str]]:
    """Each primitive in the program that lacks a derivative in some operand, with JAX's reason."""
    suspects = {
        (equation.primitive, str(equation.params), *(atom.aval for atom in equation.invars)): equation
        for equation in all_equations(program)
        if equation.primitive.name not in _SAFE
        if not (equation.primitive is primitives.custom_jvp_call_p and library_function(equation))
    }
    return [
        (equation.primitive.name, reason)
        for (_, _, *shapes), equation in suspects.items()
        if (reason := _failure(alone(equation), shapes, range(len(shapes))))
    ]


def _failure(function: Callable[..., list[Array]], shapes: Sequence[Shape], varying: Collection[int]) -> str | None:
    """JAX's reason for not tracing second derivatives over a batch of steps, if it has one."""

    def derivatives(*arguments: Array) -> object:
        def total(point: list[Array]) -> Array:
            values = _of(function, arguments, real)(point)
            return sum((jnp.sum(jnp.abs(values[i]) ** 2) for i in _real(values, range(len(values)))), jnp.zeros(()))

        real = _real(arguments, varying)
        point = [arguments[i] for i in real]
        # Forward over reverse, as the solver does; and forward alone, as the fits do.
        return jax.jvp(lambda point: (jax.grad(total)(point), total(point)), (point,), (point,))

    batch = [jax.ShapeDtypeStruct((2, *shape.shape), shape.dtype) for shape in shapes]
    try:
        program = jax.make_jaxpr(jax.vmap(derivatives))(*batch)
    except Exception as error:  # Each rule refuses in its own way.
        return str(error).strip().partition("\n")[0]
    # JAX 0.10 would notice this only when the program runs.
    if not tracing() and any(isinstance(value, jax.core.Tracer) for value in program.consts):
        return "A rule reads a traced value from a closure."
    return None


def alone(equation: JaxprEqn) -> Callable[..., list[Array]]:
    def function(*operands: Array) -> list[Array]:
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
        return list(results) if equation.primitive.multiple_results else [results]

    return function


def _real(arrays: Sequence[Array], positions: Collection[int]) -> list[int]:
    return [i for i in positions if jnp.issubdtype(arrays[i].dtype, jnp.inexact)]


def _of(
    function: Callable[..., list[Array]], arguments: Sequence[Array], varying: Sequence[int]
) -> Callable[[list[Array]], list[Array]]:
    """`function` of the arguments at the positions `varying`, with the others held."""
    return lambda values: function(*(dict(enumerate(arguments)) | dict(zip(varying, values, strict=True))).values())
