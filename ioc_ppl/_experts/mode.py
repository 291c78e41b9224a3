"""The one result of any search, and the one route from it to findings."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

import numpy as np

from .._control.problem import pace_of
from .._errors import quoted
from .._findings.convergence import left_out
from .._findings.disagreement import priors_disagree
from .._findings.durations import at_bounds
from .._model.levels import LevelMap
from .._model.settings import Settings
from .._model.situation import Draw, Played, Situation
from .._model.study import Study, Unknowns
from .._model.variants import choices_in
from .._model.whitening import NoiseState
from .._report import Finding
from .._search.local_fit import LocalFit
from .._search.support import Uncertainty
from .._types import Array, Bool, Float
from .likelihood import Likelihood

if TYPE_CHECKING:
    from .._mcmc.sampler import Sampler
    from .interface import Expert

# A variant stays while it is within this log likelihood of the best, which loses the true one under 1% of the time.
PLAUSIBLE = 3.0

_MOST_RESTARTS = 8


class Mode(ABC):
    """Where a search ended, under one of the expert's variants.

    The methods that give findings take `reported`: whether the result is this mode, and not a chain that it guides.
    """

    @property
    @abstractmethod
    def study(self) -> Study: ...

    @property
    @abstractmethod
    def situation(self) -> Situation:
        """The unknowns, for each task."""

    @property
    @abstractmethod
    def solved(self) -> bool:
        """Whether the recordings have a density here."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether the search ended at an optimum, with every plan that it needed."""

    @property
    @abstractmethod
    def courses(self) -> Played:
        """What the expert does in each task without any noise."""

    def rivals(self, best: Self) -> bool:
        """Whether the data leave this variant open beside the best one."""
        return True

    def moved_from(self, best: Self) -> list[str]:
        """The levels in question that this variant changes by a good part of their errors."""
        return []

    @abstractmethod
    def faults(self, reported: bool) -> Iterator[Finding]:
        """Solves that failed, faults of the model, and a search that stopped short."""

    @abstractmethod
    def identifiability(self, fix: dict[str, float] | None) -> list[Finding]:
        """What the data leave open."""

    def conflicts(self) -> list[Finding]:
        """Priors that the data contradict. They would cause a misfit."""
        return []

    @abstractmethod
    def misfit(self, reported: bool) -> list[Finding]:
        """What the model doesn't explain."""

    @abstractmethod
    def sampler(self, modes: Sequence[Self], settings: Settings) -> "Sampler":
        """Chains that these modes guide, of which this is the best."""


class TrialDensities(NamedTuple):
    """With their derivatives in the unknown starts, in the states' own units."""

    log_likelihood: Float[np.ndarray, " D"]  # −∞ where a plan failed
    score: Float[Array, "D starts"]
    information: Float[Array, "D starts starts"]


