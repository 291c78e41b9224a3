"""The base of any expert who can state the likelihood of a trial. It gets all the fits and the sampler from here."""

from abc import abstractmethod
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ioc_ppl._control.attempt import Guess, start_variables
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import why_stiff
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.stages import Task, wrap_angles
from ioc_ppl._data.arrays import entries_at, repeated
from ioc_ppl._data.recordings import Recordings
from ioc_ppl._errors import InputError, quoted
from ioc_ppl._model.levels import PAIR_SPREAD, LevelLayout, recording_levels
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.situation import Chance, Draw, Played
from ioc_ppl._model.study import Study
from ioc_ppl._results.details import Method
from ioc_ppl._results.draws import Draws
from ioc_ppl._search.local_fit import without_failing_tasks
from ioc_ppl._types import Bool, Float

from ..interface import Expert
from ..mode import PooledMode
from .likelihood import TrialLikelihood
from .mode import ScoredMode
from .restarts import SearchStart, fit_variants, held_at
from .trials import Setup, TrialData, TrialModel, play_all

_FIRST_RECORDING = 1e-3, 0.5  # the range of a channel's sd, as a share of its spread
_WHITE_BENDS = 1.65  # the median size of the second differences of white noise with unit sd


class OwnLevels(NamedTuple):
    """What a search needs to know of the expert's quantities."""

    sizes: Float[np.ndarray, " own"]  # as for a `TrialLikelihood`
    first: Float[np.ndarray, " own"]  # where a search begins
    relaxed: Bool[np.ndarray, " own"]  # those that a first, rough search estimates even if they are known


