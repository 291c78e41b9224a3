"""What the forward solver returns."""

import math
from collections import OrderedDict
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from .._runtime import compiled
from .._types import Array, Flag, Float, Scalar
from .problem import Problem, functions_of, pace_of
from .stages import Point, Task, feature_sums


class Trajectory(NamedTuple):
    """A solution of the forward problem. From `predict`, each field has a leading axis of draws.

    Attributes:
        states: (N+1, n).
        inputs: (N, m).
        multipliers: (N, constraints), of the running constraints; zero where one isn't active.
        cost: θ·φ, summed.
        converged: whether it meets the KKT conditions and is a local minimum.
        duration: the sum of the steps' lengths, whether chosen or given. It is NaN if a stored result lacks it.
        features: {weight's name: its feature, summed over the trajectory}, or NaN if a stored result lacks them.
    """

    states: Float[Array, "... N+1 n"]
    inputs: Float[Array, "... N m"]
    multipliers: Float[Array, "... N constraints"]
    cost: Scalar
    converged: Flag
    duration: Scalar = math.nan
    features: dict[str, Scalar] = {}

    @property
    def durations(self) -> Scalar:
        """`duration`, as a prediction has one for each draw."""
        return self.duration


def trim(
    problem: Problem,
    point: Point,
    steps: Float[Array, " N"],
    cost: Scalar,
    converged: Flag,
    features: Float[Array, "... q"],
) -> Trajectory:
    """The solver's padded rows, as a trajectory. `steps` are the task's `dt`."""
    n = len(problem.states)
    horizon = len(steps)
    states, inputs = point.variables[..., : horizon + 1, :n], point.variables[..., :horizon, n:]
    multipliers = point.multipliers[..., :horizon, : functions_of(problem).constraints.size]
    if pace := pace_of(problem):
        duration = pace.duration(states[..., -1, -1])
        states, inputs, multipliers = states[..., :-1], inputs[..., :-1], multipliers[..., :-2]
    else:
        duration = steps.sum() if states.ndim == 2 else np.full(len(states), steps.sum())
    in_order = dict if isinstance(features, np.ndarray) else OrderedDict  # JAX would sort a plain one.
    named = in_order(zip(problem.weights, features.T, strict=True))
    return Trajectory(states, inputs, multipliers, cost, converged, duration, named)


@compiled
def features_of_each(problem: Problem, tasks: Task, variables: Float[Array, "T R n+m"]) -> Float[Array, "T q"]:
    """The `features` for `trim`."""
    return jax.vmap(partial(feature_sums, problem))(tasks, variables)


def steps_of(task: Task) -> Float[Array, " N"]:
    """The `steps` for `trim`."""
    return task.context["dt"][: int(task.horizon)]


def widened(problem: Problem, states: Array, inputs: Array, duration: Scalar) -> tuple[Array, Array]:
    """The states and inputs of a `Trajectory`, as the solver has them."""
    pace = pace_of(problem)
    return pace.widened(states, inputs, np.asarray(duration)) if pace else (states, inputs)
