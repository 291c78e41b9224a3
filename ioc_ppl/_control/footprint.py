"""About how many floats the solver holds for each step of a task."""

from .._runtime import memo_of
from .problem import Problem
from .stages import limit_count

# Fitted to the sizes that XLA reports for problems of 3 and of 16 variables.
_MATRICES = 7  # over the states and inputs: derivatives, curvatures and the Riccati factor
_VECTORS = 15
_NORMALS = 2  # copies of the limits' derivatives


def plan_values(problem: Problem) -> int:
    """In a solution: the states, the inputs and the multipliers."""
    return len(problem.states) + len(problem.inputs) + limit_count(problem)


def solver_values(problem: Problem) -> int:
    """While it solves. Every `solve` asks, so the answer is kept."""
    memo = memo_of(problem)
    if solver_values not in memo:
        width = len(problem.states) + len(problem.inputs)
        context = sum(default.size for default in problem.context.values())
        memo[solver_values] = width * (_MATRICES * width + _VECTORS + _NORMALS * limit_count(problem)) + context
    return memo[solver_values]
