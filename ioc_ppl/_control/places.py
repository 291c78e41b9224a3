"""A problem's functions one by one, with the rows at which each applies, for naming a fault in one of them."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._types import Array, Bool, Float, Whole
from .functions import UserFunction
from .problem import Problem, functions_of
from .stages import Task, known_at


class Placed(NamedTuple):
    """A function, and where it applies."""

    function: UserFunction
    place: Literal["running", "terminal", "throughout"]
    weights: np.ndarray | None = None  # the position of each entry's weight, if the entries are features

    @property
    def arguments(self) -> int:
        """Two for (x, u), and one for x alone."""
        return 2 if self.place == "running" else 1

    def at(self, task: Task, k: Whole, z: Float[Array, " n+m"]) -> Float[Array, " size"]:
        """The function's value in row k."""
        return self.function.at(known_at(task, k), *jnp.split(z, [len(task.x0)])[: self.arguments])

    def applies(self, task: Task) -> Bool[np.ndarray, " R"]:
        """The rows in which the function is used."""
        steps, horizon = np.arange(len(task.tilt)), int(task.horizon)
        return {"running": steps < horizon, "terminal": steps == horizon, "throughout": steps <= horizon}[self.place]

    def weighted(self, task: Task) -> Bool[np.ndarray, " size"]:
        """All entries but the features whose weight is zero."""
        return np.ones(self.function.size, bool) if self.weights is None else np.asarray(task.theta)[self.weights] != 0

    def entry(self, index: int) -> str:
        """The function's name in a message, with that of one entry if it has one."""
        names = self.function.names
        return f"{self.function.role} ({names[index]!r})" if names else self.function.role


def placed_functions(problem: Problem, *, outputs: bool = False) -> list[Placed]:
    """The functions that the forward problem uses, and if asked the outputs too."""
    functions = functions_of(problem)
    listed = [
        Placed(functions.dynamics, "running"),
        Placed(functions.features, "running", np.arange(functions.features.size)),
        Placed(functions.constraints, "running"),
        Placed(functions.terminal_features, "terminal", functions.terminal_weights),
        Placed(functions.terminal_constraints, "terminal"),
        Placed(functions.terminal_equalities, "terminal"),
        *[Placed(functions.outputs, "throughout")] * outputs,
    ]
    return [placed for placed in listed if placed.function.size]
