"""Following a target with a cursor, as in continuous psychophysics."""

from functools import cache

import numpy as np

from .._control.problem import Problem
from .._experts.feedback.arguments import Feedback
from ._system import System


def tracking() -> System:
    """A cursor that is to stay on a target, in pixels and frames. Both are recorded.

    The target only moves by its `disturbances`. Its `theta` and its `demonstrator` are near the fit to an observer
    recorded by Bonnen et al. (J. Vision 2015), who followed a blurred blob at 60 frames a second.
    """
    observer = Feedback(
        lookahead=30,
        motor_noise={"move": 0.4},
        disturbances={"target": 1.0},
        sensory_noise={"target": 20.0, "cursor": 3.0},
        delay=12,
    )
    return System(_tracking(), np.array([1.0, 3.5]), np.zeros(2), 600, (), ("target", "cursor"), demonstrator=observer)


@cache
def _tracking() -> Problem:
    return Problem(
        states=["target", "cursor"],
        inputs=["move"],
        dynamics=lambda x, u: [x[0], x[1] + u[0]],
        features=lambda x, u: {"error": (x[0] - x[1]) ** 2, "effort": u[0] ** 2},
    )
