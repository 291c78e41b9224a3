"""The simulated experiments that the studies share, and their table printing."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

import ioc_ppl as ioc
from ioc_ppl._control.problem import functions_of
from ioc_ppl._results.arviz_compat import Posterior

SHORT_CHAINS = {"chains": 2, "warmup": 150, "draws": 400}


@dataclass(frozen=True)
class Design:
    """One of the paper's systems, with its first weight fixed at the truth.

    Attributes:
        both: whether the bicycle's speed gets the same noise as its steering rate, rather than none.
    """

    name: str
    both: bool = False

    def __str__(self) -> str:
        return self.name.replace("_", "-") + (", noise on both inputs" if self.both else "")

    @cached_property
    def system(self) -> ioc.systems.System:
        return getattr(ioc.systems, self.name)()

    @property
    def problem(self) -> ioc.Problem:
        return self.system.problem

    @property
    def theta(self) -> np.ndarray:
        return self.system.theta

    @property
    def fix(self) -> dict[str, float]:
        return {self.problem.weights[0]: self.theta[0]}

    def inputs(self, theta: np.ndarray | None = None) -> np.ndarray:
        """The optimal inputs, by default the true ones."""
        return ioc.solve(
            self.problem, self.theta if theta is None else theta, self.system.x0, self.system.horizon
        ).inputs

    def sd(self, level: float = 0.1) -> float:
        """The noise's sd, on every input that has noise."""
        return level * abs(self.inputs()[:, -1].mean())

    def recorded(self, inputs: np.ndarray) -> ioc.Demonstrations:
        return ioc.Demonstrations(inputs=inputs, x0=self.system.x0)

    def data(self, seed: int, count: int = 10, level: float = 0.1) -> ioc.Demonstrations:
        if not self.both:
            return self.system.demonstrations(count, level, seed)
        noise = np.random.default_rng(seed).standard_normal((count, *self.inputs().shape))
        return self.recorded(self.inputs() + self.sd(level) * noise)

    def cramer_rao(self, count: int = 10, level: float = 0.1) -> np.ndarray:
        """The least sd of an unbiased estimate of each free weight, for Gaussian noise on all inputs."""
        steps = np.diag(1e-5 * self.theta)[1:]
        slopes = np.array(
            [(self.inputs(self.theta + s) - self.inputs(self.theta - s)).ravel() / (2 * s.sum()) for s in steps]
        )
        return self.sd(level) * np.sqrt(np.diag(np.linalg.inv(count * slopes @ slopes.T)))

    def tilted(self, tilt: np.ndarray, theta: np.ndarray | None = None) -> np.ndarray:
        """The inputs of a demonstrator who minimises cost − tilt·U."""
        system, rows = self.system, np.vstack([tilt, tilt[:1]])
        weights = [*(self.theta if theta is None else theta), 1]
        return ioc.solve(_tilting(self.problem), weights, system.x0, system.horizon, context={"tilt": rows}).inputs

    @cached_property
    def _tilt_gains(self) -> np.ndarray:
        """(m,): the largest singular value of each channel's ∂U/∂tilt."""
        steps, m = self.inputs().shape
        units = 1e-4 * np.eye(steps * m).reshape(steps, m, steps, m)
        slopes = np.array([[(self.tilted(unit) - self.tilted(-unit)).ravel() / 2e-4 for unit in row] for row in units])
        return np.linalg.norm(slopes, 2, axis=(0, 2))

    def suboptimal_data(self, seed: int, slack: float, count: int = 10) -> ioc.Demonstrations:
        """Recordings of a demonstrator whose plan is `slack` standard errors from optimal."""
        rng, shape = np.random.default_rng(seed), self.inputs().shape
        plan = self.tilted(slack * self.sd() / np.sqrt(count) / self._tilt_gains * rng.standard_normal(shape))
        return self.recorded(plan + self.sd() * rng.standard_normal((count, *shape)))


@cache
def _tilting(problem: ioc.Problem) -> ioc.Problem:
    return ioc.Problem(
        states=problem.states,
        inputs=problem.inputs,
        dt=problem.dt,
        dynamics=functions_of(problem).dynamics.function,
        features=lambda x, u, tilt: functions_of(problem).features.function(x, u) | {"tilt": -tilt @ u},
        constraints=functions_of(problem).constraints.function,
        context={"tilt": np.zeros(len(problem.inputs))},
    )


SPRING, BICYCLE, GLUCOSE = Design("spring_damper"), Design("bicycle"), Design("glucose")
NOISY_BICYCLE = Design("bicycle", both=True)
LEVELS = 0.05, 0.1, 0.2


@contextmanager
def quietly() -> Iterator[None]:
    """For runs over many seeds, where some findings are expected by chance."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ioc.FitWarning)
        yield


def posterior_interval(posterior: Posterior, name: str = "theta") -> np.ndarray:
    """(..., 2): the central 90% interval."""
    return np.moveaxis(np.quantile(posterior.posterior[name].values, [0.05, 0.95], axis=(0, 1)), 0, -1)


def holds(interval: np.ndarray, truth: ArrayLike) -> np.ndarray:
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def joined(values: Iterable[float], form: str = ".3g") -> str:
    return " / ".join(format(value, form) for value in values)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
