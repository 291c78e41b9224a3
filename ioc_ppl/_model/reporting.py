"""How weights are reported, and the settings that a result remembers."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._control.problem import Problem
from .._errors import InputError, check_names, positive_number, real_array
from .arrays import namespace
from .options import Noise


class Settings(NamedTuple):
    fix: dict[str, float] | None = None
    noise: Noise = Noise()
    slack: float | str = 0.1
    had_priors: bool = False

    def to_json(self) -> str:
        return json.dumps(self._asdict() | {"noise": self.noise._plain()})

    @classmethod
    def from_json(cls, text: str) -> "Settings":
        fields = json.loads(text)
        return cls(**fields | {"noise": Noise(**fields["noise"])})


def check_fix(problem: Problem, fix: Any) -> dict[str, float] | None:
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


def check_slack(slack: Any) -> float | str:
    if isinstance(slack, str):
        if slack != "learn":
            raise InputError(f"slack must be a number above zero or 'learn', but is {slack!r}.")
        return slack
    return positive_number("slack", slack)


def denominator(weights: tuple[str, ...], fix: dict[str, float] | None, theta: Any) -> Any:
    """The vector a for which θ is reported as θ / (a·θ)."""
    if fix is None:
        return namespace(theta).where(theta < 0, -1.0, 1.0)
    return np.array([1 / fix[name] if name in fix else 0.0 for name in weights])


def report(weights: tuple[str, ...], fix: dict[str, float] | None, theta: Any) -> Any:
    """θ (..., q) in the reported scale. A fixed weight comes out exactly at its value."""
    if fix is None:
        return theta / abs(theta).sum(-1, keepdims=True)
    ((name, value),) = fix.items()
    return theta / theta[..., weights.index(name), None] * value
