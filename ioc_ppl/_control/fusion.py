"""Compiling a whole loop into one CPU kernel.

XLA runs each fused operation as a kernel of its own, which on small blocks costs more than the arithmetic.
A call that is marked as small becomes one kernel instead, but it can't reach LAPACK, sorting or callbacks.
"""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr

from .._runtime import may_fuse
from .packing import pack, unpack
from .programs import nested_equations

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_INSIDE = ContextVar("inside_a_kernel", default=False)

# The JAX primitives that XLA can emit inside one kernel.
_PLAIN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh cumsum custom_jvp_call div dot_general
    dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le le_to log log1p logistic lt lt_to max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n sign sin sinh slice
    split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
    bitcast_convert_type erf_inv one_minus_square random_bits random_wrap shift_right_logical
    """.split()  # noqa: SIM905
)


class _NotPlain(Exception):
    """What is being traced can't be one kernel."""


def _is_plain(program: ClosedJaxpr) -> bool:
    return all(equation.primitive.name in _PLAIN for equation in nested_equations(program))


def announce(program: ClosedJaxpr) -> None:
    """Say that a user's program is about to run. If that rules out the kernel around it, its trace ends at once."""
    if _INSIDE.get() and not _is_plain(program):
        raise _NotPlain


def one_kernel(function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
    """function(*arguments), as one kernel if that is safe: under `compiled`, and in plain arithmetic."""
    if not may_fuse() or _INSIDE.get():
        return function(*arguments)
    # XLA aborts the process if it finds an operand of the kernel unused. A single one never is.
    vector, layout = pack(arguments, jnp)

    @jax.jit
    def staged(vector: jax.Array) -> Result:
        token = _INSIDE.set(True)
        try:
            return function(*unpack(vector, layout))
        finally:
            _INSIDE.reset(token)

    with suppress(_NotPlain):
        program = staged.trace(vector).jaxpr
        if len(program.invars) == 1 and _is_plain(program):
            return set_xla_metadata(staged(vector), xla_cpu_small_call="true", inlineable="false")
    return function(*arguments)  # Its parts may still be kernels.
