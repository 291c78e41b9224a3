"""Ready-made examples. Each function returns a `System`."""

from ._paper import bicycle, glucose, spring_damper
from ._reach import reach
from ._short_walk import short_walk
from ._swing_up import cart_pole, pendulum
from ._system import System
from ._tracking import tracking
from ._walk import walk

__all__ = [
    "System",
    "bicycle",
    "cart_pole",
    "glucose",
    "pendulum",
    "reach",
    "short_walk",
    "spring_damper",
    "tracking",
    "walk",
]
