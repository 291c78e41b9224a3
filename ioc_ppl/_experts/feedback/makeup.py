"""Which parts an expert who reacts has, as far as compiled code depends on that."""

from typing import NamedTuple

import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import namespace
from ioc_ppl._types import Array, Float

from .arguments import Sources


class OwnScatter(NamedTuple):
    """The expert's own levels. What the expert lacks, and the filter needs no states for, has no entries."""

    variances: Sources[Array]
    correlation: Float[Array, " 0|1"]


class Makeup(NamedTuple):
    """All the expert's variants share it."""

    has_spreads: bool  # whether the levels have an entry for each weight
    own_weights: tuple[int, ...]  # those that may differ between trials; if all may, all but the first
    correlated: bool
    proportional: bool
    senses: tuple[int, ...] | None  # their positions among the signals; None if it knows the state, and needs no filter
    exact: tuple[bool, ...]  # for each sense
    longest_delay: int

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

    def own_prior(self, scatter: OwnScatter) -> Float[Array, "own own"]:
        """The covariance of the logs of the `own_weights`. Only ratios matter, so the others' variance is shared."""
        variances = scatter.variances.weight_spread
        own = np.array(self.own_weights, int)
        return np.eye(len(own)) * variances[own] + variances.sum() - variances[own].sum()

    def split(self, problem: Problem, levels: Float[Array, " levels"]) -> tuple[OwnScatter, Float[Array, " rest"]]:
        """Its own levels, and those that follow them."""
        xp = namespace(levels)
        m = len(problem.inputs)
        n = len(problem.states)
        sizes = Sources(m, m, n, n, self.has_spreads * len(problem.weights), len(self.exact))
        *sources, correlation, rest = xp.split(levels, np.cumsum([*sizes, self.correlated]))
        return OwnScatter(Sources(*sources), xp.tanh(correlation)), rest
