"""The three systems of Rickenbach, Scampicchio and Zeilinger (L4DC 2024)."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.discretize import discretize
from .._control.problem import Problem
from ._system import System

# The paper's constants.
_STIFFNESS, _DAMPING, _MOST_FORCE = 0.2, 0.1, 0.7  # of the spring-damper, whose mass is 1
_WHEELBASE, _TOP_SPEED = 0.115, 2.2
_GOAL = 3  # of the mass, and of both of the bicycle's coordinates

# Illustrative stand-ins of a plausible size: the paper doesn't print its patient's constants.
_P1, _P2, _P3, _K21, _K12, _BASAL_GLUCOSE, _BASAL_INSULIN = 0.0135, 0.04, 2e-5, 0.05, 0.07, 130.0, 10.0
_BASAL_TISSUE = _BASAL_GLUCOSE * _K21 / _K12
_MEAL = 330  # how far above its basal level the plasma glucose starts


def spring_damper() -> System:
    """A mass on a damped spring, pushed towards 3 with a force of at most 0.7. The force is recorded."""
    return System(_spring_damper(), np.array([10.0, 5, 7]), np.array([1.0, 0.1]), 10, ("force",))


def bicycle() -> System:
    """A kinematic bicycle, ridden towards (3, 3) at 2.2 or less. Only the steering rate is noisy."""
    return System(_bicycle(), np.array([10.0, 10, 3, 3, 8, 5]), np.zeros(4), 10, ("steering_rate",), ("speed",))


def glucose() -> System:
    """Insulin dosing after a meal, with illustrative constants. The noisy dose is clipped at zero."""
    x0 = np.array([_BASAL_GLUCOSE + _MEAL, _BASAL_TISSUE, 0.0])
    return System(_glucose(), np.array([1.0, 0.1, 10]), x0, 20, ("insulin",), _clipped=True)


@cache
def _spring_damper() -> Problem:
    def ode(x: Array, u: Array) -> list[Array]:
        return [x[1], u[0] - _STIFFNESS * x[0] - _DAMPING * x[1]]

    return Problem(
        states=["position", "velocity"],
        inputs=["force"],
        dynamics=discretize(ode, method="backward_euler"),
        dt=0.1,
        features=lambda x, u: {"distance": (x[0] - _GOAL) ** 2, "speed": x[1] ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u: u - _MOST_FORCE,
    )


@cache
def _bicycle() -> Problem:
    def ode(x: Array, u: Array) -> list[Array]:
        return [u[0] * jnp.cos(x[2]), u[0] * jnp.sin(x[2]), u[0] * jnp.tan(x[3]) / _WHEELBASE, u[1]]

    def features(x: Array, u: Array) -> dict[str, Array]:
        goal = {"x_distance": (x[0] - _GOAL) ** 2, "y_distance": (x[1] - _GOAL) ** 2}
        return goal | {"heading": x[2] ** 2, "steering": x[3] ** 2, "speed": u[0] ** 2, "steering_rate": u[1] ** 2}

    return Problem(
        states=["x", "y", "heading", "steering"],
        inputs=["speed", "steering_rate"],
        dynamics=discretize(ode, method="backward_euler"),
        dt=0.1,
        features=features,
        constraints=lambda x, u: u[0] - _TOP_SPEED,
    )


@cache
def _glucose() -> Problem:
    def ode(x: Array, u: Array) -> list[Array]:
        return [
            _K12 * x[1] + _P1 * _BASAL_GLUCOSE - (_P1 + _K21 + x[2]) * x[0],
            _K21 * x[0] - _K12 * x[1],
            _P3 * (u[0] - _BASAL_INSULIN) - _P2 * x[2],
        ]

    def features(x: Array, u: Array) -> dict[str, Array]:
        return {"plasma": (x[0] - _BASAL_GLUCOSE) ** 2, "tissue": (x[1] - _BASAL_TISSUE) ** 2, "dose": u[0] ** 2}

    return Problem(
        states=["plasma_glucose", "tissue_glucose", "insulin_action"],
        inputs=["insulin"],
        dynamics=discretize(ode, method="backward_euler"),
        features=features,
        constraints=lambda x, u: -u,
    )
