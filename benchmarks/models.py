"""Control problems written once, for both CasADi and ioc-ppl.

A model's functions take a namespace `math`, the vectors x and u (terminal ones take no u), and a vector
c of constants. They may index, slice, reshape and use `@`, and they return a list or a vector.

The built-in systems are written out afresh here, so that comparing with them tests `ioc_ppl.systems` too.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

Function = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Model:
    """A problem with one task.

    Attributes:
        inputs: their number.
        dynamics: dx/dt for `method`, or the next state if `method` is None.
        terminal_features: they share the first weights.
        duration: its bounds, if it is chosen. The running features are then multiplied by dt.
        constants: the default of c. In `problem` it is the context key "c".
    """

    inputs: int
    dynamics: Function
    features: Function
    theta: Any
    x0: Any
    horizon: int
    method: str | None = None
    dt: float = 1.0
    duration: tuple[float, float] | None = None
    constraints: Function | None = None
    terminal_features: Function | None = None
    terminal_constraints: Function | None = None
    terminal_equalities: Function | None = None
    constants: Any = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def problem(self) -> Any:
        """The model as an `ioc_ppl.Problem`, with states x0, x1, …, inputs u0, … and weights w0, …."""
        import jax.numpy as jnp  # Here, so that a baseline's process doesn't pay for it.

        import ioc_ppl as ioc

        def running(function: Function | None) -> Any:
            return function and (lambda x, u, c=None: function(jnp, x, u, c))

        def terminal(function: Function | None) -> Any:
            return function and (lambda x, c=None: function(jnp, x, c))

        def named(function: Function | None) -> Any:
            return function and (lambda *given: {f"w{i}": value for i, value in enumerate(function(*given))})

        def timed(x: Any, u: Any, dt: Any, c: Any = None) -> Any:
            return {name: rate * dt for name, rate in rates(x, u, c).items()}

        dynamics, rates = running(self.dynamics), running(named(self.features))
        return ioc.Problem(
            states=[f"x{i}" for i in range(len(self.x0))],
            inputs=[f"u{i}" for i in range(self.inputs)],
            dynamics=ioc.discretize(dynamics, method=self.method) if self.method else dynamics,
            dt=self.dt,
            duration=self.duration,
            features=timed if self.duration else rates,
            constraints=running(self.constraints),
            terminal_features=terminal(named(self.terminal_features)),
            terminal_constraints=terminal(self.terminal_constraints),
            terminal_equalities=terminal(self.terminal_equalities),
            context={"c": self.constants} if len(self.constants) else None,
        )


def _regulator(goal: list[float]) -> dict[str, Any]:
    """Features: each state's squared distance from `goal`, also at the end, then the squared input."""

    def distances(math: Any, x: Any, c: Any) -> list[Any]:
        return [(x[i] - place) ** 2 for i, place in enumerate(goal)]

    return {"features": lambda math, x, u, c: [*distances(math, x, c), u[0] ** 2], "terminal_features": distances}


