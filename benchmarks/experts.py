"""Experts who react, simulated with CasADi and NumPy alone, for benchmarks/feedback.py and perception.py."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any

import casadi
import numpy as np

from .models import BICYCLE, PENDULUM, Model
from .reference import Reference, Transcription

_SILENT = {"print_header": False, "print_iteration": False, "print_status": False, "print_time": False}
_QP = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False, "max_iter": 100}


@cache
def _planner(model: Model, horizon: int) -> casadi.Function:
    """Sequential quadratic programming, which is much quicker than IPOPT from the last plan."""
    parts = Transcription(replace(model, horizon=horizon))
    program = {
        "x": casadi.vertcat(parts.inputs, parts.states),
        "p": casadi.vertcat(parts.theta, parts.x0, parts.constants),
        "f": parts.cost,
        "g": casadi.vertcat(parts.limits, parts.defects),
    }
    options = {"qpsol": "qrqp", "qpsol_options": _QP, "max_iter": 15, "max_iter_ls": 0, "tol_pr": 1e-8, "tol_du": 1e-7}
    return casadi.nlpsol("planner", "sqpmethod", program, options | _SILENT | {"show_eval_warnings": False})


@cache
def _ipopt(model: Model, horizon: int) -> Reference:
    return Reference(replace(model, horizon=horizon), tolerance=1e-9)


@cache
def _step(model: Model) -> casadi.Function:
    """(a guess, x, u, constants) → the next state, for any method of integration."""
    parts = Transcription(replace(model, horizon=1))
    defect = casadi.Function("defect", [parts.states, parts.x0, parts.inputs, parts.constants], [parts.defects])
    return casadi.rootfinder("step", "newton", defect)


@cache
def _slopes(model: Model) -> casadi.Function:
    """(x, u, constants) → the next state's derivatives in x and in u."""
    x, u, c = (casadi.MX.sym("v", size) for size in (len(model.x0), model.inputs, len(model.constants)))
    following = _step(model)(x, x, u, c)
    return casadi.Function("slopes", [x, u, c], [casadi.jacobian(following, x), casadi.jacobian(following, u)])


