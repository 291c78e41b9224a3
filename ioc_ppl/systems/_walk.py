"""A person who walks to a goal."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.discretize import discretize
from .._control.problem import Problem
from ._system import System

_GOAL_SOFTNESS = 0.05  # m², so that the direction to the goal is smooth on arrival


def walk() -> System:
    """A walker who starts at rest and comes to rest at (0, 0), in metres and seconds. Only x and y are recorded.

    The heading at the goal is free. A step lasts 0.25 s, so give a recorded walk `context={"dt": duration / 20}`.
    Its `theta` is of the size that the walks recorded by Maroger, Stasse and Watier (2022) give.
    """
    return System(_walk(), np.array([1.0, 1, 0.4, 0.1]), np.array([-3.0, 1.5, 1, 0, 0, 0]), 20, ("x", "y"))


@cache
def _walk() -> Problem:
    def ode(x: Array, u: Array) -> list[Array]:
        _, _, heading, ahead, aside, turn = x
        cos = jnp.cos(heading)
        sin = jnp.sin(heading)
        return [ahead * cos - aside * sin, ahead * sin + aside * cos, turn, u[0], u[1], u[2]]

    def features(x: Array, u: Array, dt: Array) -> dict[str, Array]:
        away = (x[0] * jnp.cos(x[2]) + x[1] * jnp.sin(x[2])) / jnp.sqrt(x[:2] @ x[:2] + _GOAL_SOFTNESS)
        rates = {"forward": u[0] ** 2, "sideways": u[1] ** 2, "turning": u[2] ** 2, "facing": 1 + away}
        return {name: rate * dt for name, rate in rates.items()}

    return Problem(
        states=["x", "y", "heading", "ahead", "aside", "turn"],
        inputs=["push", "sidestep", "twist"],
        dynamics=discretize(ode),
        dt=0.25,
        features=features,
        terminal_equalities=lambda x: [x[:2], x[3:]],
        angles=["heading"],
    )
