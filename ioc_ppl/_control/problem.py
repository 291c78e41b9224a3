"""The statement of an optimal control problem whose weights are unknown."""

from collections.abc import Mapping, Sequence
from copy import copy, deepcopy
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._display import Described
from .._errors import InputError, Numbers, check_names, check_type, positive_number, quoted, real_array
from .._runtime import HasMemo, memo_of
from .functions import Function, UserFunction
from .labels import distinct_names
from .pace import CHOICE, CHOSEN, DURATION, STEPS, Pace, PacedFunction

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A parameter appears under its own name among the model's sites and the posterior's variables and axes.
_RESERVED = frozenset(
    {"theta", "shares", "inputs", "states", "multipliers", "terminal_multipliers", "start", "slack"}
    | {"noise_cov", "noise_variance", "noise_correlation", "trial_cov", "recordings", "stationarity", "volume"}
    | {"chain", "draw", "weight", "task", "step", "time", "input", "state", "constraint", "channel"}
)


class Functions(NamedTuple):
    """A problem's functions, each as a map to a flat vector."""

    dynamics: UserFunction
    features: UserFunction
    constraints: UserFunction
    terminal_features: UserFunction
    terminal_constraints: UserFunction
    terminal_equalities: UserFunction
    outputs: UserFunction
    terminal_weights: np.ndarray  # the position of each terminal feature's weight

    @property
    def has_norm(self) -> bool:
        """Whether any of them has a norm that `roots` has made differentiable."""
        return any(function.has_norm for function in self if isinstance(function, UserFunction))


