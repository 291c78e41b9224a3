"""Which parts an expert who reacts has, as far as compiled code depends on that."""

from typing import NamedTuple

import numpy as np

from ioc_ppl._control.linalg import namespace
from ioc_ppl._control.problem import Problem, pace_of, stated
from ioc_ppl._control.stages import Task
from ioc_ppl._types import Array, Float, Scalar

from .arguments import Sources


class OwnScatter(NamedTuple):
    """The expert's own levels. What the expert lacks, and the filter needs no states for, has no entries."""

    variances: Sources[Array]
    correlation: Float[Array, " 0|1"]

    def over(self, length: Scalar) -> "OwnScatter":
        """For a step that is so many times as long as the one that its levels are for."""
        shrinking = ("motor_noise", "proportional_noise", "sensory_noise")
        changed = {name: getattr(self.variances, name) / length for name in shrinking}
        return self._replace(
            variances=self.variances._replace(**changed, disturbances=self.variances.disturbances * length)
        )


class Makeup(NamedTuple):
    """All the expert's variants share it."""

    has_spreads: bool  # whether the levels have an entry for each weight
    own_weights: bool  # whether any of those entries may be above zero
    correlated: bool
    proportional: bool
    senses: tuple[int, ...] | None  # their positions among the signals; None if it knows the state, and needs no filter
    exact: tuple[bool, ...]  # for each sense
    longest_delay: int
    rates: bool  # whether its levels depend on a step's length

    @property
    def line(self) -> int:
        """The most sensed values that may be on their way."""
        return self.longest_delay * len(self.exact)

    @property
    def reweighs(self) -> bool:
        """Whether the motor noise is in proportion to inputs that the state doesn't determine."""
        return self.proportional and self.senses is not None

    def kept(self, n: int, m: int) -> int:
        """How many values a step passes on: the state, and the motor error if those are correlated."""
        return n + m * self.correlated

    def lengths(self, problem: Problem, task: Task) -> Float[Array, " R"]:
        """Of each row's step, as `OwnScatter.over` takes them."""
        steps = task.context["dt"]
        xp = namespace(steps, task.horizon)
        relative = steps[xp.minimum(np.arange(len(steps)), task.horizon - 1)] / problem.context.get("dt", problem.dt)
        return relative if self.rates else xp.ones(len(steps))

    def split(self, problem: Problem, levels: Float[Array, " levels"]) -> tuple[OwnScatter, Float[Array, " rest"]]:
        """Its own levels, and those that follow them."""
        xp = namespace(levels)
        m, n = (len(stated(problem, kind)) for kind in ("inputs", "states"))
        sizes = Sources(m, m, n, n, self.has_spreads * len(problem.weights), len(self.exact))
        *sources, correlation, rest = xp.split(levels, np.cumsum([*sizes, self.correlated]))
        if pace_of(problem):  # Nothing disturbs the choice of the duration.
            sources[:4] = [xp.pad(source, (0, 1)) for source in sources[:4]]
        return OwnScatter(Sources(*sources), xp.tanh(correlation)), rest
