"""`Feedback`: what users say about an expert who reacts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from ioc_ppl._errors import InputError, quoted, real_array, whole_number

Source: TypeAlias = bool | Sequence[str] | Mapping[str, float | None]
"""A source of scatter: none, all to be estimated, the named ones to be estimated, or known standard deviations.

Among those, None is to be estimated.
"""

Part = TypeVar("Part")


class Sources(NamedTuple, Generic[Part]):
    """Something for each source of scatter. Its fields are named as the arguments of `Feedback` are."""

    motor_noise: Part
    proportional_noise: Part
    disturbances: Part
    start_spread: Part
    weight_spread: Part
    sensory_noise: Part


KINDS = Sources("input", "input", "state", "state", "weight", "sense")
"""What each source has an entry for."""


@dataclass(frozen=True, kw_only=True)
class Feedback:
    """An expert who solves the problem again at each step, from where it believes it is, and applies the first input.

        x_0 ~ N(x0, start_spread²)       u_k = π_k(x̂_k) + ε_k       x_{k+1} = dynamics(x_k, u_k) + w_k

    ε has the variance motor_noise² + (proportional_noise·π_k)², and w has disturbances². Each trial's weights are
    θ·exp(δ), with δ ~ N(0, weight_spread²). A noisy input isn't clipped to the limits. A limit on the states that
    can't be met is broken as little as possible.

    By default x̂ is x. Given `senses`, `sensory_noise` or a `delay`, it is an extended Kalman filter's estimate, from
    the senses up to step k − delay and the planned inputs. That filter knows the dynamics and all the noises' sizes.

    The levels hold for a step of `Problem.dt`, and are rates: in a step r times as long, the variances of the motor and
    the sensory noise are divided by r, and those of the disturbances are multiplied by it.

    Attributes:
        lookahead: None to plan to the task's end. A number to plan that many steps, with the terminal terms at their
            end. Several numbers to let the data choose among them.
        preview: whether it knows how the context will go on. If not, it plans as if the present value stayed.
        motor_noise, proportional_noise, disturbances, start_spread: False for none, True to estimate a standard
            deviation for each input or state, a list of names to estimate those, or a dict {name: sd} of known ones,
            in which None is estimated.
            A `start_spread` of None is none in `simulate`, and is estimated in a fit whose tasks have repeats.
        weight_spread: the same, for each weight. None is none in `simulate`, and is estimated in a fit of five trials
            or more. A `Population` needs four more trials than members.
        motor_correlation: the AR(1) coefficient of ε: False for none, True to estimate it, or a known number.
        senses: the states and outputs that it can sense, or None for all states.
        sensory_noise: a source of scatter like those above, for each sense. A sense that it doesn't name is exact.
        delay: the steps that its senses take to reach it. Several numbers let the data choose among them.
        per_step: whether the levels are for a step of any length, and not rates.

    Raises:
        InputError: an argument is of none of these forms.
    """

    lookahead: int | Sequence[int] | None = None
    preview: bool = True
    motor_noise: Source = True
    proportional_noise: Source = False
    disturbances: Source = False
    start_spread: Source | None = None
    weight_spread: Source | None = None
    motor_correlation: bool | float = False
    senses: Sequence[str] | None = None
    sensory_noise: Source = False
    delay: int | Sequence[int] = 0
    per_step: bool = field(default=False, compare=False)

    def __post_init__(self) -> None:
        for name in "preview", "per_step":
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, but is {getattr(self, name)!r}.")
        plain: dict[str, object] = {
            "lookahead": None if self.lookahead is None else _steps("lookahead", self.lookahead, 1),
            "preview": bool(self.preview),
            "per_step": bool(self.per_step),
            "motor_correlation": _correlation(self.motor_correlation),
            "senses": None if self.senses is None else _senses(self.senses),
            "delay": _steps("delay", self.delay, 0),
        }
        for name in Sources._fields:
            if name not in ("start_spread", "weight_spread") or getattr(self, name) is not None:
                plain[name] = _source(name, getattr(self, name))
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        return hash((self.lookahead, self.preview))


def _steps(argument: str, value: object, least: int) -> int | tuple[int, ...]:
    several = isinstance(value, Iterable) and not isinstance(value, str) and bool(getattr(value, "ndim", 1))
    candidates = cast(Iterable[int], value) if several else [value]
    steps = sorted({whole_number(f"{argument}, in steps of dt,", each, least) for each in candidates})
    if not steps:
        raise InputError(f"{argument} is empty. Give a number of steps, or several to choose among.")
    return tuple(steps) if len(steps) > 1 else steps[0]


def _senses(value: object) -> tuple[str, ...]:
    listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    names = tuple(cast(Iterable[object], value)) if listed else (value,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"senses must be None or a list of the names of states and outputs, but is {value!r}.")
    if twice := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(f"senses names {quoted(twice)} twice.")
    return tuple(map(str, names))


def _source(argument: str, value: object) -> Source:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if hasattr(value, "items"):
        known = {name: real_array(f"{argument}[{name!r}]", sd) for name, sd in value.items() if sd is not None}
        for name, sd in known.items():
            if sd.ndim or sd < 0:
                raise InputError(f"{argument}[{name!r}] must be one number of at least zero, but is {sd}.")
        return {name: float(known[name]) if name in known else None for name, _ in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        names = tuple(value)
        if all(isinstance(name, str) for name in names):
            return tuple(map(str, names))
    raise InputError(
        f"{argument} must be True, False, a list of names to estimate, or a dict such as {{name: 0.1}} of known "
        f"standard deviations, but is {value!r}."
    )


def _correlation(value: object) -> bool | float:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    number = np.asarray(value)
    if number.dtype.kind not in "fiu" or number.ndim or not -1 < number < 1:
        raise InputError(f"motor_correlation must be True, False or one number between -1 and 1, but is {value!r}.")
    return float(number)
