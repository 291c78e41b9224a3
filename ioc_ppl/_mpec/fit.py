"""Where a search ended, and how it compares with another's end."""

from dataclasses import dataclass
from functools import cached_property

from .._model.residual_tests import ResidualTests
from .objective import Candidate
from .quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Fit:
    """Where a search ended."""

    model: Quadratic
    converged: bool
    saddle: bool = False  # whether the recordings were a stationary point of some cost, but no minimum

    @property
    def candidate(self) -> Candidate:
        return self.model.candidate

    @cached_property
    def tests(self) -> ResidualTests:
        candidate = self.candidate
        return ResidualTests(candidate.goal.study.noise, candidate.response.signals, candidate.noise)

    @property
    def doubtful(self) -> bool:
        """Whether another start may do better."""
        free = len(self.candidate.unknowns.free)
        seen = self.model.information.sum(0).diagonal()[: self.model.size] * self.model.spread**2
        # A parameter with no effect here, such as a bound that isn't reached, may have one elsewhere.
        return not self.converged or self.tests.suspicious or bool(free and (seen[-free:] < 1e-6).any())

    def beats(self, other: "Fit") -> bool:
        """Judged by each one's own noise estimate in turn, so that neither has the advantage."""
        if not (self.candidate.solved and other.candidate.solved):
            return self.candidate.solved
        first, second = self.candidate, other.candidate
        lead = second.with_noise(first.noise).value - first.value + second.value - first.with_noise(second.noise).value
        return lead > 1e-3 or (lead > -1e-3 and self.converged and not other.converged)
