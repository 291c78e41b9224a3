"""Whether a problem is linear-quadratic, read off the operations that its functions perform.

It depends on the problem alone, and not on data or weights. What isn't recognised counts as nonlinear.
"""

import math
from collections.abc import Sequence

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .._runtime import memo_of
from .kinks import used_functions
from .problem import Problem, pace_of
from .programs import LINEAR, looked_up


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether dynamics and constraints are affine and the features quadratic, so that J(U) is affine in U."""
    degrees = _function_degrees(problem)
    return all(degrees[role] <= (2 if role.endswith("features") else 1) for role in degrees.keys() - {"outputs"})


def has_affine_outputs(problem: Problem) -> bool:
    """Whether the outputs are affine in the states."""
    return _function_degrees(problem).get("outputs", 0) <= 1


def _function_degrees(problem: Problem) -> dict[str, float]:
    """By role, an upper bound on each function's degree as a polynomial in (x, u), or in x alone."""
    if pace_of(problem):
        return dict.fromkeys(["dynamics", "outputs"], math.inf)
    memo = memo_of(problem)
    if _function_degrees not in memo:
        # Every method of `discretize` keeps an affine ode affine, but hides it in loops.
        memo[_function_degrees] = {
            function.role: max(_degrees((function.ode or function).program.jaxpr, [1] * len(function.point)))
            for function in used_functions(problem, outputs=True)
        }
    return memo[_function_degrees]


def _degrees(program: Jaxpr, inputs: Sequence[float]) -> list[float]:
    """The degree of each output, given those of the first inputs. The other inputs are constants."""
    found = dict(zip(program.invars, inputs, strict=False))
    for equation in program.eqns:
        operands = looked_up(equation.invars, found, 0)
        if equation.primitive.name in ("jit", "closed_call"):
            (called,) = jaxprs_in_params(equation.params)
            found.update(zip(equation.outvars, _degrees(called, operands), strict=True))
        else:
            found.update(dict.fromkeys(equation.outvars, _degree_of(equation, operands)))
    return looked_up(program.outvars, found, 0)


def _degree_of(equation: JaxprEqn, operands: list[float]) -> float:
    name = equation.primitive.name
    last = equation.invars[-1] if operands else None
    if not any(operands):
        return 0
    # An index or a condition that depends on the variables comes from a comparison, and so has no finite degree.
    if name in LINEAR or (name == "convert_element_type" and equation.params["new_dtype"].kind == "f"):
        return max(operands)
    if name in ("mul", "dot_general") or (name == "div" and not operands[1]):
        return sum(operands)
    literal = last.val if name == "pow" and isinstance(last, Literal) else None
    power = 2 if name == "square" else equation.params["y"] if name == "integer_pow" else literal
    return operands[0] * power if power in (1, 2) else math.inf
