"""A human reach along a line."""

from functools import cache

import numpy as np
from jax import Array

from .._control.discretize import discretize
from .._control.problem import Problem
from ._system import System

_TARGET = 10  # cm from the start


def reach() -> System:
    """A hand driven by its jerk to a target 10 cm away, in cm and seconds. Only the position is recorded.

    Its `theta` is the least-squares fit to 50 reaches recorded by Avraham et al. (J. Neurophysiol. 2017).
    """
    return System(_reach(), np.array([1.0, 5.53e-3, 1.62e-5, 1.22e-7]), np.zeros(3), 44, ("position",))


@cache
def _reach() -> Problem:
    def features(x: Array, u: Array) -> dict[str, Array]:
        return {"distance": (x[0] - _TARGET) ** 2, "velocity": x[1] ** 2, "acceleration": x[2] ** 2, "jerk": u[0] ** 2}

    return Problem(
        states=["position", "velocity", "acceleration"],
        inputs=["jerk"],
        dynamics=discretize(lambda x, u: [x[1], x[2], u[0]]),
        dt=0.01,
        features=features,
    )
