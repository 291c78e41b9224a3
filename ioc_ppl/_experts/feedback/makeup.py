"""Which parts an expert who reacts has, as far as compiled code depends on that."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._types import Array, Float

from .arguments import Sources


class OwnScatter(NamedTuple):
    """The expert's own levels. What the expert lacks, and the filter needs no states for, has no entries."""

    variances: Sources[Array]
    correlation: Float[Array, " 0|1"]


class Makeup(NamedTuple):
    """All the expert's variants share it."""

    own_weights: bool
    correlated: bool
    proportional: bool
    senses: tuple[int, ...] | None  # their positions among the signals; None if it knows the state
    exact: tuple[bool, ...]  # for each sense
    longest_delay: int

    @property
    def line(self) -> int:
        """The most sensed values that may be on their way."""
        return self.longest_delay * len(self.exact)

    def split(self, problem: Problem, levels: Float[Array, " levels"]) -> tuple[OwnScatter, Float[Array, " rest"]]:
        """Its own levels, and those that follow them."""
        m = len(problem.inputs)
        n = len(problem.states)
        sizes = Sources(m, m, n, n, self.own_weights * len(problem.weights), len(self.exact))
        *sources, correlation, rest = jnp.split(levels, np.cumsum([*sizes, self.correlated]))
        return OwnScatter(Sources(*sources), jnp.tanh(correlation)), rest
