"""A duration of the expert's choosing, as a problem of fixed length with one more input, state and output.

The input acts only at step 0, where it sets the duration, and the state carries that on. Both hold the log of the
duration's ratio to the middle of its bounds, so that zeros are a start. The output is the duration itself. Being an
input, it is solved for, tilted and sampled like the others. Only what users give and get is without them.

A task's `dt` is zero where the duration is to be chosen. One above zero holds the steps at that length.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, real_array
from .._types import Array, Bool, Float, Scalar
from .functions import Known, UserFunction
from .linalg import namespace

CHOICE, CHOSEN, DURATION = "choice of duration", "chosen duration", "duration"
"""The names of the input, the state and the output."""

STEPS = "steps in the duration"
"""A key of the context. A plan that is made midway has fewer."""

_BOUNDS = "shortest duration", "longest duration"


class Pace(NamedTuple):
    """The bounds of the duration."""

    shortest: float
    longest: float

    @classmethod
    def of(cls, bounds: object) -> "Pace":
        """From the argument `duration`."""
        values = real_array("duration", bounds)
        if values.shape != (2,) or not 0 < values[0] < values[1]:
            raise InputError(
                f"duration must be (shortest, longest), with 0 < shortest < longest, but is {bounds!r}. For a fixed "
                "duration leave it out, and give dt."
            )
        return cls(*values.tolist())

    def duration(self, log: Scalar) -> Scalar:
        """At this value of the input or the state."""
        return math.sqrt(self.shortest * self.longest) * namespace(log).exp(log)

    def log(self, duration: Array) -> Array:
        """The inverse of `duration`."""
        return namespace(duration).log(duration / math.sqrt(self.shortest * self.longest))

    def step(self, known: Known, log: Scalar) -> Scalar:
        """The length of a step."""
        return jnp.where(known["dt"] > 0, known["dt"], self.duration(log) / known[STEPS])

    def widened(self, states: Array, inputs: Array, durations: Array) -> tuple[Array, Array]:
        """Whole trajectories, with any leading axes, as the solver has them."""
        xp = namespace(states, inputs, durations)
        log = self.log(durations)[..., None, None]
        kept, chosen = (np.arange(part.shape[-2])[:, None] for part in (states, inputs))
        return xp.concatenate([states, log * (kept > 0)], -1), xp.concatenate([inputs, log * (chosen == 0)], -1)


def stated_mask(names: tuple[str, ...]) -> Bool[np.ndarray, " names"]:
    """Which of these states or inputs are the user's own."""
    return ~np.isin(names, (CHOSEN, CHOICE))


def in_force(known: Known, x: Float[Array, " n"], u: Float[Array, " m"]) -> tuple[Array, Array]:
    """The state with the duration that holds at this step, and the input with a zero where it has no effect."""
    first = known["k"] == 0
    log, choice = jnp.where(first, u[-1:], x[-1:]), jnp.where(first, u[-1:], 0.0)
    return jnp.concatenate([x[:-1], log]), jnp.concatenate([u[:-1], choice])


class PacedFunction(UserFunction):
    """A user's function, of the wider state and input."""

    def __init__(self, plain: UserFunction, pace: Pace, *, is_ode: bool = False) -> None:
        vars(self).update(vars(plain))
        self._pace = pace
        self._is_ode = is_ode
        self.ode = plain.ode and PacedFunction(plain.ode, pace, is_ode=True)
        added = {"dynamics": (CHOSEN,), "constraints": _BOUNDS, "outputs": (DURATION,)}.get(self.role, ())
        self.names = (*plain.names, *added) if plain.names else None
        self.size += len(added)

    @property
    def is_large(self) -> bool:
        """Its program isn't all that `at` does, so it can't be taken in blocks."""
        return False

    def at(self, known: Known, *point: Array) -> Array:
        log = (in_force(known, *point) if point[1:] else point)[0][-1:]
        values = super().at({**known, "dt": self._pace.step(known, log[0])}, *(part[:-1] for part in point))
        if self.role == "constraints":
            reach = math.log(self._pace.longest / self._pace.shortest) / 2
            bounds = np.array([-1.0, 1.0]) * point[1][-1] - reach
            return jnp.concatenate([values, jnp.where(known["k"] == 0, bounds, -1.0)])
        if self.role == "dynamics":
            return jnp.concatenate([values, 0 * log if self._is_ode else log])
        return jnp.append(values, self._pace.duration(log)) if self.role == "outputs" else values

    def __recipe__(self) -> tuple[object, ...]:
        return *super().__recipe__(), self._pace