class Problem(Described, HasMemo):
    """Minimise Σ_{k<N} θ·features(x_k, u_k), plus the terminal terms at x_N, over u_0 … u_{N-1}.

    The states follow x_{k+1} = dynamics(x_k, u_k), and constraints(x_k, u_k) ≤ 0 for k < N. Any function
    may name further arguments: `k`, `dt`, or a key of `context` or `parameters`. A problem can't be
    changed. Keep it and reuse it: compiled code is kept with it.

    Each function is traced once, here, which settles the value of every global, attribute and array that it reads.
    Changing those later has no effect on this problem or its copies. Put what should vary in `context`.

    This is the paper's eq:optimizationproblem, with terminal terms added.

    Args:
        states, inputs: names, in order.
        dynamics: the next state, in order or as a dict. `discretize` makes one from a differential equation.
        features: a dict of scalars, or a vector.
        dt: the length of a step. A task's context may override it.
        duration: (shortest, longest), if the expert also chooses the duration T. Each of the N steps then lasts
            dt = T/N, so the feature `dt` is the cost of time.
        constraints: values that must not be positive.
        terminal_features: of x alone. One with a running feature's name shares its weight.
        terminal_constraints, terminal_equalities: of x alone; ≤ 0 and = 0 at the last state.
        outputs: of x alone; what a sensor sees, as a dict of scalars.
        context: {name: default} of known values that differ between tasks.
        parameters: {name: NumPyro prior} of unknown constants.
        signed: the weights that may be negative.
        angles: the states and outputs whose recordings may wrap at ±π.

    Attributes:
        states, inputs, outputs, weights, signed, angles: tuples of names.
        dt, duration, context, parameters: as given.

    Raises:
        InputError: a name is repeated or unknown, or a function can't be traced, can't be differentiated twice or
            has the wrong size.
    """

    _pace: Pace | None = None  # only the problem that `paced` makes has one

    def __init__(
        self,
        *,
        states: Sequence[str],
        inputs: Sequence[str],
        dynamics: Function,
        features: Function,
        dt: float = 1.0,
        duration: Sequence[float] | None = None,
        constraints: Function | None = None,
        terminal_features: Function | None = None,
        terminal_constraints: Function | None = None,
        terminal_equalities: Function | None = None,
        outputs: Function | None = None,
        context: Mapping[str, Numbers] | None = None,
        parameters: "Mapping[str, Distribution] | None" = None,
        signed: Sequence[str] = (),
        angles: Sequence[str] = (),
    ) -> None:
        self.states = distinct_names("states", states)
        self.inputs = distinct_names("inputs", inputs)
        if not self.states or not self.inputs:
            raise InputError("states and inputs must each hold at least one name.")
        self.dt = positive_number("dt", dt)
        self.duration = None if duration is None else tuple(Pace.of(duration))
        self._context = _context_defaults({} if context is None else context)
        self._priors = _parameter_priors({} if parameters is None else parameters, self._context)

        x = len(self.states)
        u = len(self.inputs)
        traced = partial(UserFunction, known=blank_known(self), states=self.states, parameters=tuple(self._priors))
        functions = Functions(
            dynamics=traced("dynamics", dynamics, (x, u)),
            features=traced("features", features, (x, u)),
            constraints=traced("constraints", constraints, (x, u)),
            terminal_features=traced("terminal_features", terminal_features, (x,)),
            terminal_constraints=traced("terminal_constraints", terminal_constraints, (x,)),
            terminal_equalities=traced("terminal_equalities", terminal_equalities, (x,)),
            outputs=traced("outputs", outputs, (x,)),
            terminal_weights=np.zeros(0, int),  # known only once the weights are named, below
        )
        if functions.dynamics.size != len(self.states):
            raise InputError(
                f"dynamics must return one value for each of the {len(self.states)} states "
                f"({quoted(self.states)}), but returns {functions.dynamics.size}."
            )

        terminal = _entry_names(functions.terminal_features, "terminal_feature")
        self.weights = tuple(dict.fromkeys(_entry_names(functions.features, "feature") + terminal))
        if not self.weights:
            raise InputError("features must return at least one value, but returns none.")
        terminal_weights = np.array([self.weights.index(name) for name in terminal], dtype=int)
        self._functions = functions._replace(terminal_weights=terminal_weights)
        self.outputs = _entry_names(functions.outputs, "output")
        distinct_names("inputs, states and outputs", signal_names(self))
        distinct_names("features and parameters", self.weights + tuple(self._priors))
        self.signed = distinct_names("signed", signed)
        self.angles = distinct_names("angles", angles)
        check_names("signed", self.signed, self.weights, "weights")
        check_names("angles", self.angles, self.states + self.outputs, "states and outputs")
        if self.duration:
            _check_paced(self)
        for name, default in self._context.items():
            check_bounded(self, name, default)
        self._compiled = {}  # It comes last, since it freezes the problem.

    @property
    def context(self) -> Mapping[str, np.ndarray]:
        """The default of each context key."""
        return MappingProxyType(self._context)

    @property
    def parameters(self) -> "Mapping[str, Distribution]":
        """The prior of each unknown constant."""
        return MappingProxyType(self._priors)

    def __setattr__(self, name: str, value: object) -> None:
        if hasattr(self, "_compiled"):
            raise AttributeError(f"A Problem can't be changed: make a new one with another {name}.")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict[int, object]) -> "Problem":
        return self  # It can't be changed, so it is as good as a copy.

    def _describe(self) -> tuple[str, dict[str, str]]:
        limits = {
            "at each step": self._functions.constraints.size,
            "terminal": self._functions.terminal_constraints.size,
            "terminal equalities": self._functions.terminal_equalities.size,
        }
        lines = {
            "states": self.states,
            "inputs": self.inputs,
            "outputs": self.outputs,
            "weights": self.weights,
            "signed": self.signed,
            "angles": self.angles,
            "constraints": tuple(f"{size} {kind}" for kind, size in limits.items() if size),
            "context": tuple(self._context),
            "parameters": tuple(f"{name} ~ {type(prior).__name__}" for name, prior in self._priors.items()),
        }
        timing = "a duration of {:g} to {:g}".format(*self.duration) if self.duration else f"dt = {self.dt:g}"
        return f"Problem ({timing})", {label: ", ".join(v) for label, v in lines.items() if v}


def functions_of(problem: Problem) -> Functions:
    """The problem's functions. They aren't an attribute, because they are no part of the public interface."""
    return problem._functions


def pace_of(problem: Problem) -> Pace | None:
    """The bounds of its duration, if it is one that `paced` made."""
    return problem._pace


def stated(problem: Problem, kind: str) -> tuple[str, ...]:
    """Its "inputs", "states" or "outputs", as its author stated them."""
    names: tuple[str, ...] = getattr(problem, kind)
    return names[:-1] if problem._pace else names


