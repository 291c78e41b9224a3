"""All that the rest of the package asks of an expert."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import product
from typing import ClassVar, Self

import numpy as np

from .._control.attempt import Guess
from .._control.cause import Cause
from .._control.problem import Problem
from .._control.stages import Task
from .._model.levels import Quantity
from .._model.options import AutoNoise, Noise
from .._model.settings import Settings
from .._model.situation import Chance, Draw, Played
from .._model.study import Study
from .._model.variants import variant_of
from .._results.details import Method
from .._results.draws import Draws
from .._results.result import Estimated
from .._types import Float
from .mode import PooledMode


class Expert(ABC):
    """How weights become recordings. A subclass is a frozen dataclass of what users say about it.

    Attributes:
        choice_advice: how to tell the candidates of each of its `choices` apart.
        in_question: those of its quantities and choices that are results in their own right, as the weights are.
        has_innovations: whether its residuals are other than the recordings less its course.
        auto_noise: what `noise="auto"` means for it.
    """

    kinds: ClassVar[dict[str, type]] = {}
    choice_advice: ClassVar[Mapping[str, str]] = {}
    in_question: ClassVar[tuple[str, ...]] = ()
    has_innovations: ClassVar[bool] = False
    auto_noise: ClassVar[Noise] = AutoNoise()

    def __init_subclass__(cls) -> None:
        Expert.kinds[cls.__name__] = cls

    def quantities(self, problem: Problem) -> tuple[Quantity, ...]:
        """Its own unknowns, whether they are given or to be estimated."""
        return ()

    @property
    def choices(self) -> dict[str, list[int]]:
        """The candidates for each of its discrete unknowns, in rising order."""
        return {}

    @property
    def open_choices(self) -> tuple[str, ...]:
        """Their names, with an empty one for each that has a single candidate."""
        return tuple(name * (len(candidates) > 1) for name, candidates in self.choices.items())

    @property
    def variants(self) -> list[int]:
        """Every combination of those candidates."""
        return [variant_of(chosen) for chosen in product(*self.choices.values())]

    @property
    def reaches_the_end(self) -> bool:
        """Whether the terminal terms apply at the task's last step."""
        return True

    def own_names(self, problem: Problem) -> list[str]:
        """The names of its sites and variables, beyond those that no parameter may have."""
        return []

    def settled(self, study: Study) -> Self:
        """The same, with the defaults that depend on the data filled in."""
        return self

    @property
    def argument(self) -> object:
        """The `demonstrator` that stands for it."""
        return self

    def check(self, problem: Problem, settings: Settings) -> None:
        """Refuse, by name, any setting that has no meaning for it."""

    def stored(self) -> dict[str, object]:
        """What a result's settings keep of it, as JSON can hold it."""
        return {"expert": type(self).__name__, "demonstrator": vars(self)}

    def filled_in(self, found: Mapping[str, dict[str, float]], variant: int) -> object:
        """The `demonstrator` that has these values of its quantities, by label."""
        return type(self)(**vars(self) | dict(found))

    def title(self, variant: int) -> str:
        """What an estimate's title adds for it."""
        return ""

    @abstractmethod
    def simulate(self, problem: Problem, task: Task, chance: Chance) -> tuple[Played, Cause | None]:
        """A trial for each of the `chance`'s, or one for all, with its quantities as they are given. Also any fault."""

    @abstractmethod
    def play(self, problem: Problem, task: Task, guess: Guess, drawn: Draw, chance: Chance | None) -> Played:
        """A trial of the task for each draw, on the branch of `guess`, and with no scatter unless by `chance`."""

    @abstractmethod
    def fault_in(self, problem: Problem, task: Task, guess: Guess, drawn: Draw, played: Played) -> Cause | None:
        """Why the first of those trials that failed did so or, if none did, why they can't be trusted."""

    def course_slopes(
        self, problem: Problem, tasks: list[Task], guess: Callable[[Task], Guess]
    ) -> Float[np.ndarray, "T R signals K"] | None:
        """In θ and the parameters' entries, or NaN with no plan. None unless its recordings are its course plus noise.

        Args:
            guess: finds the start for a task that may have several minima.
        """
        return None

    @abstractmethod
    def fit(self, study: Study, settings: Settings, method: Method, start: Draws | None, seed: int) -> list[PooledMode]:
        """One cost for all tasks: a mode for each variant that can be solved, with the best first."""

    def pilots(self, study: Study, settings: Settings) -> list[PooledMode]:
        """The modes from which a pooling goes on to search in a model of its own."""
        return self.fit(study, settings, "tls", None, 0)

    def fit_for_chains(self, study: Study, settings: Settings) -> list[PooledMode]:
        """The modes that are to guide the sampler."""
        return self.fit(study, settings, "map", None, 0)

    def compiling_chains(self, study: Study, settings: Settings) -> AbstractContextManager[None]:
        """Around `fit_for_chains`, so that the chains' program can be compiled meanwhile."""
        return nullcontext()

    @abstractmethod
    def hold(self, study: Study, values: Draw, with_priors: bool = False) -> PooledMode:
        """The study at a result's values, with only the unknown starts fitted."""

    def revisit(self, study: Study, result: Estimated) -> list[PooledMode]:
        """The modes of an estimate again, on these data."""
        rows = result.noise_rows(study)
        candidates = [result.values_of(each).for_channels(rows) for each in result.details.intervals.candidates]
        return [self.hold(study, values, result.estimate.method == "map") for values in candidates]
