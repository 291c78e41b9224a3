"""Two non-convex systems from Pontryagin Differentiable Programming (Jin et al., NeurIPS 2020)."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.discretize import discretize
from .._control.problem import Problem
from ._system import System

_GRAVITY = 10.0  # m/s², rounded as in that paper


def pendulum() -> System:
    """A rod, swung up from hanging by a torque at its pivot. The states are recorded."""
    problem = _pendulum()
    return System(problem, np.array([10.0, 1, 0.001]), np.zeros(2), 20, problem.states)


def cart_pole() -> System:
    """A pole, swung up from hanging by pushing its cart. The states are recorded."""
    problem = _cart_pole()
    return System(problem, np.array([1.0, 6, 1, 1, 0.1]), np.zeros(4), 30, problem.states)


@cache
def _pendulum() -> Problem:
    mass = 1.0
    length = 1.0
    friction = 0.1

    def ode(x: Array, u: Array) -> list[Array]:
        torque = u[0] - mass * _GRAVITY * length * jnp.sin(x[0]) - friction * x[1]
        return [x[1], torque / (mass * length**2 / 3)]

    def state_features(x: Array) -> dict[str, Array]:
        return {"angle": (x[0] - jnp.pi) ** 2, "angular_velocity": x[1] ** 2}

    return Problem(
        states=["angle", "angular_velocity"],
        inputs=["torque"],
        dynamics=discretize(ode, method="euler"),
        dt=0.1,
        features=lambda x, u: state_features(x) | {"effort": u[0] ** 2},
        terminal_features=state_features,
    )


@cache
def _cart_pole() -> Problem:
    cart = 0.5
    bob = 0.5
    length = 1.0

    def ode(x: Array, u: Array) -> list[Array]:
        sin = jnp.sin(x[1])
        cos = jnp.cos(x[1])
        centripetal = length * x[3] ** 2
        inertia = cart + bob * sin**2
        cart_force = u[0] + bob * sin * (centripetal + _GRAVITY * cos)
        pole_force = -u[0] * cos - bob * centripetal * sin * cos - (cart + bob) * _GRAVITY * sin
        return [x[2], x[3], cart_force / inertia, pole_force / (length * inertia)]

    def state_features(x: Array) -> dict[str, Array]:
        place = {"position": x[0] ** 2, "angle": (x[1] - jnp.pi) ** 2}
        return place | {"velocity": x[2] ** 2, "angular_velocity": x[3] ** 2}

    return Problem(
        states=["position", "angle", "velocity", "angular_velocity"],
        inputs=["force"],
        dynamics=discretize(ode, method="euler"),
        dt=0.1,
        features=lambda x, u: state_features(x) | {"effort": u[0] ** 2},
        terminal_features=state_features,
    )