def paced(problem: Problem) -> Problem:
    """The problem that is solved and fitted in its place: itself, unless its duration is chosen."""
    if problem.duration is None or problem._pace is not None:
        return problem
    memo = memo_of(problem)
    if paced not in memo:
        pace = Pace(*problem.duration)
        *functions, terminal_weights = problem._functions
        wider = copy(problem)
        vars(wider).update(
            states=(*problem.states, CHOSEN),
            inputs=(*problem.inputs, CHOICE),
            outputs=(*problem.outputs, DURATION),
            _pace=pace,
            _functions=Functions._make([*(PacedFunction(function, pace) for function in functions), terminal_weights]),
        )
        memo.setdefault(paced, wider)
    return memo[paced]


def _check_paced(problem: Problem) -> None:
    names = {*signal_names(problem), *problem.context, *problem.parameters}
    if taken := sorted(names & {CHOICE, CHOSEN, DURATION, STEPS, "dt"}):
        raise InputError(f"With duration, the name {taken[0]!r} is taken by the model itself. Rename it.")
    if not any(function.reads("dt") for function in problem._functions[:-1]):
        raise InputError(
            "With duration, each step lasts dt = duration / horizon, but no function uses dt. Make dynamics with "
            "discretize or give it the argument dt, and multiply each running feature by dt."
        )


def check_bounded(problem: Problem, name: str, value: np.ndarray) -> None:
    """Refuse infinity in a value of the context, unless it can only be a bound."""
    if not np.count_nonzero(np.isinf(value)):
        return
    functions = functions_of(problem)
    bounds = functions.constraints, functions.terminal_constraints
    readers = [f.role for f in functions if isinstance(f, UserFunction) and f not in bounds and f.reads(name)]
    if readers or name == "dt" or not any(function.reads(name) for function in bounds):
        use = f" for {' and '.join(readers)}" * bool(readers)
        raise InputError(
            f"context[{name!r}] holds an infinite value, but must be finite{use}. "
            "Only a bound, which constraints alone read, may be infinite."
        )


def blank_known(problem: Problem) -> dict[str, np.ndarray]:
    """Zeros for all that a function may ask for by name."""
    return {
        "k": np.zeros((), int),
        "dt": np.zeros(()),
        **{name: np.zeros(default.shape) for name, default in problem.context.items()},
        **{name: np.zeros(prior.shape()) for name, prior in problem.parameters.items()},
    }


def signal_names(problem: Problem) -> tuple[str, ...]:
    """All that could be recorded: the inputs, the states and the outputs."""
    return problem.inputs + problem.states + problem.outputs


def _entry_names(function: UserFunction, stem: str) -> tuple[str, ...]:
    return distinct_names(function.role, function.names or [f"{stem}_{i}" for i in range(function.size)])


def _context_defaults(context: Mapping[str, object]) -> dict[str, np.ndarray]:
    check_type("context", context, Mapping, "a dict of default values")
    defaults = {
        name: real_array(f"context[{name!r}]", context[name], infinite=True)
        for name in distinct_names("context", context)
    }
    if "k" in defaults:
        raise InputError("context can't have the key 'k': that is the step's number. Rename it.")
    for value in defaults.values():
        value.flags.writeable = False
    return defaults


def _parameter_priors(
    parameters: "Mapping[str, Distribution]", context: Mapping[str, object]
) -> "dict[str, Distribution]":
    check_type("parameters", parameters, Mapping, "a dict of NumPyro priors")
    for name in distinct_names("parameters", parameters):
        from numpyro.distributions import Distribution  # Slow to import, and loaded already if there is one.

        prior = parameters[name]
        check_type(f"parameters[{name!r}]", prior, Distribution, "a NumPyro prior (known values are context)")
        if prior.is_discrete:
            raise InputError(f"parameters[{name!r}] must have a continuous prior, but has a discrete one.")
        if name in context or name in _RESERVED or name in ("k", "dt"):
            owner = "context" if name in context else "the model itself"
            raise InputError(f"The parameter name {name!r} is taken by {owner}. Rename it.")
    return deepcopy(dict(parameters))  # A prior may hold an array that its owner goes on to change.
