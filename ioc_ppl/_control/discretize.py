"""From a differential equation to a step of a discrete-time system."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax

from .._errors import InputError, Numbers, check_names, quoted, whole_number
from .._types import Array, Bool, Float, Int, Scalar
from .derivatives import with_forward_rules
from .functions import Function, Integration, further_arguments, requested
from .labels import distinct_names
from .linalg import inverse, matmul, matvec
from .next_states import in_order, traced_states
from .roots import lift_roots

Tree = TypeVar("Tree")

Held: TypeAlias = tuple[Float[Array, " m"], dict[str, Scalar]]
"""What is constant during a step: u, and the further arguments of the ode."""

Rate: TypeAlias = Callable[[Float[Array, " n"], Held], Float[Array, " n"]]
"""dx/dt."""

_NewtonState: TypeAlias = tuple[Float[Array, " n"], Float[Array, "n n"], Bool[Array, ""], Int[Array, ""]]
"""The estimate of the root, the inverse Jacobian, whether the last step was significant, and the count of steps."""

_NEWTON_LIMIT = 50  # Newton's method needs a handful of steps if it converges at all.
_NEWTON_TOLERANCE = 1e-12  # relative to the terms of the equation, and so a little above their rounding errors


def _euler(rate: Rate, x: Array, held: Held, dt: Array) -> Array:
    return x + dt * rate(x, held)


def _rk4(rate: Rate, x: Array, held: Held, dt: Array) -> Array:
    first = rate(x, held)
    second = rate(x + dt / 2 * first, held)
    third = rate(x + dt / 2 * second, held)
    fourth = rate(x + dt * third, held)
    return x + dt / 6 * (first + 2 * second + 2 * third + fourth)


def _backward_euler(rate: Rate, x: Array, held: Held, dt: Array) -> Array:
    # The rule for the derivative is traced later, so it gets the ode as a program: one whose norms are lifted
    # before they are differentiated, and whose traced constants, from a function around this one, are arguments.
    program = lift_roots(with_forward_rules(jax.make_jaxpr(rate)(x, held)), 2)
    constants = [None if isinstance(value, jax.core.Tracer) else value for value in program.consts]
    enclosed = [value for value in program.consts if isinstance(value, jax.core.Tracer)]

    def replay(x: Array, arguments: tuple[Held, list[Array]]) -> Array:
        traced = iter(arguments[1])
        filled = [next(traced) if value is None else value for value in constants]
        return jax.core.eval_jaxpr(program.jaxpr, filled, x, *jax.tree.leaves(arguments[0]))[0]

    return _implicit_step(replay, x, (held, enclosed), dt)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit_step(rate: Callable[[Array, Tree], Array], x: Array, held: Tree, dt: Array) -> tuple[Array, Array]:
    """The root y of y = x + dt·rate(y), or NaN if Newton's method finds none; and its derivative in x."""

    def newton(carry: _NewtonState) -> _NewtonState:
        y, _, _, count = carry
        change = dt * rate(y, held)
        slope = dt * jax.jacfwd(rate)(y, held)
        inverse_jacobian = inverse(jnp.eye(len(x)) - slope)
        step = matvec(inverse_jacobian, x + change - y)
        size = matvec(jnp.abs(inverse_jacobian), jnp.abs(x) + jnp.abs(change) + matvec(jnp.abs(slope), jnp.abs(y)))
        return y + step, inverse_jacobian, jnp.any(jnp.abs(step) > _NEWTON_TOLERANCE * size), count + 1

    # The last step is so small that the inverse before it serves for the root.
    start: _NewtonState = x, jnp.eye(len(x)), jnp.array(True), jnp.array(0)
    y, inverse_jacobian, moving, _ = lax.while_loop(lambda carry: carry[2] & (carry[3] < _NEWTON_LIMIT), newton, start)
    return jnp.where(moving, jnp.nan, y), inverse_jacobian


