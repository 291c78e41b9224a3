"""The paper's expert, as the public calls reach it."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from ioc_ppl._control.arguments import pad_rows
from ioc_ppl._control.attempt import Guess
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.forward import solve_task
from ioc_ppl._control.linalg import matvec
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.stages import Point, Task, signals, wrap
from ioc_ppl._control.trajectory import widened
from ioc_ppl._data.arrays import repeated
from ioc_ppl._model.options import AutoNoise
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.situation import Chance, Draw, Played
from ioc_ppl._model.study import Study
from ioc_ppl._results.details import Method
from ioc_ppl._results.draws import Draws
from ioc_ppl._results.result import Estimated
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Float

from ..interface import Expert
from ..mode import PooledMode
from .inverse_kkt import BiasedMode, inverse_kkt
from .mode import PlanMode, least_squares_mode
from .most_probable import compiling_chains, most_probable
from .mpec.fit import SHARED
from .mpec.map_problem import freeze, mode_given
from .mpec.own_weights import of_typical_weights
from .mpec.restarts import search_from
from .plans import fault_in_plans, plans_for, slopes_of_plans

_NUDGE = 1e-3  # of the difference that gives the plan's slopes, in standard deviations

_signals = compiled(signals)


@dataclass(frozen=True)
class OnePlan(Expert):
    """Its recordings are the plan plus noise (eq:noisyU). It has no unknowns of its own."""

    auto_noise = AutoNoise(autocorrelated=True)

    @property
    def argument(self) -> None:
        return None

    def stored(self) -> dict[str, object]:
        return {}

    def filled_in(self, found: Mapping[str, dict[str, float]], variant: int) -> None:
        return None

    def simulate(self, problem: Problem, task: Task, chance: Chance) -> tuple[Played, Cause | None]:
        optimum, cause = solve_task(problem, task)
        rows = len(task.tilt)
        variables = np.hstack([pad_rows(part, rows) for part in widened(problem, *optimum[:2], optimum.duration)])
        point = Point(variables, variables[:, :0], optimum.multipliers)
        course = np.asarray(_signals(problem, task, variables))
        return repeated(Played(point, course, np.full(rows, optimum.converged)), 1), cause

    def play(self, problem: Problem, task: Task, guess: Guess, drawn: Draw, chance: Chance | None) -> Played:
        """A trial's own weights move its signals along their slopes, as they do in the fit."""
        played = plans_for(problem, task, guess, drawn)
        if chance is None or (spread := drawn.noise.spread) is None:
            return played
        own = _NUDGE * matvec(spread, chance.rng.standard_normal((len(spread), spread.shape[2])))
        theta, free = np.split(np.hstack([drawn.theta, drawn.free]) + own, [drawn.theta.shape[1]], axis=1)
        nudged = plans_for(problem, task, guess, drawn._replace(theta=theta, free=free))
        change = np.where(nudged.solved[..., None], wrap(problem, nudged.signals - played.signals), 0.0)
        return played._replace(signals=played.signals + change / _NUDGE)

    def fault_in(self, problem: Problem, task: Task, guess: Guess, drawn: Draw, played: Played) -> Cause | None:
        return fault_in_plans(problem, task, guess, drawn, played)

    def course_slopes(
        self, problem: Problem, tasks: list[Task], guess: Callable[[Task], Guess]
    ) -> Float[np.ndarray, "T R signals K"]:
        return slopes_of_plans(problem, tasks, guess)

    def fit(self, study: Study, settings: Settings, method: Method, start: Draws | None, seed: int) -> list[PooledMode]:
        if method == "kkt":
            return [inverse_kkt(study)]
        if method == "map":
            return [most_probable(study, settings, start, seed)]
        return [least_squares_mode(study, start.mean(study) if start else None)]

    def fit_for_chains(self, study: Study, settings: Settings) -> list[PooledMode]:
        from .gibbs.sampler import guiding_mode  # It loads NumPyro, which the other fits do without.

        pilot = least_squares_mode(study).fit
        if not pilot.solved:
            return [PlanMode(pilot)]
        if pilot.study.noise.automatic:
            # Errors that drift may be the cause of the trials' scatter too, and they would shift nothing.
            pilot = of_typical_weights(pilot, 1 - float(pilot.scatter.noise.correlation) ** 2)
        return [guiding_mode(freeze(pilot), settings)]

    def compiling_chains(self, study: Study, settings: Settings) -> AbstractContextManager[None]:
        return compiling_chains(study, settings)

    def hold(self, study: Study, values: Draw, with_priors: bool = False) -> PlanMode:
        return PlanMode(search_from(study, values.theta, values.free, SHARED))

    def revisit(self, study: Study, result: Estimated) -> list[PooledMode]:
        values = result.centre(study.problem)
        starts = np.array([path.states[0] for path in result.trajectories]) if result.may_be_of(study) else None
        fit = search_from(study, values.theta, values.free, SHARED, starts)
        if result.estimate.method == "kkt":
            return [BiasedMode(fit)]
        if (slack := result.details.intervals.slack) and fit.solved:
            pilot = freeze(fit)
            shared = np.concatenate([pilot.fit.unknowns.shares, pilot.fit.free])
            fit = mode_given(pilot, slack, shared, values.noise if result.is_of(study) else None)
        return [PlanMode(fit)]
