"""Families of randomly drawn problems. Draws differ only in constants, so one compilation serves a family."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .models import Model


class Draw(NamedTuple):
    theta: np.ndarray
    x0: np.ndarray
    constants: np.ndarray


class Family(NamedTuple):
    model: Model
    draw: Callable[[np.random.Generator], Draw]


def _family(draw: Callable[[np.random.Generator], Draw], **parts: Any) -> Family:
    return Family(Model(**draw(np.random.default_rng(0))._asdict(), **parts), draw)


def _weights(rng: np.random.Generator, count: int) -> np.ndarray:
    return 10 ** rng.uniform(-1.5, 1.5, count)


def _linear(x: Any, u: Any, c: Any) -> Any:
    """A x + B u, with A and then B at the head of c."""
    n, m = len(x), len(u)
    return c[: n * n].reshape(n, n) @ x + c[n * n : n * (n + m)].reshape(n, m) @ u


def _unstable(rng: np.random.Generator) -> Draw:
    transition = rng.standard_normal((3, 3))
    transition *= rng.uniform(1.05, 1.6) / np.abs(np.linalg.eigvals(transition)).max()
    constants = np.concatenate([transition.ravel(), rng.standard_normal(6), rng.uniform(0.4, 1.5, 1)])
    return Draw(_weights(rng, 5), 0.7 * rng.standard_normal(3), constants)


UNSTABLE = _family(
    _unstable,
    inputs=2,
    horizon=80,
    dynamics=lambda math, x, u, c: _linear(x, u, c),
    features=lambda math, x, u, c: [*x**2, *u**2],
    constraints=lambda math, x, u, c: [u[0] - c[-1], -u[0] - c[-1], u[1] - c[-1], -u[1] - c[-1]],
)
"""Linear, with bounded inputs. Without feedback its states grow by up to 1e16. A few draws can't be stabilised."""


def _curved(rng: np.random.Generator) -> Draw:
    x0 = rng.uniform(-1, 1, 3)
    limits = np.array([rng.uniform(0.5, 3), x0 @ x0 + rng.uniform(0.7, 2)])
    goal = 1.5 * rng.standard_normal(2)
    return Draw(_weights(rng, 6), x0, np.hstack([0.6 * rng.standard_normal(9), rng.standard_normal(6), goal, limits]))


CURVED = _family(
    _curved,
    inputs=2,
    horizon=20,
    dt=0.15,
    method="euler",
    dynamics=lambda math, x, u, c: _linear(math.tanh(x), u, c) + 0.5 * math.sin(x[::-1]) * math.cos(x),
    features=lambda math, x, u, c: [
        math.sqrt(0.1 + (x[0] - c[-4]) ** 2),
        (x[1] - c[-3]) ** 4,
        math.log(1 + x[2] ** 2),
        0.3 * x[2],
        math.exp(u[0]) + math.exp(-u[0]),
        u[1] ** 2,
    ],
    constraints=lambda math, x, u, c: [u @ u - c[-2], x @ x - c[-1], u[0] * x[1] - 0.5],
)
"""Nonlinear dynamics, non-quadratic and linear features, and curved limits on inputs, states and both."""


def _obstacle(rng: np.random.Generator) -> Draw:
    obstacle, goal = [rng.uniform(1.4, 2.4), rng.uniform(-0.4, 0.4), rng.uniform(0.3, 0.8)], rng.uniform(-1, 1, 2)
    return Draw(_weights(rng, 4), rng.uniform(-0.4, 0.4, 3), np.hstack([obstacle, goal + [4.5, 0]]))


OBSTACLE = _family(
    _obstacle,
    inputs=2,
    horizon=20,
    dt=0.2,
    method="euler",
    dynamics=lambda math, x, u, c: [u[0] * math.cos(x[2]), u[0] * math.sin(x[2]), u[1]],
    features=lambda math, x, u, c: [(x[0] - c[3]) ** 2 + (x[1] - c[4]) ** 2, x[2] ** 2, *u**2],
    constraints=lambda math, x, u, c: [c[2] ** 2 - (x[0] - c[0]) ** 2 - (x[1] - c[1]) ** 2, u[0] - 2, -u[0] - 2],
    terminal_constraints=lambda math, x, c: [x[2] ** 2 - 0.04],
    terminal_equalities=lambda math, x, c: x[:2] - c[3:],
)
"""A unicycle that must pass a disc and end on its goal. At rest it can't be steered sideways."""


def _swing(rng: np.random.Generator) -> Draw:
    return Draw(_weights(rng, 3), rng.uniform(-2, 2, 2), np.array([rng.uniform(2, 15), rng.uniform(0, 0.5)]))


SWING = _family(
    _swing,
    inputs=1,
    horizon=40,
    dt=0.1,
    method="rk4",
    dynamics=lambda math, x, u, c: [x[1], u[0] * (1.5 + math.cos(x[0])) - c[0] * math.sin(x[0]) - c[1] * x[1]],
    features=lambda math, x, u, c: [10 + 10 * math.cos(x[0]), 0.1 * x[1] ** 2, u[0] ** 2],
    terminal_features=lambda math, x, c: [100 + 100 * math.cos(x[0])],
)
"""A pendulum with a periodic cost and no constraints: many minima and saddles."""


def _bang_bang(rng: np.random.Generator) -> Draw:
    constants = np.hstack([0.4 * rng.standard_normal(4), rng.standard_normal(4), rng.uniform(0.8, 3)])
    return Draw(_weights(rng, 4), rng.uniform(-0.5, 0.5, 2), constants)


BANG_BANG = _family(
    _bang_bang,
    inputs=2,
    horizon=20,
    dt=0.1,
    method="euler",
    dynamics=lambda math, x, u, c: _linear(x, u, c),
    features=lambda math, x, u, c: [x[0], -x[1], *u],
    constraints=lambda math, x, u, c: [*(u - 1), *(-u - 1), x[1] - c[-1]],
    terminal_constraints=lambda math, x, c: [-x[0] - c[-1]],
)
"""A linear program."""


def _fuel(rng: np.random.Generator) -> Draw:
    return Draw(_weights(rng, 3) * [1, rng.integers(2), 1], rng.standard_normal(2), rng.uniform(0, 2, 1))


FUEL = _family(
    _fuel,
    inputs=2,
    horizon=20,
    dt=0.2,
    method="euler",
    dynamics=lambda math, x, u, c: [x[1], u[0] - u[1] - c[0] * math.sin(x[0])],
    features=lambda math, x, u, c: [*x**2, u[0] + u[1]],
    constraints=lambda math, x, u, c: -u,
    terminal_features=lambda math, x, c: [x[0] ** 2 + x[1] ** 2],
)
"""A cost on |force|, split into two inputs that are mostly zero. Half the draws have a weight of zero."""

FAMILIES = {
    "unstable": UNSTABLE,
    "curved": CURVED,
    "obstacle": OBSTACLE,
    "swing": SWING,
    "bang_bang": BANG_BANG,
    "fuel": FUEL,
}
