"""Experts who choose their duration. Run with `python -m benchmarks.pace [study ...]`, or with no name for all."""

from dataclasses import replace

import numpy as np

from .models import BICYCLE, PENDULUM, Model

REST_TO_REST = Model(
    inputs=1,
    dynamics=lambda math, x, u, c: [x[1], u[0]],
    method="rk4",
    duration=(0.3, 30.0),
    features=lambda math, x, u, c: [u[0] ** 2, 1 + 0 * u[0], x[1] ** 2],
    terminal_equalities=lambda math, x, c: [x[0], x[1]],
    theta=[1, 2.9, 1.0],
    x0=[-4.0, 0],
    horizon=20,
)
MODELS = {
    "rest to rest": REST_TO_REST,
    "nearly minimum time": replace(
        REST_TO_REST, constraints=lambda math, x, u, c: [u[0] - 1, -u[0] - 1], theta=[0.01, 1, 0.001], horizon=30
    ),
    "bicycle": replace(
        BICYCLE,
        method="rk4",
        duration=(0.5, 10.0),
        features=lambda math, x, u, c: [u[0] ** 2, u[1] ** 2, x[3] ** 2, 1 + 0 * u[0]],
        terminal_equalities=lambda math, x, c: [x[0] - 3, x[1] - 3],
        theta=[1, 0.5, 0.3, 4],
        horizon=20,
    ),
    "the paper's bicycle": replace(
        BICYCLE, duration=(0.5, 3.0), terminal_features=lambda math, x, c: [(x[0] - 3) ** 2, (x[1] - 3) ** 2]
    ),
    "at a bound": replace(REST_TO_REST, duration=(0.3, 3.0)),
    "pendulum": replace(
        PENDULUM, duration=(0.3, 5.0), terminal_equalities=lambda math, x, c: [x[0] - np.pi, x[1]], theta=[1, 0.1, 0.05]
    ),
}
