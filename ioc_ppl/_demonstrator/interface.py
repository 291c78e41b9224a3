"""What the model, the search and the sampler ask of an expert."""

from typing import NamedTuple, Protocol

from .._control.newton import System
from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Task
from .._data.observations import Observations
from .._types import Array, Bool, Float
from .whitening import Whitened, Whitener


class Behaviour(NamedTuple):
    """What the expert does in each of T tasks."""

    signals: Float[Array, "T R signals"]  # the course without any noise
    converged: Bool[Array, " T"]
    saddle: Bool[Array, " T"]  # whether the start was no minimum of the cost
    indefinite: Bool[Array, " T"]  # whether the way from there crossed negative curvature
    cost: Float[Array, " T"]
    start: Start  # from here, nearby weights lead to the same local minimum
    system: System  # the factorised KKT conditions


class Derivatives(NamedTuple):
    """How a behaviour changes with K unknowns, while its active set holds."""

    jacobian: Float[Array, "T R signals K"]
    margins: Float[Array, "T R limits"]  # an active limit's multiplier, or an inactive one's distance
    margin_jacobian: Float[Array, "T R limits K"]
    feature_slopes: Float[Array, "T n+m q"]  # each feature's absolute gradient, summed over the steps
    sensors: Float[Array, "T R signals n+m"]  # the signals' derivatives in the states and inputs


class Demonstrator(Protocol):
    """Turns weights, parameters, tasks and noise into whitened residuals and a log determinant.

    Tasks and starts are stacked along a first axis. An expert is a pytree, so compiled code takes it as data.
    """

    def behave(self, problem: Problem, tasks: Task, start: Start) -> Behaviour:
        """The behaviour that `start` leads to."""

    def respond(self, problem: Problem, tasks: Task, start: Start, vary_x0: bool) -> tuple[Behaviour, Derivatives]:
        """The same, with derivatives in θ, in the parameters' entries and, if `vary_x0`, in x0."""

    def residuals(
        self, observations: Observations, whitener: Whitener, signals: Float[Array, "T R signals"]
    ) -> Whitened:
        """The recordings' whitened residuals from this course."""

    def record(
        self,
        observations: Observations,
        whitener: Whitener,
        signals: Float[Array, "T R signals"],
        white: Float[Array, "G blocks W"],
    ) -> Float[Array, "G R C"]:
        """The inverse of `residuals`: the recordings that have these whitened residuals, and zero in the gaps."""

    def whiten_motion(
        self, observations: Observations, whitener: Whitener, motion: Float[Array, "T R signals k"]
    ) -> Float[Array, "G blocks W k"]:
        """By how much those residuals fall when the course moves by each column of `motion`."""
