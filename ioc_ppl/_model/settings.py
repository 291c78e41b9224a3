"""The settings that a result remembers, and how its weights are reported."""

import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

import numpy as np

from .._control.linalg import namespace
from .._control.problem import Problem
from .._errors import InputError, check_names, positive_number, real_array
from .._types import Array, Bool, Float, Scalar
from .options import NO_PRIORS, AutoNoise, Noise, Priors, are_given, noise_arguments
from .stored_priors import priors_from_json, priors_to_json

if TYPE_CHECKING:
    from .._experts.interface import Expert
    from .study import Study

Slack: TypeAlias = float | Literal["learn"]

INFORMATIVE_SLACK = 0.3
"""Up to this slack, the data say next to nothing about the tilt."""

LOOSE_SLACK = 1.0
"""From this slack on, the tilt matters as much as the noise."""


class Settings(NamedTuple):
    """The keywords of a fit."""

    fix: dict[str, float] | None = None
    noise: Noise = AutoNoise()
    slack: Slack = 0.1
    priors: Priors = NO_PRIORS
    demonstrator: object = None
    without: tuple[str, ...] = ()
    lost_priors: bool = False  # whether a stored result had priors that it can't supply

    @property
    def expert(self) -> "Expert":
        from .._experts import expert_of

        return expert_of(self.demonstrator)

    def settled(self, study: "Study") -> "Settings":
        """The same, with the expert's defaults that depend on the data filled in."""
        return self._replace(demonstrator=self.expert.settled(study).argument)

    @property
    def tight(self) -> bool:
        """Whether the slack is known to matter less than the noise."""
        return self.slack != "learn" and self.slack < LOOSE_SLACK

    def to_json(self) -> str:
        """As docs/storage.md describes it."""
        fields = {
            "fix": self.fix,
            "noise": noise_arguments(self.noise),
            "slack": self.slack,
            "without": self.without,
            "had_priors": self.lost_priors or are_given(self.priors),
            **({"priors": priors_to_json(self.priors)} if are_given(self.priors) else {}),
        }
        return json.dumps(fields | self.expert.stored())

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        """The inverse of `to_json`, in any format version."""
        from .._experts import expert_of, stored_demonstrator

        fields = json.loads(text)
        priors = priors_from_json(fields["priors"]) if "priors" in fields else None
        demonstrator = stored_demonstrator(fields)
        return cls(
            fix=fields["fix"],
            noise=expert_of(demonstrator).auto_noise if fields["noise"] == "auto" else Noise(**fields["noise"]),
            slack=fields["slack"],
            priors=priors or NO_PRIORS,
            demonstrator=demonstrator,
            without=tuple(fields.get("without", ())),
            lost_priors=fields["had_priors"] and priors is None,
        )


class Scale(NamedTuple):
    """`fix` as arrays, so that another one compiles nothing."""

    fixed: Bool[Array, " q"]
    value: Scalar

    @classmethod
    def of(cls, weights: tuple[str, ...], fix: dict[str, float] | None) -> "Scale":
        return cls(np.array([name in (fix or {}) for name in weights]), np.float64(sum((fix or {"": 1}).values())))

    def log_ratios(self, counted: Bool[Array, " q"]) -> Float[Array, "q q"]:
        """From the weights' logs to those of their ratios to the fixed one, or to the `counted` ones' mean log."""
        xp = namespace(self.fixed, counted)
        reference = xp.where(self.fixed.any(), self.fixed, counted / xp.maximum(counted.sum(), 1))
        return np.eye(len(reference)) - reference

    def report(self, theta: Float[Array, "... q"]) -> Float[Array, "... q"]:
        """θ in the reported scale. A fixed weight comes out exactly at its value."""
        xp = namespace(theta, self.fixed)
        divisor = xp.where(self.fixed.any(), self.fixed * theta, abs(theta)).sum(-1, keepdims=True)
        return xp.where(self.fixed, 1.0, theta / divisor) * self.value


def check_fix(problem: Problem, fix: object) -> dict[str, float] | None:
    """`fix` as a plain dict of one entry, or None."""
    if fix is None:
        return None
    if not isinstance(fix, Mapping) or len(fix) != 1:
        raise InputError(
            f"fix must be a dict with one entry, such as {{{problem.weights[0]!r}: 1}}, but is {fix!r}. "
            "It only sets the scale in which the weights are reported."
        )
    check_names("fix", fix, problem.weights, "weights")
    ((name, value),) = fix.items()
    if name in problem.signed and real_array(f"fix[{name!r}]", value).shape == () and float(value) < 0:
        return {name: float(value)}
    return {name: positive_number(f"fix[{name!r}]", value)}


def check_without(problem: Problem, without: object, fix: dict[str, float] | None, priors: Priors) -> tuple[str, ...]:
    """The weights to hold at zero, in the problem's order."""
    if isinstance(without, Mapping) or not isinstance(without, Iterable | None):
        raise InputError(f"without must be a weight's name or a list of names, but is {without!r}.")
    names = [without] if isinstance(without, str) else [] if without is None else list(without)
    check_names("without", names, problem.weights, "weights")
    if set(names) == set(problem.weights):
        raise InputError("without names every weight, which leaves no cost. Keep at least one.")
    for name in names:
        if name in (fix or {}):
            raise InputError(f"without holds {name!r} at zero, so it can't set the scale too. Give fix another weight.")
        if priors.weights and name in (*priors.weights, priors.relative_to):
            raise InputError(f"without holds {name!r} at zero, so the priors can't name it. Leave it out of them.")
    return tuple(name for name in problem.weights if name in names)


def check_slack(slack: object) -> Slack:
    """`slack` as a positive number, or "learn"."""
    if not isinstance(slack, str):
        return positive_number("slack", slack)
    if slack != "learn":
        raise InputError(f"slack must be a number above zero or 'learn', but is {slack!r}.")
    return "learn"


def denominator(weights: tuple[str, ...], fix: dict[str, float] | None, theta: Float[Array, "... q"]) -> np.ndarray:
    """The vector a for which θ is reported as θ / (a·θ)."""
    if fix is None:
        return np.where(theta < 0, -1.0, 1.0)
    return np.array([1 / fix[name] if name in fix else 0.0 for name in weights])