class ScoredExpert(Expert):
    """Its recording noise is Gaussian and independent in time, and is among its levels.

    Attributes:
        misfit_advice, outlier_advice: what else to try, for the findings.
    """

    has_innovations = True

    @property
    def name(self) -> str:
        """What messages call it."""
        return type(self).__name__

    @property
    def misfit_advice(self) -> str:
        return ""

    @property
    def outlier_advice(self) -> str:
        return ""

    @abstractmethod
    def model(self, problem: Problem) -> TrialModel:
        """Its model of single trials."""

    @abstractmethod
    def known_and_open(self, problem: Problem) -> tuple[Float[np.ndarray, " own"], Bool[np.ndarray, " own"]]:
        """The levels of its quantities that were given, with zero for the others; and which are to be estimated."""

    @abstractmethod
    def own_levels(self, study: Study) -> OwnLevels:
        """The scales of its quantities."""

    def check_horizon(self, horizon: int) -> None:
        """Refuse to simulate or fit tasks of which even the longest is too short for it."""

    def check_recordings(self, recordings: Recordings) -> None:
        """Refuse those that lack what it needs."""

    def own_names(self, problem: Problem) -> list[str]:
        quantities = [quantity.name for quantity in self.quantities(problem) if quantity.labels]
        return [*quantities, *self.choices, "levels", "candidate", "log_likelihood"]

    def check(self, problem: Problem, settings: Settings) -> None:
        self.known_and_open(problem)
        noise = settings.noise
        correlated = "it explains correlation in time by itself"
        of_one_plan = "that is for the expert who follows one plan"
        refused = [
            ("Noise(cov='trajectory')", isinstance(noise.cov, str) and noise.cov == "trajectory", correlated),
            ("Noise(autocorrelated=True)", noise.autocorrelated, correlated),
            ("Noise(heavy_tails=True)", noise.heavy_tails, "its noise is Gaussian"),
            ("Priors(inputs=...)", settings.priors.inputs is not None, of_one_plan),
            ("Priors(noise=...)", settings.priors.noise is not None, of_one_plan),
            ("a slack", settings.slack != Settings().slack, "slack belongs to the expert who follows one plan"),
        ]
        for option, given, reason in refused:
            if given:
                raise InputError(f"{self.name} can't take {option}: {reason}. Leave it out.")
        if taken := [name for name in problem.parameters if name in self.own_names(problem)]:
            raise InputError(
                f"Under {self.name}, the parameter name {quoted(taken)} is taken by the model itself. Rename it."
            )

    def on(self, study: Study) -> TrialLikelihood:
        """Its likelihood of the study."""
        noise = study.noise
        if noise.whole:
            raise InputError(
                f"{self.name} can't take a known cov of a whole trajectory. Give one between the channels."
            )
        self.check_recordings(study.recordings)
        expert = self.settled(study)
        spread = study.recordings.spread
        layout = LevelLayout(expert.quantities(study.problem), len(spread), self.open_choices)
        known, unknown = expert.known_and_open(study.problem)
        own = expert.own_levels(study)
        recording = recording_levels(np.eye(len(spread)) if noise.known is None else noise.known)
        linked = np.append(np.ones(len(spread), bool), noise.rule.linked[np.tril_indices(len(spread), -1)])
        estimated = (noise.known is None) & linked
        pairs = len(recording) - len(spread)
        opened = np.concatenate([unknown, estimated])
        if layout.of_weights.any():
            opened[layout.of_weights] = _distinct_spreads(opened[layout.of_weights], study.present)
        tasks = study.plain_tasks(study.present, study.parameter_prior.centre, study.recordings.x0)
        model = expert.model(study.problem).for_tasks(study.problem, study.folding.split(tasks))
        model = model.for_levels(study.problem, opened[: layout.own] | (known != 0))
        relaxed = np.pad(own.relaxed, (0, len(recording)))
        return TrialLikelihood(
            study=study,
            expert=expert,
            layout=layout,
            model=model.for_study(study, clear=False),
            trials=TrialData.of(study, layout),
            known=np.concatenate([known, recording * ~estimated]),
            open=opened,
            sizes=np.concatenate([own.sizes, spread**2, np.full(pairs, PAIR_SPREAD)]),
            first=np.concatenate([own.first, _roughness(study.recordings) ** 2, np.zeros(pairs)]),
            relaxed=relaxed,
            columns=np.flatnonzero(opened | relaxed),
            tolerated=np.zeros(len(study.recordings.owner), int),
        )

    def simulate(self, problem: Problem, task: Task, chance: Chance) -> tuple[Played, Cause | None]:
        known, unknown = self.known_and_open(problem)
        quantities = self.quantities(problem)
        for quantity, marked in zip(quantities, LevelLayout(quantities).split(unknown).values(), strict=True):
            if marked.any():
                example = f"{{{quantity.labels[marked.argmax()]!r}: value}}" if quantity.dim else "value"
                raise InputError(
                    f"simulate needs known values, but this {self.name} leaves {quantity.name} to be estimated. "
                    f"Give {quantity.name}={example}, or {quantity.name}=False."
                )
        if name := next(filter(None, self.open_choices), None):
            raise InputError(
                f"simulate needs known values, but {name} is one of {quoted(self.choices[name])}. Give one."
            )
        self.check_horizon(int(task.horizon))
        setups = repeated(
            self.model(problem).quiet_setup(task, self.variants[0], _unguessed(task), known), len(chance.late)
        )
        played = self._trials(problem, setups, chance)
        return played, self._first_fault(problem, setups, played)

    def play(self, problem: Problem, task: Task, guess: Guess, drawn: Draw, chance: Chance | None) -> Played:
        return self._trials(problem, self._setups(problem, task, guess, drawn), chance)

    def fault_in(self, problem: Problem, task: Task, guess: Guess, drawn: Draw, played: Played) -> Cause | None:
        return self._first_fault(problem, self._setups(problem, task, guess, drawn), played)

    def _trials(self, problem: Problem, setups: Setup, chance: Chance | None) -> Played:
        model = self.model(problem)
        if chance is not None:
            rng = chance.rng
            # What only some experts need has a stream of its own, so that the rest of a seed's trials stays the same.
            (other,) = rng.spawn(1)
            of_weights = other.standard_normal(setups.task.theta.shape)
            more = other.standard_normal((*setups.guess.shape[:2], model.more_normals))
            normals = np.concatenate([rng.standard_normal(setups.guess.shape), more], axis=2)
            setups = setups._replace(normals=normals, weight_normals=of_weights, late=chance.late)
        return play_all(problem, model.for_tasks(problem, [setups.task]), setups)

    def _setups(self, problem: Problem, task: Task, guess: Guess, drawn: Draw) -> Setup:
        start = _unguessed(task) if guess is None else start_variables(problem, task, guess)
        starts = repeated(start, len(drawn.theta))
        return self.model(problem).quiet_setup(drawn.tasks(problem, task), drawn.variant, starts, drawn.own)

    def _first_fault(self, problem: Problem, setups: Setup, played: Played) -> Cause | None:
        setup, (point, _, solved) = entries_at((setups, played), int(played.complete.argmin()))
        if solved.all():
            return why_stiff(problem, setup.task, point.variables)
        k = int(solved.argmin())
        return self.model(problem).why_failed(problem, setup, k, point.variables[k, : len(problem.states)])

    def fit(self, study: Study, settings: Settings, method: Method, start: Draws | None, seed: int) -> list[PooledMode]:
        """TLS and MAP differ only in the priors on the weights, and neither runs a chain."""
        guess = None
        if start is not None:
            likelihood = self.on(study)
            theta, free, _ = start.mean(study)
            guess = SearchStart(theta, free, likelihood.first)
            if start.settings.demonstrator == settings.demonstrator and start.is_of(study):
                centre = start.centre(study.problem)
                guess = guess._replace(levels=likelihood.layout.joined(centre.own, centre.noise.cov))
        best, *others = self._modes(study, method == "map", guess)
        return [best.lowest(), *others]

    def pilots(self, study: Study, settings: Settings) -> list[PooledMode]:
        """Their profiles are left out, each place of which costs passes over all trials."""
        return [*self._modes(study, False, None)]

    def _modes(self, study: Study, with_priors: bool, guess: SearchStart | None) -> list[ScoredMode]:
        self.check_horizon(study.horizon)
        fits = without_failing_tasks(study, lambda part: fit_variants(self.on(part), with_priors, guess), itemgetter(0))
        return [*map(ScoredMode, fits)]

    def hold(self, study: Study, values: Draw, with_priors: bool = False) -> ScoredMode:
        return ScoredMode(held_at(self.on(study), values, with_priors))


def _distinct_spreads(wanted: Bool[np.ndarray, " q"], present: Bool[np.ndarray, " q"]) -> Bool[np.ndarray, " q"]:
    """A weight that is held at zero has no spread, and two weights have but one ratio."""
    kept = wanted & present
    if kept.sum() == present.sum() <= 2:
        kept[present.argmax()] = False
    return kept


def _unguessed(task: Task) -> Float[np.ndarray, "R n+m"]:
    return np.full((len(task.tilt), len(task.x0) + task.tilt.shape[1]), np.nan)


def _roughness(recordings: Recordings) -> Float[np.ndarray, " C"]:
    """A first sd of each channel's noise, from its second differences."""
    sds = []
    for channel, angular in enumerate(recordings.angular):
        values = recordings.values[..., channel][recordings.seen[..., channel]]
        bends = np.diff(wrap_angles(angular, np.diff(values)))
        sds.append(np.median(np.abs(bends)) / _WHITE_BENDS if bends.size else np.inf)
    return np.clip(sds / recordings.spread, *_FIRST_RECORDING) * recordings.spread
