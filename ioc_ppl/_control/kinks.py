"""Kinks and jumps in a problem's functions, on which Newton's method can't converge, and the places to look for them.

A function's program tells which of its operations may have one. Whether it does, near a trajectory, is measured:
|v|·v has no kink, and a table's corners matter only where they are reached.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from .._errors import quoted
from .._runtime import compiled, memo_of
from .._types import Array, Bool, Float, Whole
from .cause import Cause
from .functions import UserFunction
from .problem import Problem, functions_of
from .programs import Program, library_function, looked_up, opened
from .roots import LIFTED
from .stages import Task, known_at

_CURES = {
    "abs": "sqrt(v**2 + e**2) for abs(v)",
    "maximum": "e * logaddexp(a / e, b / e) for maximum(a, b)",
    "minimum": "-e * logaddexp(-a / e, -b / e) for minimum(a, b)",
    "clip": "v + e * (softplus((low - v) / e) - softplus((v - high) / e)) for clip(v, low, high)",
    "relu": "e * softplus(v / e) for relu(v)",
    "sign": "tanh(v / e) for sign(v)",
    "where": "b + (a - b) * sigmoid(v / e) for where(v > 0, a, b)",
    "interp": "a polynomial fitted to the table, or a sum of terms e * softplus((v - knot) / e), for interp",
    "norm": "sqrt(v @ v + e**2) for norm(v)",
    "rounding": "v itself, or a sum of terms sigmoid((v - edge) / e), for floor, ceil, round or %",
}
# What users call each primitive or library function.
_NAMES = {
    **{name: name for name in ("abs", "sign", "clip", "relu")},
    **dict.fromkeys(("max", "reduce_max"), "maximum"),
    **dict.fromkeys(("min", "reduce_min"), "minimum"),
    **dict.fromkeys(("lt", "le", "gt", "ge"), "where"),
    **dict.fromkeys(("floor", "ceil", "round", "rem", "remainder"), "rounding"),
    **dict.fromkeys(LIFTED - {"_lifted_power"}, "norm"),
    "clamp": "clip",
    "_interp": "interp",
}
_SMOOTH = frozenset({"logaddexp", "softplus", "logsumexp", "_lifted_power"})  # though they branch inside

# Distances on both sides of a point, as shares of the variables' sizes. A smooth function's slopes there draw
# together with the distance, by 8 from one to the next, and those around a kink stay apart.
_RADII = 8.0 ** -np.arange(1, 9)
_STAYS_APART = 0.5
_ROUNDING = 1e-9  # of the function's values and slopes
NEAR, TOUCHING = _RADII[1], _RADII[-2]


def used_functions(problem: Problem, *, outputs: bool = False) -> list[UserFunction]:
    """The functions that the forward problem uses, and if asked the outputs too."""
    present = [function for function in functions_of(problem) if isinstance(function, UserFunction) and function.size]
    return [each for each in present if each.function is not None and (outputs or each.role != "outputs")]


def value_at(function: UserFunction, task: Task, k: Whole, z: Float[Array, " n+m"]) -> Float[Array, " size"]:
    """The function's value in row k."""
    return function.at(known_at(task, k), *jnp.split(z, [len(task.x0)])[: len(function.point)])


def rows_of(function: UserFunction, task: Task) -> Bool[np.ndarray, " R"]:
    """The rows in which the function is used."""
    steps = np.arange(len(task.tilt))
    horizon = int(task.horizon)
    if function.role == "outputs":
        return steps <= horizon
    return steps == horizon if function.role.startswith("terminal") else steps < horizon


def kink(
    problem: Problem,
    task: Task,
    variables: Float[Array, "R n+m"],
    sizes: Float[Array, "R n+m"],
    within: float,
    label: str,
) -> Cause | None:
    """The kink that is nearest to `variables`, if they can reach one by moving `within` times their `sizes`."""
    if not (suspects := _suspects(problem)):
        return None
    found = []
    weighted = np.asarray(task.theta) != 0
    functions = functions_of(problem)
    counted = {
        functions.features: weighted[: functions.features.size],
        functions.terminal_features: weighted[functions.terminal_weights],
    }
    for (function, operations), table in zip(suspects, _distances(problem, task, variables, sizes), strict=True):
        entries = counted.get(function, True) & np.array([bool(kinds) for kinds in operations])
        distances = np.where(rows_of(function, task)[:, None] & entries, table, np.inf)
        step, entry = np.unravel_index(distances.argmin(), distances.shape)
        name = f"{function.role} ({function.names[entry]!r})" if function.names else function.role
        found.append((distances[step, entry], name, step, operations[entry]))
    distance, name, step, kinds = min(found)
    if distance > within:
        return None
    return Cause(
        "kink",
        f"{name} isn't smooth: at step {step}{label} the trajectory sits on a kink or a jump that comes from "
        f"{quoted(kinds)}, and the solver can't converge on one.",
        _advice(kinds),
    )