def _bicycle(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    return [u[0] * math.cos(x[2]), u[0] * math.sin(x[2]), u[0] * math.tan(x[3]) / 0.115, u[1]]


def _glucose(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    exchange = 0.05 * x[0] - 0.07 * x[1]
    return [0.0135 * (130 - x[0]) - x[2] * x[0] - exchange, exchange, -0.04 * x[2] + 2e-5 * (u[0] - 10)]


def _cart_pole(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    sin, cos = math.sin(x[1]), math.cos(x[1])
    mass = 0.5 + 0.5 * sin**2
    push = u[0] + 0.5 * sin * (x[3] ** 2 + 10 * cos)
    return [x[2], x[3], push / mass, (-u[0] * cos - 0.5 * x[3] ** 2 * sin * cos - 10 * sin) / mass]


def _quadrotor(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    """Position, velocity, Euler angles and body rates; driven by thrust beyond hovering, and three torques."""
    (sin_roll, sin_pitch, sin_yaw), (cos_roll, cos_pitch, cos_yaw) = math.sin(x[6:9]), math.cos(x[6:9])
    thrust, swing = 9.81 + u[0], x[10] * sin_roll + x[11] * cos_roll
    acceleration = [
        thrust * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
        thrust * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
        thrust * cos_roll * cos_pitch - 9.81,
    ]
    turning = [x[9] + swing * sin_pitch / cos_pitch, x[10] * cos_roll - x[11] * sin_roll, swing / cos_pitch]
    spin = [u[1] - 0.8 * x[10] * x[11], u[2] + 0.8 * x[9] * x[11], u[3]]
    return [x[3], x[4], x[5], *acceleration, *turning, *spin]


def _quadrotor_features(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    groups = x[0:2], x[2:3], x[3:6], x[6:8], x[8:9], x[9:12], u[0:1], u[1:2], u[2:3], u[3:4]
    return [(group**2).sum() for group in groups]


def _walk(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    """Rates for each step, whose length is the constant."""
    sin, cos = math.sin(x[2]), math.cos(x[2])
    return [c[0] * rate for rate in (x[3] * cos - x[4] * sin, x[3] * sin + x[4] * cos, x[5], *u)]


def _walk_features(math: Any, x: Any, u: Any, c: Any) -> list[Any]:
    away = (x[0] * math.cos(x[2]) + x[1] * math.sin(x[2])) / math.sqrt(x[0] ** 2 + x[1] ** 2 + 0.05)
    return [c[0] * rate for rate in (*u**2, 1 + away)]


WALK = Model(
    inputs=3,
    dynamics=_walk,
    method="rk4",
    features=_walk_features,
    terminal_equalities=lambda math, x, c: [*x[:2], *x[3:]],
    theta=[1.0, 1, 0.4, 0.1],
    x0=[-3.0, 1.5, 1, 0, 0, 0],
    horizon=20,
    constants=[0.25],
)
SPRING_DAMPER = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], -0.2 * x[0] - 0.1 * x[1] + u[0]],
    method="backward_euler",
    dt=0.1,
    features=lambda math, x, u, c: [(x[0] - 3) ** 2, x[1] ** 2, u[0] ** 2],
    constraints=lambda math, x, u, c: [u[0] - 0.7],
    theta=[10.0, 5, 7],
    x0=[1, 0.1],
    horizon=10,
)
BICYCLE = Model(
    inputs=2,
    dynamics=_bicycle,
    method="backward_euler",
    dt=0.1,
    features=lambda math, x, u, c: [(x[0] - 3) ** 2, (x[1] - 3) ** 2, x[2] ** 2, x[3] ** 2, u[0] ** 2, u[1] ** 2],
    constraints=lambda math, x, u, c: [u[0] - 2.2],
    theta=[10.0, 10, 3, 3, 8, 5],
    x0=[0.0, 0, 0, 0],
    horizon=10,
)
GLUCOSE = Model(
    inputs=1,
    dynamics=_glucose,
    method="backward_euler",
    features=lambda math, x, u, c: [(x[0] - 130) ** 2, (x[1] - 130 * 0.05 / 0.07) ** 2, u[0] ** 2],
    constraints=lambda math, x, u, c: [-u[0]],
    theta=[1, 0.1, 10],
    x0=[460, 130 * 0.05 / 0.07, 0],
    horizon=20,
)
PENDULUM = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], 3 * (u[0] - 10 * math.sin(x[0]) - 0.1 * x[1])],
    method="euler",
    dt=0.1,
    theta=[10, 1, 0.001],
    x0=[0.0, 0],
    horizon=20,
    **_regulator([np.pi, 0]),
)
CART_POLE = Model(
    inputs=1,
    dynamics=_cart_pole,
    method="euler",
    dt=0.1,
    theta=[1, 6, 1, 1, 0.1],
    x0=[0.0, 0, 0, 0],
    horizon=30,
    **_regulator([0, np.pi, 0, 0]),
)
CONSTRAINED_CART_POLE = replace(
    CART_POLE,
    constraints=lambda math, x, u, c: [u[0] - 5, -u[0] - 5, x[0] - 0.8, -x[0] - 0.8],
    theta=[0.1, 1, 0.1, 0.1, 0.1],
    horizon=35,
)
REACH = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], x[2], u[0]],
    method="rk4",
    dt=0.01,
    features=lambda math, x, u, c: [(x[0] - 10) ** 2, x[1] ** 2, x[2] ** 2, u[0] ** 2],
    theta=[1, 5.53e-3, 1.62e-5, 1.22e-7],
    x0=[0.0, 0, 0],
    horizon=44,
)
QUADROTOR = Model(
    inputs=4,
    dynamics=_quadrotor,
    method="euler",
    dt=0.05,
    features=_quadrotor_features,
    constraints=lambda math, x, u, c: [u[0] - 3, -u[0] - 3],
    theta=[10, 15, 1, 4, 3, 0.5, 0.6, 0.3, 0.4, 0.8],
    x0=[1.5, -1, -1.5, 0, 0.5, 0, 0.1, -0.1, 0.8, 0, 0, 0],
    horizon=50,
)
CRUISE = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], u[0]],
    method="rk4",
    dt=0.1,
    features=lambda math, x, u, c: [x[0] ** 2, x[1] ** 2, u[0] ** 2],
    constraints=lambda math, x, u, c: [x[1] - 2],
    theta=[1, 0.5, 1],
    x0=[-12.0, 0],
    horizon=100,
)
CAR = Model(
    inputs=2,
    dynamics=lambda math, x, u, c: [x[3] * math.cos(x[2]), x[3] * math.sin(x[2]), x[3] * u[1], u[0] - x[3] ** 2 / 20],
    method="rk4",
    dt=0.1,
    features=lambda math, x, u, c: [*x[:3] ** 2, *u**2],
    constraints=lambda math, x, u, c: [x[3] - 2, u[0] - 1.5, -u[0] - 1.5],
    theta=[1, 1, 1, 1, 3],
    x0=[-12.0, 1, 0, 0.5],
    horizon=100,
)
WALL = replace(CRUISE, constraints=lambda math, x, u, c: [x[0] + 1], theta=[1, 0.1, 1], x0=[-4.0, 0])

ARCS = {"speed limit": CRUISE, "car with a speed limit": CAR, "position limit": WALL}
"""Models whose limit on a state is active for much of the horizon. The goal is at zero."""


def stretched(model: Model, horizon: int, *, finer: bool) -> tuple[np.ndarray, float]:
    """x0 and dt for another horizon: the same motion in `finer` steps, or else one from a more distant start."""
    factor, x0 = horizon / model.horizon, np.array(model.x0)
    x0[0] *= 1 if finer else factor
    return x0, model.dt / factor if finer else model.dt


BUILT_IN = {
    "spring_damper": SPRING_DAMPER,
    "bicycle": BICYCLE,
    "glucose": GLUCOSE,
    "pendulum": PENDULUM,
    "cart_pole": CART_POLE,
    "reach": REACH,
    "walk": WALK,
}
"""By the name of their function in `ioc_ppl.systems`."""
