"""Whether a problem is linear-quadratic, read off the operations that its functions perform.

It depends on the problem alone, and not on data or weights. What isn't recognised counts as nonlinear.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend import core

from .._runtime import memo_of
from .functions import UserFunction
from .problem import Problem, blank_known, functions_of
from .programs import LINEAR

_CALLS = frozenset({"jit", "pjit", "closed_call"})


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether dynamics and constraints are affine and the features quadratic, so that J(U) is affine in U."""
    memo, functions = memo_of(problem), functions_of(problem)
    if is_linear_quadratic not in memo:
        running = [(functions.dynamics, 1), (functions.constraints, 1), (functions.features, 2)]
        terminal = [
            (functions.terminal_constraints, 1),
            (functions.terminal_equalities, 1),
            (functions.terminal_features, 2),
        ]
        memo[is_linear_quadratic] = all(
            _degree(problem, function, arguments) <= most
            for arguments, listed in ((2, running), (1, terminal))
            for function, most in listed
        )
    return memo[is_linear_quadratic]


def has_affine_outputs(problem: Problem) -> bool:
    """Whether the outputs are affine in the states."""
    memo = memo_of(problem)
    if has_affine_outputs not in memo:
        memo[has_affine_outputs] = _degree(problem, functions_of(problem).outputs, 1) <= 1
    return memo[has_affine_outputs]


def _degree(problem: Problem, function: UserFunction, arguments: int) -> float:
    """An upper bound on the function's degree as a polynomial in (x, u), or in x alone."""
    point = (np.zeros(len(problem.states)), np.zeros(len(problem.inputs)))[:arguments]
    known = blank_known(problem)
    # Every method of `discretize` keeps an affine ode affine, but hides it in loops.
    call = function.ode or function
    program = jax.make_jaxpr(lambda point, known: call(known, *point))(point, known).jaxpr
    return max(_degrees(program, [1] * arguments + [0] * len(known)))


def _degrees(program: core.Jaxpr, inputs: Sequence[float]) -> list[float]:
    """The degree of each output, given that of each input."""
    found = dict(zip(program.invars, inputs, strict=True))

    def of(atom: core.Var | core.Literal) -> float:
        return 0 if isinstance(atom, core.Literal) else found.get(atom, 0)

    for equation in program.eqns:
        operands = [of(atom) for atom in equation.invars]
        if equation.primitive.name in _CALLS:
            (called,) = core.jaxprs_in_params(equation.params)
            found.update(zip(equation.outvars, _degrees(called, operands), strict=True))
        else:
            found.update(dict.fromkeys(equation.outvars, _degree_of(equation, operands)))
    return [of(atom) for atom in program.outvars]


def _degree_of(equation: core.JaxprEqn, operands: list[float]) -> float:
    name, last = equation.primitive.name, equation.invars[-1] if operands else None
    if not any(operands):
        return 0
    # An index or a condition that depends on the variables comes from a comparison, and so has no finite degree.
    if name in LINEAR or (name == "convert_element_type" and equation.params["new_dtype"].kind == "f"):
        return max(operands)
    if name in ("mul", "dot_general") or (name == "div" and not operands[1]):
        return sum(operands)
    literal = last.val if name == "pow" and isinstance(last, core.Literal) else None
    power = 2 if name == "square" else equation.params["y"] if name == "integer_pow" else literal
    return operands[0] * power if power in (1, 2) else math.inf