def possible_kinks(problem: Problem) -> Cause | None:
    """The operations that may have a kink, wherever it lies."""
    kinds = {function.role: sorted(set().union(*entries)) for function, entries in _suspects(problem)}
    if not kinds:
        return None
    uses = " and ".join(f"{role} uses {quoted(names)}" for role, names in kinds.items())
    advice = _advice(sorted(set().union(*kinds.values())))
    return Cause("kink", f"A function that isn't smooth may be the cause: {uses}.", advice)


def _advice(kinds: Sequence[str]) -> str:
    cures = "; ".join(_CURES[kind] for kind in kinds)
    return f"Write a smooth form, with e about a hundredth of the argument's usual size: {cures}."


def _suspects(problem: Problem) -> list[tuple[UserFunction, list[list[str]]]]:
    """The functions with an operation that may have a kink, and those operations for each of their entries."""
    memo = memo_of(problem)
    if _suspects not in memo:
        listed = [(function, _operations(function)) for function in used_functions(problem)]
        memo[_suspects] = [(function, entries) for function, entries in listed if any(entries)]
    return memo[_suspects]


def _operations(function: UserFunction) -> list[list[str]]:
    jaxpr = opened((function.ode or function).lifted)
    upstream = _upstream(jaxpr, jaxpr.invars[: len(function.point)])
    makers = {equation.outvars[0]: equation for equation in jaxpr.eqns if equation.outvars}

    def entries(atom: Var | Literal) -> Iterator[list[str]]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        if maker is not None and maker.primitive.name == "concatenate":
            for part in maker.invars:
                yield from entries(part)
        else:
            kinds = [] if isinstance(atom, Literal) else sorted(upstream.get(atom, ()))
            yield from [kinds] * getattr(atom.aval, "size", 1)

    listed = list(entries(jaxpr.outvars[0]))
    # An integrator mixes the entries of its ode.
    listed = listed if function.ode is None else [sorted(set().union(*listed))] * len(listed)
    return listed + [[]] * (function.size - len(listed))


def _upstream(program: Program, variables: Sequence[Var]) -> dict[Var, set[str]]:
    """For each value that depends on `variables`, the operations with a kink that it has passed through."""
    found: dict[Var, set[str]] = {variable: set() for variable in variables}
    for equation in program.eqns:
        before = looked_up(equation.invars, found, None)
        if any(varying := [kinds is not None for kinds in before]):
            found.update(dict.fromkeys(equation.outvars, _own_kinks(equation, varying).union(*filter(None, before))))
    return found


def _own_kinks(equation: JaxprEqn, varying: list[bool]) -> set[str]:
    name = library_function(equation) or equation.primitive.name
    if name in _NAMES:
        return {_NAMES[name]}
    kinds: set[str] = set()
    for inner in [] if name in _SMOOTH else jaxprs_in_params(equation.params):
        # A call passes its operands on one for one. In a loop or a branch, all are taken to vary.
        flags = varying if equation.primitive.name == "jit" else [True] * len(inner.invars)
        found = _upstream(inner, [variable for variable, flag in zip(inner.invars, flags, strict=True) if flag])
        kinds.update(*found.values())
    return kinds


@compiled
def _distances(
    problem: Problem, task: Task, variables: Float[Array, "R n+m"], sizes: Float[Array, "R n+m"]
) -> list[Float[Array, "R size"]]:
    """For each suspect's entries, the least radius that holds a kink, or infinity."""

    def row(function: UserFunction, k: Array, z: Array, size: Array) -> Array:
        direction = size / np.sqrt(1 + np.arange(len(z)))  # Unequal entries cross a kink in a difference too.
        values, slopes = jax.vmap(
            lambda radius: jax.jvp(partial(value_at, function, task, k), (z + radius * direction,), (direction,))
        )(np.concatenate([_RADII, -_RADII]))
        ahead, behind = jnp.split(values, 2)
        slope_ahead, slope_behind = jnp.split(slopes, 2)
        jump = ahead - behind - _RADII[:, None] * (slope_ahead + slope_behind)
        gap = jnp.abs(slope_ahead - slope_behind) + jnp.abs(jump)
        noise = _ROUNDING * jnp.nanmax(jnp.abs(values) + jnp.abs(slopes), 0)
        return jnp.where((gap[1:] > _STAYS_APART * gap[:-1]) & (gap[1:] > noise), _RADII[1:, None], jnp.inf).min(0)

    steps = jnp.arange(len(variables))
    return [jax.vmap(partial(row, function))(steps, variables, sizes) for function, _ in _suspects(problem)]
