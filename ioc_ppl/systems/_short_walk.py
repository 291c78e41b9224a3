"""A person who walks a short way at a pace of their own choosing."""

from functools import cache

import numpy as np

from .._control.discretize import discretize
from .._control.problem import Problem
from ._system import System


def short_walk() -> System:
    """A mass that goes from rest to rest over the context's `distance`, in metres and seconds.

    Only its duration is recorded. Its `theta` is of the size that the walks of Carlisle and Kuo (eLife 2023) give.
    """
    return System(_short_walk(), np.array([2.8, 1.1, 1.0]), np.zeros(2), 20, ("duration",))


@cache
def _short_walk() -> Problem:
    return Problem(
        states=["position", "velocity"],
        inputs=["acceleration"],
        dynamics=discretize(lambda x, u: [x[1], u[0]]),
        duration=(0.5, 30),
        features=lambda x, u, dt: {"time": dt, "speed": x[1] ** 2 * dt, "effort": u[0] ** 2 * dt},
        terminal_equalities=lambda x, distance: [x[0] - distance, x[1]],
        context={"distance": 5.0},
    )
