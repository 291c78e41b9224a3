"""A problem's functions one by one, with the rows at which each applies, for naming a fault in one of them."""

import jax.numpy as jnp
import numpy as np

from .._types import Array, Bool, Float, Whole
from .functions import UserFunction
from .problem import Problem, functions_of
from .stages import Task, known_at


def used_functions(problem: Problem, *, outputs: bool = False) -> list[UserFunction]:
    """The functions that the forward problem uses, and if asked the outputs too."""
    present = [function for function in functions_of(problem) if isinstance(function, UserFunction) and function.size]
    return [function for function in present if outputs or function.role != "outputs"]


def value_at(function: UserFunction, task: Task, k: Whole, z: Float[Array, " n+m"]) -> Float[Array, " size"]:
    """The function's value in row k."""
    return function.at(known_at(task, k), *jnp.split(z, [len(task.x0)])[: len(function.point)])


def rows_of(function: UserFunction, task: Task) -> Bool[np.ndarray, " R"]:
    """The rows in which the function is used."""
    steps, horizon = np.arange(len(task.tilt)), int(task.horizon)
    if function.role == "outputs":
        return steps <= horizon
    return steps == horizon if function.role.startswith("terminal") else steps < horizon
