"""One cost for all tasks. The expert does the fitting."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from scipy import special
from scipy.linalg import block_diag

from .._control.problem import Problem
from .._errors import InputError, quoted
from .._experts.mode import Mode, PooledMode, findings_of, open_choices, plausible
from .._mcmc.memory import trajectory_values
from .._model import parameters
from .._model.settings import Settings, denominator
from .._model.situation import Draw, Played
from .._model.study import Study
from .._model.weights import START_SPREAD, unit_scales
from .._report import Finding
from .._results.details import Candidate, Intervals, Method, Profiled, candidate_at
from .._results.draws import Draws
from .._results.intervals import quantile
from .._results.result import Estimated, Result
from .._search.local_fit import without_failing_tasks
from .._search.region import Region
from .._types import Array, Bool, Float
from .interface import DRAWS_FOR_DOUBT, Answer, Doubt, Placement, Pooling, held_on_fitted_minima

_LEVELS = 0.0, 0.25, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99, 0.999, 0.99999  # of the intervals that a profile keeps


class SharedCost(Pooling):
    """Its sites in the NumPyro model are `OneCost`."""

    def fit(self, study: Study, settings: Settings, method: Method, start: Draws | None, seed: int) -> Answer:
        usable = start if start and "states" in start else None  # Its trajectories pick the branch.
        modes = settings.expert.fit(study, settings, method, usable, seed)
        fit = modes[0].fit
        noise = modes[0].noise.portable().in_units(unit_scales(fit.theta, len(fit.theta) + len(fit.free)))
        return Answer(modes, noise, _intervals(plausible(modes), settings), modes[0].remarks)

    def fit_for_chains(self, study: Study, settings: Settings) -> Sequence[Mode]:
        return settings.expert.fit_for_chains(study, settings)

    def compiling_chains(self, study: Study, settings: Settings) -> AbstractContextManager[None]:
        return settings.expert.compiling_chains(study, settings)

    def values_per_draw(self, study: Study) -> int:
        return trajectory_values(study)

    def findings(self, study: Study, result: Estimated | Draws) -> list[Finding]:
        """An estimate is tested as it is. A posterior is judged by its model, through the modes that guided it."""
        settings = result.settings
        part = result.fitted_part(study)
        if isinstance(result, Estimated):
            revisit = partial(settings.expert.revisit, result=result)
            return findings_of(
                without_failing_tasks(part, revisit, lambda modes: modes[0].fit), settings, reported=True
            )
        result.check_data(part)
        return findings_of(self.fit_for_chains(study, settings), settings, reported=False)

    def draws(self, problem: Problem, result: Result, count: int, seed: int, member: object = None) -> Draw:
        if member is not None:
            raise InputError("member needs a result of sample or fit_map for a Population. This one has no members.")
        return result.draws(problem, count, np.random.default_rng(seed))

    def doubt(self, problem: Problem, result: Result) -> Doubt:
        if isinstance(result, Estimated):
            return Doubt(result.centre(problem), result.details.intervals.candidates[0].root)
        return Doubt.of(self.draws(problem, result, DRAWS_FOR_DOUBT, 0))

    def place(self, study: Study, result: Result, count: int, *, singly: bool = False) -> Placement:
        # A course needs no noise, so it can be shown beside channels that the result never saw.
        rows = result.noise_rows(study) if singly or result.settings.expert.has_innovations else []
        mode = held_on_fitted_minima(study, result, result.centre(study.problem).for_channels(rows))
        return _Held(mode, self.draws(study.problem, result, count, seed=0).for_channels(rows))


def _intervals(modes: list[PooledMode], settings: Settings) -> Intervals:
    """They span the variants."""
    best = modes[0]
    likelihood = best.likelihood()
    chances = special.softmax([-mode.fit.value for mode in modes]) if modes[1:] else [1.0]
    dof = min(mode.uncertainty.dof for mode in modes)
    candidates = [
        _candidate(mode, settings, dof)._replace(probability=float(chance))
        for mode, chance in zip(modes, chances, strict=True)
    ]
    method = best.uncertainty.method
    for kind, spanned in open_choices(modes, settings.expert).items():
        method += f", and span the {kind}s {quoted(spanned)}"
    return Intervals(candidates, dof, method, likelihood.layout, likelihood.open, float(best.fit.goal.slack))


def _candidate(mode: PooledMode, settings: Settings, dof: float) -> Candidate:
    """From the shares to θ with absolute values that sum to one."""
    fit = mode.fit
    problem = fit.study.problem
    total = np.abs(fit.theta).sum() or 1.0
    scale = np.asarray(total * fit.calibration.weight_scale * fit.calibration.strength(fit.unknowns.shares))
    levels = np.asarray(mode.situation.levels)
    size = len(scale) + len(fit.free)
    lift = block_diag(np.diag(1 / scale), np.eye(len(fit.free)), np.eye(len(levels))[:, mode.likelihood().open])
    root = lift @ mode.uncertainty.root
    found = candidate_at(problem, np.asarray(fit.theta / total), fit.free, root[:size], levels)
    found = found._replace(
        level_root=root[size:], variant=int(mode.situation.variant), level_profiles=mode.level_profiles
    )
    if (region := mode.uncertainty.region) is None:
        return found
    widths = np.array([quantile(level, dof) for level in _LEVELS])
    below = denominator(problem.weights, settings.fix, found.direction) / scale
    ends = [region.ratio_ends(np.diag(1 / scale), below, widths), _parameter_ends(region, widths)]
    return found._replace(profiled=Profiled(widths, np.concatenate(ends), region.draws() @ lift.T))


def _parameter_ends(region: Region, widths: Float[np.ndarray, " K"]) -> Float[np.ndarray, "entries K 2"]:
    problem = region.fit.study.problem
    free = region.fit.free
    q = len(region.fit.theta)
    slopes = parameters.values_and_slopes(problem, free)[1]
    rows = [row for name in problem.parameters for row in slopes[name].reshape(-1, len(free))]
    ends = np.zeros((len(rows), len(widths), 2))
    for index, row in enumerate(rows):
        both = np.tile(np.outer([-1, 1], np.pad(row, (q, 0))), (len(widths), 1))
        values = parameters.named_values(problem, region.farthest(both, widths.repeat(2))[:, q:])
        entries = np.hstack([values[name].reshape(len(both), -1) for name in problem.parameters])
        ends[index] = entries[:, index].reshape(-1, 2)
    return ends


class _Held(Placement):
    """The unknown starts are fitted at the result's centre, and follow its draws by Laplace's method."""

    def __init__(self, mode: PooledMode, drawn: Draw) -> None:
        self._mode = mode
        self._drawn = drawn
        self.situation = mode.situation

    @property
    def failing(self) -> Bool[np.ndarray, " D"]:
        return self._mode.failing[self._mode.study.recordings.owner]

    @property
    def courses(self) -> Played:
        return self._mode.courses

    @property
    def residuals(self) -> Float[Array, "D R C"]:
        return self._mode.residuals

    def redrawn(self) -> Iterator[Played]:
        return map(self._mode.courses_at, self._drawn.each(), self._starts())

    def _starts(self) -> Float[np.ndarray, "draws T n"]:
        """A draw of x0 given each draw of the weights and the parameters."""
        fit = self._mode.fit
        calibration = fit.calibration
        shared = len(fit.quadratic.prior_gradient)
        changes = np.hstack([calibration.shares(self._drawn.theta) - fit.unknowns.shares, self._drawn.free - fit.free])
        precisions, axes = np.linalg.eigh(fit.quadratic.information[:, shared:, shared:])
        root = axes / np.sqrt(np.maximum(precisions, 0.0) + 1)[:, None]
        pull = root.mT @ fit.quadratic.information[:, shared:, : changes.shape[1]] @ changes.T
        shifts = np.moveaxis(root @ (np.random.default_rng(1).standard_normal(pull.shape) - pull), -1, 0)
        starts = fit.study.evidence.shifted_start(calibration, fit.unknowns.x0, shifts)
        return np.broadcast_to(starts, (len(changes), *fit.unknowns.x0.shape))

    def log_densities(self) -> Iterator[Float[np.ndarray, " D"]]:
        """Each demonstration's start is integrated out, under a prior that is centred on its task's fit."""
        study = self._mode.study
        sd = np.zeros((len(study.recordings.owner), 0))
        if study.start_count:
            sd = START_SPREAD * study.state_sizes * study.unknown_start[study.recordings.owner]
        for values in self._drawn.each():
            density, score, information = self._mode.trial_densities(values)
            usable = np.isfinite(density)[:, None, None]
            precision = np.where(usable, information, 0.0) * sd[:, None] * sd[..., None] + np.eye(study.start_count)
            pull = np.where(usable, (score * sd)[..., None], 0.0)
            gain = (pull * np.linalg.solve(precision, pull)).sum((1, 2))
            yield density + (gain - np.linalg.slogdet(precision)[1]) / 2
