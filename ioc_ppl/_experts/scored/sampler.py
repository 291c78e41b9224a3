"""The sampler for one cost of an expert who states a likelihood, from the modes that guide it."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import special

from ioc_ppl._control.problem import functions_of
from ioc_ppl._control.stages import Task
from ioc_ppl._data.arrays import entries_at
from ioc_ppl._errors import InputError
from ioc_ppl._mcmc.adaptation import initial_tuning
from ioc_ppl._mcmc.posterior import plan_variables
from ioc_ppl._mcmc.sampler import Sampler, network_data
from ioc_ppl._model.network import ExpertSites, NetworkData, OneCost
from ioc_ppl._model.settings import Settings
from ioc_ppl._results.arviz_compat import Variables
from ioc_ppl._types import Array, Float

from .guide import gaussian_at
from .mode import ScoredMode
from .sweep import Gaussians, ScoredScheme, ScoredState, TrialDensity, WhitePosition
from .trials import play_all

_TEMPERING = 2.0  # of the variants' chances, which Laplace's method gives only roughly
_LEAST_CHANCE = 1e-6
_ROWS_AT_ONCE = 200_000  # of the courses, which bounds their working memory


class ScoredSampler(Sampler):
    """`modes` are the MAP fits under each variant, with the best first."""

    data: NetworkData[OneCost, ExpertSites]

    def __init__(self, modes: Sequence[ScoredMode], settings: Settings) -> None:
        best = modes[0]
        fits = [mode.fit for mode in modes]
        self.study = best.study
        self.settings = settings
        self._likelihood = own = best.likelihood()
        least = np.min([own.floors(fit.levels) for fit in fits] + [fit.levels for fit in fits], axis=0)
        level_map = best.prior_above(least, modes)
        expert = own.sites([mode.situation for mode in modes])
        calibration = best.fit.calibration
        noise = best.situation.noise
        data = network_data(self.study, settings, OneCost(), expert, calibration, noise, None, own.layout, level_map)
        self.data = data.observing(own.observations)
        each = [gaussian_at(mode, level_map, best.level_spread.errors) for mode in modes]
        guide = jax.tree.map(lambda *parts: np.array(parts), *each)
        chance = special.softmax((guide.log_volume - [fit.value for fit in fits]) / _TEMPERING) + _LEAST_CHANCE
        self.guide: Gaussians = guide._replace(chance=chance / chance.sum())

    def scheme(self, resolve: bool) -> ScoredScheme:
        if not resolve:
            name = self._likelihood.expert.name
            raise InputError(
                f"The paper's moves belong to the expert who follows one plan. With {name}, use resolve=True."
            )
        return ScoredScheme(self.study.start_count > 0)

    def initial_state(self, warmup: int) -> ScoredState:
        """Its first sweep finds the density there."""
        size = self.guide.centre.shape[1]
        starts = self.guide.start_centre[0]
        position = WhitePosition(np.zeros((), int), np.zeros(size), np.zeros_like(starts))
        density = TrialDensity(np.zeros(()), np.zeros(len(starts)), np.zeros(len(self.study.noise.each.count)))
        return ScoredState(position, density, initial_tuning(size, len(starts)), np.zeros((), int), np.array(warmup))

    def trajectories(self, sites: dict[str, np.ndarray]) -> Variables:
        """Each draw's course, without any noise. A draw that repeats isn't solved again."""
        shape = sites["theta"].shape[:2]
        draws = {name: np.concatenate(values) for name, values in sites.items()}
        count = math.prod(shape)
        moving = np.hstack([values.reshape(count, -1) for name, values in draws.items() if name != "log_likelihood"])
        fresh = np.append(True, (moving[1:] != moving[:-1]).any(1))
        rows = fresh.sum() * self.study.recordings.live.size
        groups = np.array_split(np.flatnonzero(fresh), 1 + rows // _ROWS_AT_ONCE)
        found = np.concatenate([self._courses(entries_at(draws, group)) for group in groups if len(group)], axis=2)
        values = np.moveaxis(found, 2, 0)
        latest = (np.cumsum(fresh) - 1).reshape(shape)
        n = len(self.problem.states)
        m = len(self.problem.inputs)
        limits = n + m + functions_of(self.problem).constraints.size
        parts = {"inputs": slice(n, n + m), "states": slice(n), "multipliers": slice(n + m, limits)}
        return plan_variables(self, sites, {name: values[latest, ..., part] for name, part in parts.items()})

    def _courses(self, draws: dict[str, np.ndarray]) -> Float[np.ndarray, "T R draws n+m+limits"]:
        """All the draws' tasks of one length are played together."""
        recordings = self.study.recordings
        count = len(draws["theta"])
        levels = self.data.level_map.levels(draws.get("levels", np.zeros((count, 0))))[:, : self.data.layout.own]
        variants = np.asarray(self.data.level_map.variants)[draws.get("candidate", np.zeros(count)).astype(int)]

        def play(*own: Any) -> Float[np.ndarray, "T R draws n+m+limits"]:
            tasks, rows = own[-1].shape[:2]
            each, within = np.divmod(np.arange(count * tasks), tasks)
            task, x0, horizon, context, tilt, guess = entries_at(own, within)
            if "start" in draws:
                x0 = np.where(np.isnan(x0), draws["start"][each, task], x0)
            constants: dict[str, Array] = {name: draws[name][each] for name in self.problem.parameters}
            stacked = Task(self.data.calibration.theta(draws["shares"][each]), x0, horizon, context, constants, tilt)
            setups = self._likelihood.model.quiet_setup(stacked, variants[each], guess, levels[each])
            played = play_all(self.problem, self._likelihood.model, setups)
            values = np.concatenate([played.point.variables, played.point.multipliers], axis=2)
            return np.moveaxis(np.where(played.solved[..., None], values, np.nan).reshape(count, tasks, rows, -1), 0, 2)

        by_task = np.arange(len(recordings.labels)), recordings.x0, recordings.horizons, recordings.context
        return recordings.folding.map(play, *by_task, self.study.zero_tilt(), self._likelihood.task_guesses)