class PooledMode(Mode):
    """The mode of one cost for all tasks.

    Attributes:
        remarks: findings of the way by which it was found.
    """

    fit: LocalFit
    remarks: tuple[Finding, ...] = ()

    @property
    def study(self) -> Study:
        return self.fit.study

    @property
    def solved(self) -> bool:
        return self.fit.solved

    def conflicts(self) -> list[Finding]:
        return list(priors_disagree(self.fit))

    @property
    @abstractmethod
    def uncertainty(self) -> Uncertainty:
        """In the fit's shared unknowns."""

    @abstractmethod
    def searched_from(self, unknowns: Unknowns) -> Self | None:
        """Where a search from these ends, if that is better."""

    def lowest(self) -> Self:
        """This mode, or the better one to which the profiles of its `uncertainty` lead."""
        mode = self
        for _ in range(_MOST_RESTARTS if self.solved else 0):
            if (better := mode.uncertainty.better) is None or (other := mode.searched_from(better)) is None:
                break
            mode = other
        return mode

    @property
    @abstractmethod
    def failing(self) -> Bool[np.ndarray, " T"]:
        """The tasks that lack a plan."""

    @property
    def noise(self) -> NoiseState:
        """The recording noise, as a result is to report it. Any spread of the trials is in the solver's scale."""
        return self.situation.noise

    @property
    def pure_noise(self) -> NoiseState:
        """The recording noise, without what a misfit adds to it."""
        return self.situation.noise

    @property
    def residuals(self) -> Float[Array, "D R C"]:
        """As for a `Likelihood`."""
        return self.likelihood().residuals(self.situation)

    @abstractmethod
    def likelihood(self, scaled: bool = False, lenient: bool = True) -> Likelihood:
        """For other unknowns near these.

        Args:
            scaled: whether each task's noise may have a scale of its own.
            lenient: whether a trial keeps a density without those of its steps that have no plan even here.
        """

    def level_map(self, modes: Sequence[Self]) -> tuple[LevelMap, Float[np.ndarray, " open"]]:
        """The levels' prior for a pooling that begins at these modes, and a start in its unknowns."""
        return LevelMap(), np.zeros(0)

    @property
    def level_profiles(self) -> Float[np.ndarray, "nodes 3"]:
        """As a `Candidate` holds them."""
        return np.zeros((0, 3))

    def confusions(self) -> list[Finding]:
        """Levels in question that the data can't tell from other unknowns, under any pooling."""
        return []

    @abstractmethod
    def lost_plans(self, doubtful: bool) -> Iterator[Finding]:
        """Those of its `faults` that would remain under any pooling. `doubtful` says that another search failed."""

    @abstractmethod
    def from_guesses(self, variables: Float[np.ndarray, "T R n+m"]) -> "PooledMode":
        """The same values on the local minima that these guesses lead to, with the unknown starts fitted again."""

    @abstractmethod
    def courses_at(self, values: Draw, x0: Float[np.ndarray, "T n"]) -> Played:
        """`courses` at other values, on this branch."""

    @abstractmethod
    def trial_densities(self, values: Draw) -> TrialDensities:
        """Each demonstration's log likelihood at other values, from its task's fitted start."""


AnyMode = TypeVar("AnyMode", bound=Mode)


def plausible(modes: Sequence[AnyMode]) -> list[AnyMode]:
    """The best, which is first, and its rivals."""
    return [modes[0], *(mode for mode in modes[1:] if mode.rivals(modes[0]))]


def open_choices(rivals: Sequence[Mode], expert: "Expert") -> dict[str, list[int]]:
    """The candidates among these modes, for each choice that has several."""
    chosen = choices_in(np.array([int(mode.situation.variant) for mode in rivals]), list(expert.choices))
    return {name: np.unique(values).tolist() for name, values in chosen.items() if np.ptp(values)}


def findings_of(modes: Sequence[Mode], settings: Settings, *, reported: bool) -> list[Finding]:
    """Everything that can be told from the modes of a fit, with the best first."""
    best = modes[0]
    findings = [*left_out(best.study), *best.faults(reported)]
    if not best.solved:
        return findings
    if pace_of(best.study.problem):
        findings += at_bounds(best.study, best.courses, float(best.situation.noise.cov[-1, -1]))
    findings += best.identifiability(settings.fix)
    rivals = plausible(modes)
    for kind, candidates in open_choices(rivals, settings.expert).items():
        moved = list(dict.fromkeys(name for mode in rivals[1:] for name in mode.moved_from(best)))
        effect = f"The intervals span those {kind}s." if reported else "The posterior weighs each by how well it fits."
        message = (
            f"The data can't choose among the {kind}s {quoted(candidates)}, so "
            f"{quoted(best.study.weights)} rest on that assumption. "
            + f"They can't tell the {kind} from {quoted(moved)}. " * bool(moved)
            + effect
        )
        findings.append(Finding("identifiability", best.study.weights, message, settings.expert.choice_advice[kind]))
    return [*findings, *_at_an_end(best, settings.expert), *(best.conflicts() or best.misfit(reported))]


def _at_an_end(best: Mode, expert: "Expert") -> Iterator[Finding]:
    """A choice in question whose true value may lie beyond its candidates."""
    for kind, chosen in choices_in(np.array([int(best.situation.variant)]), list(expert.choices)).items():
        given = expert.choices[kind]
        if kind in expert.in_question and len(given) > 1 and chosen[0] in {given[0], given[-1]} - {0}:
            end, further = ("longest", "longer") if chosen[0] == given[-1] else ("shortest", "shorter")
            message = (
                f"The best {kind}, {chosen[0]}, is the {end} that was tried, so a {further} one may fit better, "
                f"and change {quoted(best.study.weights)}."
            )
            yield Finding("identifiability", best.study.weights, message, f"Add {further} candidates.")
