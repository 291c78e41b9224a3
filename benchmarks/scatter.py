"""How often the default intervals hold under five kinds of scatter: `python -m benchmarks.scatter [model ...]`."""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import jax.numpy as jnp
import numpy as np

import ioc_ppl as ioc

from .designs import NOISY_BICYCLE, SHORT_CHAINS, SPRING, Design, holds, posterior_interval, print_table, quietly

COUNTS = 1, 2, 3, 10, 50
SEEDS = 200
WEIGHT_SPREAD = 0.15


@dataclass(frozen=True, eq=False)
class Model:
    """A task, and the sd of the noise on each of its inputs or states."""

    problem: ioc.Problem
    theta: np.ndarray
    x0: np.ndarray
    horizon: int
    recorded: str
    sd: np.ndarray

    def course(self, theta: np.ndarray) -> np.ndarray:
        return getattr(ioc.solve(self.problem, theta, self.x0, self.horizon), self.recorded)

    def data(self, kind: str, count: int, seed: int) -> ioc.Demonstrations:
        rng = np.random.default_rng([seed, count, list(KINDS).index(kind)])
        courses = np.array([self.course(self.theta)] * count)
        if kind == "own weights":
            factors = np.exp(WEIGHT_SPREAD * rng.standard_normal((count, len(self.theta))))
            courses = np.array([self.course(self.theta * factor) for factor in factors])
        variances, axes = np.linalg.eigh(KINDS[kind](np.arange(courses.shape[1])))
        errors = axes * np.sqrt(np.maximum(variances, 0.0)) @ rng.standard_normal(courses.shape)
        return ioc.Demonstrations(**{self.recorded: courses + self.sd * errors}, x0=self.x0)


def _drifting(coefficient: float, steps: np.ndarray) -> np.ndarray:
    return coefficient ** np.abs(steps - steps[:, None])


def _smooth(steps: np.ndarray) -> np.ndarray:
    """A Gaussian process with a squared-exponential kernel, given that it starts at zero."""
    kernel = np.exp(-(((steps - steps[:, None]) / (len(steps) / 5)) ** 2) / 2)
    return kernel - np.outer(kernel[0], kernel[0])


KINDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "white": partial(_drifting, 0.0),
    "AR(1) 0.5": partial(_drifting, 0.5),
    "AR(1) 0.9": partial(_drifting, 0.9),
    "smooth": _smooth,
    "own weights": partial(_drifting, 0.0),
}
"""The correlation in time of each kind's recording noise."""


def _of(design: Design) -> Model:
    system = design.system
    return Model(design.problem, design.theta, system.x0, system.horizon, "inputs", np.array(design.sd()))


def _crane() -> Model:
    """A trolley with a limited acceleration carries a swinging load. Its position and the swing are recorded."""
    problem = ioc.Problem(
        states=["position", "swing", "speed", "swing rate"],
        inputs=["acceleration"],
        dt=0.2,
        dynamics=ioc.discretize(lambda x, u: [x[2], x[3], u[0], -4 * jnp.sin(x[1]) - 0.4 * u[0] * jnp.cos(x[1])]),
        features=lambda x, u: {"error": (x[0] - 3) ** 2, "swing": x[1] ** 2, "speed": x[2] ** 2, "effort": u[0] ** 2},
        constraints=lambda x, u: [u[0] - 2, -2 - u[0]],
    )
    sd = np.array([0.02, 0.005, np.nan, np.nan])
    return Model(problem, np.array([1.0, 20.0, 0.5, 0.5]), np.zeros(4), 24, "states", sd)


@cache
def model_named(name: str) -> Model:
    return {"spring-damper": partial(_of, SPRING), "bicycle": partial(_of, NOISY_BICYCLE), "crane": _crane}[name]()


def intervals(model: Model, data: ioc.Demonstrations, methods: tuple[str, ...], **options: object) -> np.ndarray:
    """(methods, free weights, 3): the estimate or the posterior's median, and the ends of its 90% interval."""
    options = options | {"fix": {model.problem.weights[0]: model.theta[0]}}
    found = {}
    with quietly():
        if "sample" in methods:
            posterior = ioc.sample(model.problem, data, **SHORT_CHAINS, **options)
            found["sample"] = np.median(posterior.posterior["theta"], axis=(0, 1)), posterior_interval(posterior)
        for method in set(methods) - {"sample"}:
            start = {"posterior": posterior} if "sample" in methods and method == "fit_map" else {}
            estimate = getattr(ioc, method)(model.problem, data, **start, **options)
            found[method] = estimate.theta, estimate.interval()
    return np.array([np.column_stack(found[method])[1:] for method in methods])


def cell(model: Model, kind: str, count: int, seeds: int, methods: tuple[str, ...], **options: object) -> np.ndarray:
    """(seeds, methods, free weights, 3)."""
    return np.array([intervals(model, model.data(kind, count, seed), methods, **options) for seed in range(seeds)])


def coverage(model: Model, found: np.ndarray) -> np.ndarray:
    """For each method, over all data sets and free weights."""
    return holds(found[..., 1:], model.theta[1:]).mean((0, 2))


def against_white(model: Model, found: np.ndarray, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each method, the median ratio of the intervals' widths, and the ratio of the estimates' RMS errors."""
    with np.errstate(invalid="ignore"):
        widths = np.nanmedian(np.diff(found[..., 1:]) / np.diff(white[..., 1:]), axis=(0, 2, 3))
    ours, theirs = (np.sqrt(np.mean((each[..., 0] - model.theta[1:]) ** 2, axis=0)) for each in (found, white))
    return widths, (ours / theirs).mean(1)


def study(name: str, seeds: int = SEEDS, counts: tuple[int, ...] = COUNTS) -> None:
    model = model_named(name)
    methods = ("fit_tls", "fit_map", *["sample"] * (name == "spring-damper"))

    def joined(values: np.ndarray, form: str) -> str:
        return " / ".join(format(value, form) for value in values)

    def rows() -> Iterator[list[object]]:
        for count in counts:
            found = {kind: cell(model, kind, count, seeds, methods) for kind in KINDS}
            shares = [joined(100 * coverage(model, each), ".0f") for each in found.values()]
            costs = ["", ""]
            if count in (1, 10):
                white = cell(model, "white", count, seeds, methods, noise=ioc.Noise())
                costs = [joined(ratios, ".2f") for ratios in against_white(model, found["white"], white)]
            yield [count, *shares, *costs]

    print(f"{name}: {' / '.join(methods)}")
    print_table(["trials", *KINDS, "width", "error"], rows())


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("spring-damper", "bicycle", "crane"):
        study(chosen)
