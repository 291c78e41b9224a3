"""`to_casadi`: a problem at given weights, as CasADi's functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from .._control.arguments import check_problem, context_defaults, make_task
from .._control.functions import Known, UserFunction
from .._control.problem import Problem, check_bounded, functions_of
from .._control.programs import nested_equations
from .._control.stages import bounded, running_features, terminal_features
from .._errors import InputError, Numbers, check_names, positive_number, real_array, whole_number
from .._types import Array, Float

if TYPE_CHECKING:
    import casadi

_PROBES = 0.01, 0.1, -0.1, 1.0, -1.0, 10.0, -10.0, 100.0  # the sizes of the points at which slopes are compared
_SAME_SLOPE = 1e-6


@dataclass(frozen=True)
class Exported:
    """The running functions take (x, u, p) and the terminal ones (x, p). Constraints must not be positive."""

    dynamics: "casadi.Function"
    cost: "casadi.Function"
    constraints: "casadi.Function"
    terminal_cost: "casadi.Function"
    terminal_constraints: "casadi.Function"
    terminal_equalities: "casadi.Function"
    _problem: Problem = field(repr=False)

    def pack(self, /, k: int | np.integer = 0, **context: Numbers) -> Float[np.ndarray, " p"]:
        """The vector p: the step's index, `dt`, and each value of the context, flattened by rows.

        What isn't given has its default. A value with a row for each step is read at row k, or at its last.
        """
        k = whole_number("k", k, 0)
        values = context_defaults(self._problem)
        check_names("pack", context, values, "context keys")
        for name, given in context.items():
            value = real_array(name, given, infinite=True)
            shape = value.shape
            check_bounded(self._problem, name, value)
            if value.ndim > values[name].ndim and len(value):
                value = value[min(k, len(value) - 1)]
            if value.shape != values[name].shape:
                raise InputError(
                    f"{name} must have the default's shape {values[name].shape}, or a row of that for each step, but "
                    f"has shape {shape}."
                )
            values[name] = value
        positive_number("dt", values["dt"].item())
        return np.concatenate([[k], *map(np.ravel, values.values())])


def to_casadi(
    problem: Problem, theta: Numbers | Mapping[str, Numbers], *, parameters: Mapping[str, Numbers] | None = None
) -> Exported:
    """The problem's functions in CasADi's SX, for fatrop, IPOPT, acados or generated C code.

    Args:
        theta, parameters: as for `solve`. They become constants.

    Returns:
        An object with the functions `dynamics`, `cost` and `constraints` of (x, u, p); `terminal_cost`,
        `terminal_constraints` and `terminal_equalities` of (x, p); and `pack(k=0, **context)`, which makes p.

    Raises:
        InputError: an argument is malformed, or CasADi can't express an operation or its derivative.
        ImportError: CasADi isn't installed.
    """
    check_problem(problem)
    task = make_task(problem, theta, np.zeros(len(problem.states)), 1, None, parameters)
    own = functions_of(problem)
    functions: dict[str, tuple[UserFunction, Callable[..., Array]]] = {
        "dynamics": (own.dynamics, own.dynamics.at),
        "cost": (own.features, lambda known, *z: task.theta @ running_features(problem, known, jnp.hstack(z))),
        "constraints": (own.constraints, lambda *point: bounded(own.constraints.at(*point))),
        "terminal_cost": (own.terminal_features, lambda *point: task.theta @ terminal_features(problem, *point)),
        "terminal_constraints": (own.terminal_constraints, lambda *point: bounded(own.terminal_constraints.at(*point))),
        "terminal_equalities": (own.terminal_equalities, own.terminal_equalities.at),
    }
    translated = partial(_translated, {"k": np.zeros((), int), **context_defaults(problem)}, task.parameters)
    return Exported(**{name: translated(name, *pair) for name, pair in functions.items()}, _problem=problem)


def _translated(
    given: dict[str, np.ndarray], parameters: Known, name: str, source: UserFunction, function: Callable[..., Array]
) -> "casadi.Function":
    """function(known, *point), with the entries of `given` in p."""
    try:
        import casadi
    except ImportError:
        raise ImportError("to_casadi needs CasADi: pip install casadi.") from None
    from .translation import Inexpressible, Translation

    def flat(point: list[np.ndarray], values: list[np.ndarray]) -> Array:
        return function({**dict(zip(given, values, strict=True)), **parameters}, *point).ravel()

    defaults = list(given.values())
    program = jax.make_jaxpr(flat)([np.zeros(size) for size in source.point], defaults)
    shapes = [aval.shape for aval in program.in_avals]
    symbols = [casadi.SX.sym(f"a{index}", int(np.prod(shape))) for index, shape in enumerate(shapes)]
    translation = Translation()
    try:
        (result,) = translation.run(program, *map(translation.symbolic, symbols, shapes))
    except Inexpressible as operation:
        raise InputError(
            f"CasADi can't express {source.role}, which uses {operation}. Compute that another way."
        ) from None
    leading = len(source.point)
    arguments = [*symbols[:leading], casadi.vertcat(*symbols[leading:])]
    value = casadi.cse(translation.column(result))
    exported = casadi.Function(name, arguments, [value], [*"xu"[:leading], "p"], [name])

    # CasADi differentiates what a function computes, and knows nothing of a rule that says otherwise.
    if rules := _own_rules(program):
        slopes = casadi.Function("slopes", arguments, [casadi.jacobian(value, casadi.vertcat(*symbols[:leading]))])
        ours = jax.jit(jax.jacfwd(flat))
        rng = np.random.default_rng(0)
        for size in _PROBES:
            point = [size * rng.uniform(0.5, 1.5, length) for length in source.point]
            expected = np.hstack(ours(point, defaults))
            found = slopes(*point, np.concatenate([*map(np.ravel, defaults)])).full()
            if (np.abs(found - expected) > _SAME_SLOPE * (1 + np.abs(expected))).any():
                raise InputError(
                    f"CasADi can't express {source.role}: through {' or '.join(rules)}, its derivative isn't that of "
                    "the operations that it performs. Write it so that it needs no rule of its own."
                )
    return exported


def _own_rules(program: ClosedJaxpr) -> list[str]:
    names = dict.fromkeys(["custom_jvp_call", "call_hi_primitive"], "a custom derivative")
    names["stop_gradient"] = "stop_gradient"
    used = {equation.primitive.name for equation in nested_equations(program)}
    return sorted({words for name, words in names.items() if name in used})
