"""What the forward solver returns."""

from typing import NamedTuple

from .._types import Array, Flag, Float, Scalar
from .problem import Problem, functions_of
from .stages import Point


class Trajectory(NamedTuple):
    """A solution of the forward problem. From `predict`, each field has a leading axis of draws.

    Attributes:
        states: (N+1, n).
        inputs: (N, m).
        multipliers: (N, constraints), of the running constraints; zero where one isn't active.
        cost: θ·φ, summed.
        converged: whether it meets the KKT conditions and is a local minimum.
    """

    states: Float[Array, "... N+1 n"]
    inputs: Float[Array, "... N m"]
    multipliers: Float[Array, "... N constraints"]
    cost: Scalar
    converged: Flag


def trim(problem: Problem, point: Point, horizon: int, cost: Scalar, converged: Flag) -> Trajectory:
    """The solver's padded rows, as a trajectory."""
    n = len(problem.states)
    states = point.variables[..., : horizon + 1, :n]
    multipliers = point.multipliers[..., :horizon, : functions_of(problem).constraints.size]
    return Trajectory(states, point.variables[..., :horizon, n:], multipliers, cost, converged)