@_implicit_step.defjvp
def _implicit_step_jvp(
    rate: Callable[[Array, Tree], Array], primals: tuple[Array, Tree, Array], tangents: tuple[Array, Tree, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The implicit function theorem for the root, and d(A⁻¹) = −A⁻¹ dA A⁻¹ for its derivative."""
    y, inverse_jacobian = _implicit_step(rate, *primals)
    _, explicit_tangent = jax.jvp(lambda x, held, dt: x + dt * rate(y, held), primals, tangents)
    root_tangent = matvec(inverse_jacobian, explicit_tangent)
    _, slope_tangent = jax.jvp(
        lambda y, held, dt: dt * jax.jacfwd(rate)(y, held), (y, *primals[1:]), (root_tangent, *tangents[1:])
    )
    return (y, inverse_jacobian), (root_tangent, matmul(inverse_jacobian, matmul(slope_tangent, inverse_jacobian)))


_METHODS: dict[str, Callable[..., Array]] = {"euler": _euler, "rk4": _rk4, "backward_euler": _backward_euler}


def discretize(
    ode: Function, *, method: str = "rk4", substeps: int = 1, states: Sequence[str] | None = None
) -> Callable[..., jax.Array]:
    """Turn dx/dt = ode(x, u, ...) into `dynamics` for a `Problem`, with u held during each step.

    Args:
        ode: returns the rates in the states' order, or a dict of them by the states' names. It may name further
            arguments, as any of a problem's functions may.
        method: "euler", "rk4" or "backward_euler". The first two are explicit, and blow up if the ode is stiff:
            if it has a mode much faster than a substep. `solve` and the fits then say so.
        substeps: how many steps of the method make up one dt.
        states: the names of x's entries, in order. A dict of rates needs them wherever x isn't a `Problem`'s own.

    Returns:
        A function of (x, u, dt), and of the further arguments of `ode`.

    >>> step = discretize(lambda x, u: u, method="euler")
    >>> float(step([1.0], [2.0], dt=0.25)[0])
    1.5
    """
    check_names("method", [method], _METHODS, "methods")
    substeps = whole_number("substeps", substeps, 1)
    further_arguments("ode", ode, 2)
    return _Step(ode, method, substeps, None if states is None else distinct_names("states", states))


class _Step(Integration):
    """What `discretize` returns. Unlike a closure, it can be pickled."""

    def __call__(self, x: Numbers, u: Numbers, dt: Scalar, **known: Scalar) -> jax.Array:
        traced = traced_states()
        is_problems = any(x is array for array in traced.arrays)
        rate = partial(self._rate, self._names(traced.names) if is_problems else self.states)
        start = jnp.asarray(x, float)
        held = jnp.asarray(u, float), requested(further_arguments("ode", self.ode, 2), {**known, "dt": dt})
        advance = partial(_METHODS[self.method], rate, held=held, dt=jnp.asarray(dt, float) / self.substeps)
        end = (
            advance(x=start)
            if self.substeps == 1
            else lax.fori_loop(0, self.substeps, lambda _, x: advance(x=x), start)
        )
        if is_problems:
            traced.arrays.append(end)
        return cast(jax.Array, end)

    @property
    def __signature__(self) -> inspect.Signature:
        leading = list(inspect.signature(self.__call__).parameters.values())[:3]
        further = [
            argument if argument.kind is argument.VAR_KEYWORD else argument.replace(kind=argument.KEYWORD_ONLY)
            for argument in further_arguments("ode", self.ode, 2)
            if argument.name != "dt"
        ]
        return inspect.Signature(leading + further)

    def _names(self, declared: tuple[str, ...]) -> tuple[str, ...]:
        """The names of x, which holds a problem's `declared` states."""
        if self.states not in (None, declared):
            raise InputError(
                f"discretize has the states {quoted(self.states or ())}, but its x holds the Problem's: "
                f"{quoted(declared)}. Give both the same names in the same order."
            )
        return declared

    def _rate(self, states: tuple[str, ...] | None, x: Array, held: Held) -> Array:
        rates = in_order("The ode", self.ode(x, held[0], **held[1]), states)
        value = jnp.hstack(jax.tree.leaves(rates), dtype=float)
        if value.shape != x.shape:
            raise InputError(f"The ode must return one rate for each of {len(x)} states, not {value.shape}.")
        return value
