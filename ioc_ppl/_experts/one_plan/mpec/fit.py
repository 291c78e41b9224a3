"""Calling the compiled search, and what comes back from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.attempt import start_variables
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import why_unsolved
from ioc_ppl._control.packing import Packed, pack, unpack
from ioc_ppl._control.problem import Problem, signal_names
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Tracking
from ioc_ppl._data.observations import Observations
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.whitening import NoiseState, Whitener, factorize_noise, log_likelihood, whitened_residuals
from ioc_ppl._runtime import compiled
from ioc_ppl._search.local_fit import LocalFit, Status
from ioc_ppl._search.objective import Given, Goal, given_of
from ioc_ppl._types import Array, Bool, Float

from ..auto.scatter import Scatter, scatter_of
from ..plans import Behaviour, Derivatives
from ..residual_tests import ResidualTests
from ..tilt import LeastSquares
from . import search
from .objective import Response, TiltedQuadratic
from .search import Iterate, SearchPlan, Stage

_MOST_STAGES = 6
# The search is slow to compile, so its shapes must seldom depend on the number of demonstrations. Groups are padded
# to a power of two, which is as large as these many values allow.
_PADDED_VALUES, _PADDED_GROUPS = 2**11, (8, 64)
_TIE = 5e-4  # in log density
_TYPICAL_SHARE, _OUT_OF_PROPORTION = 0.75, 30.0  # A task is odd beyond this multiple of that quantile.
_ON_FLOOR = 1.01  # allows for the last step's second-order terms


class Frozen(NamedTuple):
    """Which of the shared unknowns a search leaves as they are."""

    weights: bool = False
    parameters: bool = False


NOTHING, WEIGHTS, SHARED = Frozen(), Frozen(weights=True), Frozen(weights=True, parameters=True)


@compiled
def _search(problem: Problem, given: Packed, arguments: Packed) -> Packed:
    """Arrays go in and out packed, since each costs more to pass than a step of the solver."""
    known: Given = unpack(given.vector, given.layout)
    state = search.run(problem, known, *unpack(arguments.vector, arguments.layout))
    return Packed(*pack((state.best, state.status, state.saddle, state.failing), jnp))


def _power_of_two(least: float) -> int:
    return 1 << int(np.ceil(np.log2(least)))


class Mpec:
    """A study's mathematical program with equilibrium constraints, ready for the compiled search."""

    def __init__(self, study: Study) -> None:
        self.study = study
        given = given_of(study)
        each = study.noise.each
        if not study.noise.condensed:
            affordable = np.clip(_PADDED_VALUES // each.values[0].size, *_PADDED_GROUPS)
            groups = _power_of_two(max(len(each.count), affordable))
            given = given._replace(evidence=given.evidence._replace(observations=each.section(0, groups)))
        self.given = given
        self._packed = Packed(*pack(given, np))

    def search(
        self,
        goal: Goal,
        unknowns: Unknowns,
        start: Start,
        noise: NoiseState,
        schedule: Sequence[Stage] = (),
        *,
        frozen: Frozen = NOTHING,
        good_fit: float = 0.0,
    ) -> "Fit":
        """Follow the schedule, in one compiled call. Without one, only solve and linearise at `unknowns`.

        Args:
            good_fit: as in `SearchPlan`.
        """
        stages = list(schedule) or [Stage(penalty=1.0, steps=0)]
        shape = (*unknowns.tilt.shape[:2], len(signal_names(self.study.problem)))
        plan = SearchPlan(
            goal=goal._replace(tracking=goal.tracking or Tracking(np.zeros(shape), np.zeros(shape))),
            schedule=Stage(*map(np.array, zip(*stages, *[Stage()] * (_MOST_STAGES - len(stages)), strict=True))),
            stages=len(stages),
            frozen=np.repeat(frozen, [len(unknowns.shares) - 1, len(unknowns.free)]),
            good_fit=good_fit,
        )
        noise = self.study.noise.complete(noise)
        found = _search(self.study.problem, self._packed, Packed(*pack((plan, unknowns, start, noise), np)))
        point, status, saddle, failing = unpack(np.asarray(found.vector), found.layout)
        calibration = goal.calibration._replace(start_centre=point.start_centre)
        goal = goal._replace(calibration=calibration, tracking=goal.tracking if stages[-1].penalty else None)
        return Fit(self, goal, point, Status(int(status)), bool(saddle), failing)


@dataclass(frozen=True, eq=False)
class Fit(LocalFit):
    """Where a search ended.

    Attributes:
        saddle: whether the recordings were a stationary point of some cost, but no minimum.
        failing: the tasks whose solve failed here, or in the last steps that were tried.
    """

    mpec: Mpec
    goal: Goal
    point: Iterate
    status: Status
    saddle: bool
    failing: Bool[np.ndarray, " T"]

    @property
    def study(self) -> Study:
        return self.mpec.study

    @property
    def unknowns(self) -> Unknowns:
        return self.point.unknowns

    @property
    def given(self) -> Given:
        return self.mpec.given

    @property
    def response(self) -> Response:
        return self.point.response

    @property
    def behaviour(self) -> Behaviour:
        return self.response.behaviour

    @property
    def derivatives(self) -> Derivatives:
        return self.response.derivatives

    @property
    def signals(self) -> Float[Array, "T R signals"]:
        return self.behaviour.signals

    @property
    def quadratic(self) -> TiltedQuadratic:
        return self.point.quadratic

    @property
    def value(self) -> float:
        return float(self.point.value)

    @property
    def solved(self) -> bool:
        return bool(self.response.solved)

    @property
    def on_floor(self) -> Bool[np.ndarray, " q"]:
        calibration = self.calibration
        resting = calibration.essential_shares(self.unknowns.shares) <= _ON_FLOOR * calibration.floor
        return np.asarray(calibration.essential[resting].any(0))

    @property
    def active_share(self) -> float:
        return np.count_nonzero(self.response.active) / self.study.input_count

    @property
    def unsolvable(self) -> Bool[np.ndarray, " T"]:
        return self.failing & (not self.converged)

    def kinks(
        self, directions: Float[np.ndarray, "q+f k"]
    ) -> tuple[Float[np.ndarray, " limits"], Float[np.ndarray, "limits k"]]:
        margins = np.ravel(self.derivatives.margins)
        slopes = self.derivatives.margin_jacobian[..., : len(directions)] @ directions
        return margins, np.reshape(slopes, (len(margins), directions.shape[1]))

    def why_failing(self) -> Cause | None:
        if self.solved:
            return None
        first = int(np.argmax(self.failing))
        problem = self.study.problem
        task, end = self.study.folding.tasks((self.tasks, self.behaviour.start.point.variables))(first)
        return why_unsolved(problem, task, start_variables(problem, task, None), end, self.study.places()[first])

    @cached_property
    def typical(self) -> Bool[np.ndarray, " T"]:
        """The tasks that set the scales: all but the few whose inputs are out of all proportion to the others'."""
        inputs = np.abs(self.signals[:, :, : len(self.study.problem.inputs)]) / self.study.input_sizes.usual
        largest = self.study.folding.gather(inputs.max((1, 2)), "max")
        return largest <= _OUT_OF_PROPORTION * np.sort(largest)[int(_TYPICAL_SHARE * len(largest))]

    @property
    def least_squares(self) -> LeastSquares:
        observations = self.given.evidence.observations
        return LeastSquares(observations, self.point.whitener, self.quadratic.weights, self.quadratic.input_curvature)

    @cached_property
    def tests(self) -> ResidualTests:
        return ResidualTests(self.study.noise, self.signals, self.point.noise)

    @cached_property
    def scatter(self) -> Scatter:
        """The noise "auto", as these residuals show it."""
        return self.scatter_around(self.signals)

    def scatter_around(self, signals: Float[Array, "T R signals"]) -> Scatter:
        """The same for the residuals of other signals. Its basis is in the solver's scale."""
        model = self.tangent
        of_weights = self.calibration.weight_scale * self.calibration.strength(self.unknowns.shares)
        basis = model.basis * model.spread / np.append(of_weights, np.ones(len(self.free)))[:, None]
        return scatter_of(self.study.noise, signals, self.slopes, np.asarray(basis))

    @cached_property
    def slopes(self) -> Float[Array, "T R signals d+starts"]:
        """The signals' derivatives in the coordinates of a step, for one prior sd of each."""
        model = self.tangent
        return self.derivatives.jacobian @ (model.lift * np.append(model.spread, np.ones(self.study.start_count)))

    def whitener_for(self, observations: Observations) -> Whitener:
        """That of the fit's noise, for the recordings grouped in any way."""
        noise = self.point.noise
        if noise.spread is not None and noise.spread.any():
            return factorize_noise(observations, noise)
        return self.point.whitener._replace(shrinkage=None)

    @property
    def doubtful(self) -> bool:
        """Whether another start may do better."""
        return not self.converged or self.tests.suspicious or bool(self.idle[len(self.study.weights) - 1 :].any())

    def moved(
        self,
        *schedule: Stage,
        unknowns: Unknowns | None = None,
        goal: Goal | None = None,
        noise: NoiseState | None = None,
        frozen: Frozen = NOTHING,
    ) -> "Fit":
        """Search on, or only solve again, with some parts replaced. It stays on the branch of these solutions."""
        start = self.behaviour.start
        noise = noise or self.point.noise
        fit = self.mpec.search(goal or self.goal, unknowns or self.unknowns, start, noise, schedule, frozen=frozen)
        return replace(fit, saddle=self.saddle)

    def value_under(self, other: "Fit") -> float:
        """`value`, with the other's noise in place of the fit's own."""
        observations = self.study.noise.grouped
        whitened = (
            whitened_residuals(observations, fit.whitener_for(observations), self.signals) for fit in (self, other)
        )
        own, theirs = (float(log_likelihood(observations, each).sum()) for each in whitened)
        return self.value + own - theirs

    def lead_over(self, other: "Fit") -> float:
        """In log density, judged by each one's own noise estimate in turn, so that neither has the advantage."""
        return (other.value_under(self) - self.value + other.value - self.value_under(other)) / 2

    def beats(self, other: "Fit") -> bool:
        if not (self.solved and other.solved):
            return self.solved
        lead = self.lead_over(other)
        return lead > _TIE or (lead > -_TIE and self.converged and not other.converged)