class _Mind:
    """An extended Kalman filter that gets each step's senses late, and predicts the present from there."""

    def __init__(self, expert: "Expert") -> None:
        self.expert, self.model = expert, expert.model
        self.mean = np.array(self.model.x0, float)
        self.cov = np.diag(np.broadcast_to(expert.start_spread, self.mean.shape) ** 2.0)
        self.sensed: list[np.ndarray] = []  # those that haven't arrived
        self.planned: list[tuple[np.ndarray, np.ndarray]] = []  # the inputs and constants since the step of `mean`

    def _moved(self, x: np.ndarray, u: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return _step(self.model)(x, x, u, constants).full().ravel()

    def estimate(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        expert = self.expert
        picks = np.eye(len(x))[[int(name[1:]) for name in expert.senses]]
        sd = np.array(list(expert.senses.values()))
        self.sensed.append(picks @ x + sd * rng.standard_normal(len(sd)))
        if len(self.planned) > expert.delay:
            u, constants = self.planned.pop(0)
            by_state, by_input = (part.full() for part in _slopes(self.model)(self.mean, u, constants))
            motor = by_input * np.hypot(expert.motor_noise, expert.proportional_noise * u)
            self.mean = self._moved(self.mean, u, constants)
            self.cov = by_state @ self.cov @ by_state.T + motor @ motor.T + np.eye(len(x)) * expert.disturbances**2
        if len(self.sensed) > expert.delay:
            gain = self.cov @ picks.T @ np.linalg.pinv(picks @ self.cov @ picks.T + np.diag(sd**2))
            self.mean = self.mean + gain @ (self.sensed.pop(0) - picks @ self.mean)
            self.cov = self.cov - gain @ picks @ self.cov
        return reduce(lambda state, since: self._moved(state, *since), self.planned, self.mean)


@dataclass
class _Plan:
    inputs: np.ndarray
    states: np.ndarray
    duals: list[np.ndarray]  # of the limits and of the dynamics, with a row for each step

    def shifted(self, horizon: int) -> "_Plan":
        def moved(rows: np.ndarray, count: int) -> np.ndarray:
            return np.vstack([rows[1:], rows[-1:]])[:count]

        return _Plan(
            moved(self.inputs, horizon), moved(self.states, horizon + 1), [moved(d, horizon) for d in self.duals]
        )


def _replan(model: Model, theta: Any, horizon: int, x: np.ndarray, constants: np.ndarray, guess: _Plan | None) -> _Plan:
    def plan_of(inputs: np.ndarray, states: np.ndarray, duals: Any) -> _Plan:
        parts = np.split(duals.full().ravel(), [-horizon * len(x)])
        return _Plan(inputs.reshape(horizon, -1), states, [part.reshape(horizon, -1) for part in parts])

    if guess:
        planner, duals = _planner(model, horizon), np.concatenate([part.ravel() for part in guess.duals])
        lower = np.where(np.arange(len(duals)) < guess.duals[0].size, -np.inf, 0.0)
        start = np.concatenate([guess.inputs.ravel(), guess.states[1:].ravel()])
        found = planner(x0=start, lam_g0=duals, p=np.concatenate([theta, x, constants]), lbg=lower, ubg=0.0)
        if planner.stats()["success"]:
            inputs, states = np.split(found["x"].full().ravel(), [guess.inputs.size])
            return plan_of(inputs, np.vstack([x, states.reshape(horizon, -1)]), found["lam_g"])
    optimum = _ipopt(model, horizon).solve(theta, x, constants=constants, guess=guess)
    assert optimum.converged
    return plan_of(optimum.inputs, optimum.states, optimum.duals)


@dataclass(frozen=True, eq=False)
class Expert:
    """A model under feedback, and how it is recorded.

    Attributes:
        recorded: {signal: the sd of its recording}.
        constants: the model's constants at each step, which the expert doesn't foresee. None keeps the model's own.
        senses: {state: the sd of its sense}. With none, the expert knows the state.
    """

    model: Model
    steps: int
    trials: int
    lookahead: int | None
    motor_noise: Any
    recorded: dict[str, float]
    start_spread: Any = 0.0
    proportional_noise: Any = 0.0
    weight_spread: float = 0.0
    motor_correlation: float = 0.0
    disturbances: Any = 0.0
    senses: dict[str, float] = field(default_factory=dict)
    delay: int = 0
    constants: Callable[[int], Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)  # further arguments of its `Feedback`

    def context(self) -> np.ndarray:
        return np.array([self.constants(k) if self.constants else self.model.constants for k in range(self.steps + 1)])

    def trial(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The true inputs and states."""
        model, inputs, error, mind = self.model, [], 0.0, _Mind(self)
        theta = model.theta * np.exp(self.weight_spread * rng.spawn(1)[0].standard_normal(len(model.theta)))
        # From a start of its own, IPOPT can end at a poor minimum, with the bicycle's wheel turned past a right angle.
        plan = _replan(model, theta, self.lookahead or self.steps, model.x0, self.context()[0], None)
        states = [model.x0 + self.start_spread * rng.standard_normal(len(model.x0))]
        for k, constants in enumerate(self.context()[:-1]):
            horizon = self.lookahead or self.steps - k
            believed = mind.estimate(states[-1], rng) if self.senses else states[-1]
            plan = _replan(model, theta, horizon, believed, constants, plan.shifted(horizon) if k else plan)
            mind.planned.append((plan.inputs[0], constants))
            sd = np.hypot(self.motor_noise, self.proportional_noise * plan.inputs[0])
            kept = self.motor_correlation * (k > 0)
            error = kept * error + np.sqrt(1 - kept**2) * sd * rng.standard_normal(model.inputs)
            inputs.append(plan.inputs[0] + error)
            states.append(_step(model)(plan.states[1], states[-1], inputs[-1], constants).full().ravel())
            if np.any(self.disturbances):
                states[-1] += self.disturbances * rng.standard_normal(len(model.x0))
        return np.array(inputs), np.array(states)

    def recordings(self, seed: int) -> dict[str, Any]:
        """The arguments of `Demonstrations`."""
        rng, found = np.random.default_rng(seed), {}
        true = map(np.array, zip(*(self.trial(rng) for _ in range(self.trials)), strict=True))
        for kind, letter, values in zip(("inputs", "states"), "ux", true, strict=True):
            sd = np.array([self.recorded.get(f"{letter}{index}", np.nan) for index in range(values.shape[2])])
            found[kind] = values + sd * rng.standard_normal(values.shape)
        return found | {"x0": self.model.x0, "context": {"c": self.context()} if self.constants else None}


SPRING = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], -0.2 * x[0] - 0.1 * x[1] + u[0]],
    method="rk4",
    dt=0.2,
    features=lambda math, x, u, c: [(x[0] - 2) ** 2, x[1] ** 2, u[0] ** 2],
    constraints=lambda math, x, u, c: [u[0] - 1, -u[0] - 1],
    theta=[1, 0.3, 0.7],
    x0=[0.0, 0],
    horizon=24,
)
CHASING_BICYCLE = replace(
    BICYCLE,
    features=lambda math, x, u, c: [(x[0] - c[0]) ** 2, (x[1] - c[1]) ** 2, x[2] ** 2, x[3] ** 2, u[0] ** 2, u[1] ** 2],
    constants=[3.0, 3.0],
)
SWING_UP = replace(PENDULUM, constraints=lambda math, x, u, c: [u[0] - 12, -u[0] - 12], theta=[10, 1, 0.05])


def _arm(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    a, b, d, sin, cos = 0.169, 0.0528, 0.045, math.sin(x[1]), math.cos(x[1])
    first = u[0] + b * sin * x[3] * (2 * x[2] + x[3]) - 0.05 * x[2] - 0.025 * x[3]
    second = u[1] - b * sin * x[2] ** 2 - 0.025 * x[2] - 0.05 * x[3]
    own, shared = a + 2 * b * cos, d + b * cos
    determinant = own * d - shared**2
    return [x[2], x[3], (d * first - shared * second) / determinant, (own * second - shared * first) / determinant]


def _arm_end(math: Any, x: Any, c: Any) -> list[Any]:
    upper, fore = ([size * math.cos(q), size * math.sin(q)] for size, q in ((0.3, x[0]), (0.33, x[0] + x[1])))
    miss = (upper[0] + fore[0] - 0.05) ** 2 + (upper[1] + fore[1] - 0.5) ** 2
    return [
        miss,
        0 * miss,
        sum((near * x[2] + far * (x[2] + x[3])) ** 2 for near, far in zip(upper, fore, strict=True)),
    ]


TWO_LINK_ARM = Model(
    inputs=2,
    dynamics=_arm,
    method="euler",
    dt=0.01,
    features=lambda math, x, u, c: [0 * u[0], u @ u],
    terminal_features=_arm_end,
    theta=[1, 5e-5, 0.01],
    x0=[np.pi / 4, np.pi / 2, 0, 0],
    horizon=50,
)

PROTOTYPE = Expert(SPRING, 24, 10, 8, motor_noise=0.2, recorded={"x0": 0.02}, start_spread=1.0)
_RIDER = Expert(
    CHASING_BICYCLE,
    steps=15,
    trials=10,
    lookahead=8,
    motor_noise=np.array([0.05, 0.02]),
    recorded={"u0": 0.02, "u1": 0.01} | dict.fromkeys(["x0", "x1", "x2", "x3"], 0.002),
    start_spread=np.array([0.3, 0.3, 0.2, 0.05]),
    options={"preview": False},
)
_SWINGER = Expert(SWING_UP, 20, 10, 10, motor_noise=1.0, recorded={"u0": 0.3, "x0": 0.01}, start_spread=0.3)
_ALONE = {"trials": 1, "start_spread": 0.0}
RECEDING = {
    ("spring-damper", "ten trials"): PROTOTYPE,
    ("spring-damper", "one long trial"): replace(PROTOTYPE, steps=100, **_ALONE),
    ("bicycle", "ten trials"): _RIDER,
    ("bicycle", "one long trial"): replace(
        _RIDER, steps=60, constants=lambda k: [3 + 0.15 * k, 3 * np.cos(0.06 * k)], **_ALONE
    ),
    ("swing-up", "ten trials"): _SWINGER,
    ("swing-up", "one long trial"): replace(_SWINGER, steps=120, **_ALONE),
}


_ALIKE = {"start_spread": False, "weight_spread": False}
ARM = Expert(
    TWO_LINK_ARM,
    steps=50,
    trials=30,
    lookahead=None,
    motor_noise=0.0,
    proportional_noise=1.0,
    recorded={f"x{i}": 0.0 for i in range(4)},
    senses={"x2": 0.1, "x3": 0.1},
    options={"motor_noise": False, "proportional_noise": True, "senses": ["x2", "x3"], "sensory_noise": True} | _ALIKE,
)
TRACKER = Expert(
    Model(
        inputs=1,
        dynamics=lambda math, x, u, c: [x[0], x[1] + u[0]],
        features=lambda math, x, u, c: [(x[0] - x[1]) ** 2, u[0] ** 2],
        constraints=lambda math, x, u, c: [u[0] - 0.7, -u[0] - 0.7],
        theta=[1, 3],
        x0=[0.0, 0],
        horizon=100,
    ),
    steps=100,
    trials=10,
    lookahead=10,
    motor_noise=0.2,
    disturbances=np.array([1.0, 0]),
    recorded={"x0": 0.05, "x1": 0.05},
    senses={"x0": 3.0, "x1": 0.0},
    delay=3,
    options={"disturbances": ["x0"], "sensory_noise": ["x0"], "delay": 3} | _ALIKE,
)
