"""The random problems of `differential`, in natural units.

Each function takes `math`, which is NumPy, `jax.numpy` or CasADi, so that both sides solve the same statement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Numbers = dict[str, Any]


class Size(NamedTuple):
    """Horizons from `shortest` to `longest` have one padded length."""

    states: int
    inputs: int
    shortest: int
    longest: int


class Case(NamedTuple):
    x0: np.ndarray
    horizon: int
    numbers: Numbers


class Family(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator, Size], Case]
    dynamics: Callable[..., Any]
    cost: Callable[..., Any]
    limits: Callable[..., list[Any]]
    equalities: Callable[..., Any] | None  # one for each input, at the end
    sizes: tuple[tuple[Size, int], ...]  # with the number of problems of each


def _horizon(rng: np.random.Generator, size: Size) -> int:
    return int(rng.integers(size.shortest, size.longest + 1))


def _coupling(rng: np.random.Generator) -> float:
    """Anything from one down to below rounding, or exactly zero."""
    return rng.choice([10 ** rng.uniform(-18, 0), 0.0], p=[0.9, 0.1])


def _plant(rng: np.random.Generator, size: Size, radius: float) -> Numbers:
    """A and B with that spectral radius. In most, the inputs reach the last states only through a weak coupling."""
    n, m = size.states, size.inputs
    a, b = rng.standard_normal((n, n)) / np.sqrt(n), rng.standard_normal((n, m))
    if rng.random() < 0.6:  # a sampled differential equation, whose states move slowly
        dt = 10 ** rng.uniform(-1.5, -0.5)
        a, b = np.eye(n) + dt * a, dt * b
    if rng.random() < 0.8:
        first = rng.integers(max(m, n // 2), n)
        a[first:, :first] *= _coupling(rng)
        b[first:] *= rng.choice([0.0, _coupling(rng)])
        a[:first, first:] *= rng.choice([1.0, _coupling(rng)])
    return {"a": a * radius / np.abs(np.linalg.eigvals(a)).max(), "b": b}


def _weights(rng: np.random.Generator, size: Size) -> Numbers:
    """A quarter of the states cost nothing, but for the first."""
    q = 10 ** rng.uniform(-2, 2, size.states) * np.append(True, rng.random(size.states - 1) < 0.75)
    return {"q": q, "r": 10 ** rng.uniform(-3, 1, size.inputs), "goal": rng.standard_normal(size.states)}


def _quadratic(math: Any, x: Any, u: Any, c: Numbers) -> Any:
    return c["q"].T @ (x - c["goal"]) ** 2 + c["r"].T @ u**2


def _bounds(math: Any, x: Any, u: Any, c: Numbers) -> list[Any]:
    return [u - c["upper"], c["lower"] - u]


def _draw_linear(rng: np.random.Generator, size: Size) -> Case:
    horizon, m = _horizon(rng, size), size.inputs
    # The reference eliminates the states, so it needs their growth over the horizon to leave it some digits.
    radius = rng.choice([rng.uniform(0.3, 1), 1.0, rng.uniform(1, min(2, 1e4 ** (1 / horizon)))])
    upper = 10 ** rng.uniform(-1.5, 1, m)
    lower = upper * rng.choice([-1, 0, 0.3, -1e12, -np.inf], m, p=[0.5, 0.2, 0.1, 0.1, 0.1])
    numbers = _plant(rng, size, radius) | _weights(rng, size) | {"upper": upper, "lower": lower}
    # A goal that is far out of reach, or inputs that cost next to nothing, leave a problem that is nearly linear.
    numbers["goal"] *= rng.choice([1, 10 ** rng.uniform(0, 7)], p=[0.85, 0.15])
    numbers["r"] *= rng.choice([1, 10 ** rng.uniform(-6, 0)], p=[0.85, 0.15])
    return Case(rng.standard_normal(size.states) * rng.choice([0, 1, 30], p=[0.1, 0.7, 0.2]), horizon, numbers)


LINEAR = Family(
    "linear",
    _draw_linear,
    dynamics=lambda math, x, u, c: c["a"] @ x + c["b"] @ u,
    cost=_quadratic,
    limits=_bounds,
    equalities=None,
    sizes=(
        (Size(2, 1, 1, 10), 300),
        (Size(3, 1, 101, 125), 200),
        (Size(5, 2, 21, 30), 400),
        (Size(12, 3, 51, 80), 200),
        (Size(40, 4, 21, 30), 100),
    ),
)
"""Linear-quadratic, with bounds on the inputs."""


def _bent(math: Any, x: Any, u: Any, c: Numbers) -> Any:
    return c["a"] @ (x + c["bend"] * (math.sin(x) - x)) + (c["b"] @ u) * (1 + c["gain"] * math.cos(x))


def _roam(rng: np.random.Generator, dynamics: Callable[..., Any], case: Case) -> np.ndarray:
    """The states under random inputs within the bounds. Limits that they meet can be met."""
    c, states = case.numbers, [case.x0]
    lasting = rng.uniform(c["lower"], c["upper"])
    for _ in range(case.horizon):
        states.append(dynamics(np, states[-1], 0.45 * (lasting + rng.uniform(c["lower"], c["upper"])), c))
    return np.array(states)


def _draw_nonlinear(rng: np.random.Generator, size: Size) -> Case:
    horizon, n, m = _horizon(rng, size), size.states, size.inputs
    upper = 10 ** rng.uniform(-0.5, 0.5, m)
    numbers = _plant(rng, size, rng.uniform(0.6, 30 ** (1 / horizon))) | _weights(rng, size)
    numbers |= {"upper": upper, "lower": -upper, "bend": rng.uniform(0, 0.15, n), "gain": rng.uniform(0, 0.5, n)}
    case = Case(rng.standard_normal(n), horizon, numbers)
    states = _roam(rng, _bent, case)
    ceiling = states.max(0) + 10 ** rng.uniform(-2, 0.5, n)
    radius = (states[:, :2] ** 2).sum(1).max() * rng.uniform(1.02, 2)
    return case._replace(numbers=numbers | {"ceiling": ceiling, "radius": radius, "end": states[-1, :m]})


def _ends_there(x: Any, c: Numbers) -> Any:
    return x[: c["end"].shape[0]] - c["end"]


NONLINEAR = Family(
    "nonlinear",
    _draw_nonlinear,
    dynamics=_bent,
    cost=lambda math, x, u, c: _quadratic(math, x, u, c) + c["r"].T @ u**4,
    limits=lambda math, x, u, c: [*_bounds(math, x, u, c), x - c["ceiling"], x[0] ** 2 + x[1] ** 2 - c["radius"]],
    equalities=_ends_there,
    sizes=((Size(3, 1, 11, 20), 300), (Size(6, 2, 31, 50), 200), (Size(12, 3, 21, 30), 100), (Size(40, 4, 11, 20), 50)),
)
"""Nonlinear in states and inputs, with a limit on each state, a curved one on two, and terminal equalities."""


def _driven(math: Any, x: Any, u: Any, c: Numbers) -> Any:
    rates = u[0] * math.cos(x[2]), u[0] * math.sin(x[2]), u[1], c["leak"] * u[0] - 0.3 * x[3]
    return x + 0.2 * sum(unit * rate for unit, rate in zip(np.eye(4), rates, strict=True))


def _draw_vehicle(rng: np.random.Generator, size: Size) -> Case:
    heading = rng.integers(-2, 3) * np.pi / 2 + rng.choice([0.0, _coupling(rng)])
    upper = rng.uniform(0.7, 2, 2)
    numbers = _weights(rng, size) | {"upper": upper, "lower": upper * [rng.choice([0, -0.3]), -1]}
    x0 = np.array([*rng.choice([0, 1]) * rng.standard_normal(2), heading, 3 * rng.standard_normal()])
    case = Case(x0, _horizon(rng, size), numbers | {"leak": _coupling(rng)})
    states = _roam(rng, _driven, case)
    ceiling = states.max(0) + 10 ** rng.uniform(-1.5, 0.5, 4)
    free = {"upper": np.full(2, np.inf), "lower": np.full(2, -np.inf)} if rng.random() < 0.2 else {}
    return case._replace(numbers=case.numbers | {"ceiling": ceiling, "end": states[-1, :2]} | free)


VEHICLE = Family(
    "vehicle",
    _draw_vehicle,
    dynamics=_driven,
    cost=_quadratic,
    limits=lambda math, x, u, c: [*_bounds(math, x, u, c), x - c["ceiling"]],
    equalities=_ends_there,
    sizes=((Size(4, 2, 21, 30), 300),),
)
"""A unicycle with a motor that warms. It starts at rest along an axis, so only rounding couples it to the other one."""

FAMILIES = {family.name: family for family in (LINEAR, NONLINEAR, VEHICLE)}
