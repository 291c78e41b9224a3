"""What a fit is given, and the coordinates in which it works."""

from collections.abc import Hashable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control.cause import Cause
from .._control.problem import Problem, stated
from .._control.stages import Task, Tracking
from .._control.structure import has_affine_outputs, is_linear_quadratic
from .._data.folding import Folding
from .._data.observations import Observations
from .._data.population import Clusters, clusters_of
from .._data.recordings import Data, Recordings, labelled_tasks, stack
from .._types import Array, Bool, Float, Int
from . import parameters
from .noise import NoiseModel
from .options import Noise, Priors
from .priors import Beliefs, resolve
from .sizes import InputSizes, input_sizes, natural_spreads, signal_sizes
from .weights import Calibration, task_weights


class Unknowns(NamedTuple):
    """All that determines the expert's trajectories."""

    shares: Float[Array, " q"]
    free: Float[Array, " f"]  # the parameters, unconstrained
    x0: Float[Array, "T n"]  # the known entries included
    tilt: Float[Array, "T R m"] = np.zeros(0)  # in units of its scale; only the paper's expert has one


class WarmStart(NamedTuple):
    """An earlier result, in the user's own terms."""

    theta: Float[np.ndarray, " q"]
    free: Float[np.ndarray, " f"]
    signals: Float[np.ndarray, "T R m+n"]  # inputs and states


class Evidence(NamedTuple):
    """A study's arrays. Compiled code takes them as an argument, so that new data compile nothing."""

    horizon: Int[Array, " T"]
    folding: Folding
    context: dict[str, Array]  # each (T, R, ...)
    unknown_start: Bool[Array, "T starts"]  # the entries of x0 to estimate; no columns if there are none
    observations: Observations
    beliefs: Beliefs

    @property
    def live(self) -> Bool[Array, "T R 1"]:
        """The rows that have an input."""
        return self._steps < self.folding.repeat(self.horizon)[:, None, None]

    @property
    def last(self) -> Bool[Array, "T R 1"]:
        """The rows of the terminal terms."""
        return self._steps == self.folding.repeat(self.horizon)[:, None, None]

    @property
    def _steps(self) -> Int[np.ndarray, "T R 1"]:
        return self.folding.steps(self.observations.values.shape[1])[..., None]

    def by_task(self, values: Float[Array, "G ..."]) -> Float[Array, "T ..."]:
        """Sum the first axis, from groups to tasks."""
        return self.folding.gather(self.observations.by_task(values, len(self.live)))

    def by_group(self, values: Float[Array, " T"]) -> Float[Array, " G"]:
        """Each group's value, from that of its task."""
        return self.folding.repeat(values)[self.observations.owner]

    def tasks(
        self,
        calibration: Calibration,
        shares: Float[Array, "... q"],
        constants: Mapping[str, Array],
        x0: Float[Array, "T n"],
        tilt: Float[Array, "T R m"],
        tracking: Tracking | None = None,
    ) -> Task:
        """The forward problems, stacked. `constants` are the parameters' values; `tilt` is in units of its scale."""
        return Task(
            theta=task_weights(calibration, shares),
            x0=x0,
            horizon=self.horizon,
            context=self.context,
            parameters=jax.tree.map(lambda value: jnp.broadcast_to(value, (len(x0), *jnp.shape(value))), constants),
            tilt=tilt * self.folding.repeat(calibration.tilt_scale)[:, None],
            tracking=tracking,
        )

    def start_offset(self, calibration: Calibration, x0: Float[Array, "T n"]) -> Float[Array, "T starts"]:
        """The unknown part of x0, in standard deviations of its prior."""
        offset = (x0 - calibration.start_centre) / calibration.start_spread
        return self.unknown_start * offset[:, : self.unknown_start.shape[1]]

    def shifted_start(
        self, calibration: Calibration, x0: Float[Array, "T n"], shift: Float[Array, "T starts"]
    ) -> Float[Array, "T n"]:
        """x0, with its unknown part moved by `shift` standard deviations of its prior."""
        return x0 + self.unknown_start * calibration.start_spread * shift if shift.size else x0


class LeftOut(NamedTuple):
    """A task of the user's data that a study goes without."""

    position: int
    label: Hashable
    horizon: int
    cause: Cause | None  # why it has no solution, if that is known


class Study:
    """A problem, its recordings, a noise model and priors, checked against each other.

    Args:
        without: the weights to hold at zero.
        fold: whether tasks of very unlike lengths may be folded. Plots and new recordings need them padded.

    Attributes:
        unknown_start: (T, n), the entries of x0 to estimate.
        start_count: n if there are any, and 0 if not: the width of everything that concerns them.
        left_out: in the order of the user's data.
        tasks: the demonstrations, by label.
        origin: the user's data, with any tasks that are left out.
        present: (q,), the weights that aren't held at zero.
        weights: their names.
    """

    def __init__(
        self,
        problem: Problem,
        data: Data,
        noise: Noise,
        priors: Priors,
        without: tuple[str, ...] = (),
        *,
        fold: bool = True,
    ) -> None:
        self.problem = problem
        self._without = without
        self._fold = fold
        self.left_out: list[LeftOut] = []
        self.origin = data
        self.tasks = labelled_tasks(data)
        self.recordings: Recordings = stack(problem, data, fold=fold)
        if (natural := natural_spreads(self.recordings)).any():
            self.recordings = replace(self.recordings, natural_spread=natural)
        self.noise = NoiseModel(noise, self.recordings)
        self.priors = priors
        self.beliefs = resolve(priors, self.recordings, without)
        self.signed = np.array(self.beliefs.signed)
        self.present = np.asarray(self.beliefs.present)
        self.weights = tuple(name for name in problem.weights if name not in without)
        self.unknown_start = np.isnan(self.recordings.x0)
        self.start_count = len(problem.states) if self.unknown_start.any() else 0
        self.parameter_prior = parameters.summarize(problem)

    @property
    def horizon(self) -> int:
        """The steps of the longest task."""
        return int(self.recordings.horizons.max())

    @property
    def folding(self) -> Folding:
        return self.recordings.folding

    @property
    def evidence(self) -> Evidence:
        unknown_start = self.unknown_start[:, : self.start_count]
        tasks = self.recordings.horizons, self.folding, self.recordings.context
        return Evidence(*tasks, unknown_start, self.noise.grouped, self.beliefs)

    def plain_tasks(self, theta: Float[Array, "... q"], free: Float[Array, "... f"], x0: Float[Array, "T n"]) -> Task:
        """The forward problems without a tilt, stacked in NumPy. The weights and the parameters may be each task's."""
        named = parameters.named_values(self.problem, np.atleast_2d(free))
        values: dict[str, Array] = {name: rows.repeat(len(x0) // len(rows), axis=0) for name, rows in named.items()}
        thetas = np.array(np.broadcast_to(theta, (len(x0), len(self.signed))))
        return Task(thetas, x0, self.recordings.horizons, self.recordings.context, values, self.zero_tilt())

    @property
    def is_affine(self) -> bool:
        """Whether the plans, and what is recorded of them, are affine in the start as long as no inequality binds."""
        problem = self.problem
        sees_outputs = self.recordings.channels.max() >= len(problem.inputs) + len(problem.states)
        return is_linear_quadratic(problem) and (not sees_outputs or has_affine_outputs(problem))

    @property
    def clusters(self) -> Clusters | None:
        """The sets of tasks that are independent of each other, unless each demonstration is."""
        return clusters_of(self.origin, self.recordings.labels)

    @property
    def why_left_out(self) -> Cause | None:
        """Why the first of those tasks has no solution, as far as that is known."""
        return next((task.cause for task in self.left_out if task.cause), None)

    def places(self) -> list[str]:
        """For each task, the words that name it in a message; none if it is the only one."""
        labels = self.recordings.labels
        return [f" in task {label!r}" if len(labels) + len(self.left_out) > 1 else "" for label in labels]

    @cached_property
    def input_sizes(self) -> InputSizes:
        return input_sizes(self.recordings)

    @cached_property
    def state_sizes(self) -> Float[np.ndarray, " n"]:
        m = len(self.problem.inputs)
        return signal_sizes(self.recordings, self.input_sizes.usual, range(m, m + len(self.problem.states)))

    @property
    def input_count(self) -> int:
        """The number of the inputs' values, over all steps and tasks."""
        return int(self.recordings.horizons.sum()) * len(stated(self.problem, "inputs"))

    @property
    def shared_count(self) -> int:
        """The number of the weights' ratios and the parameters' entries."""
        return len(self.weights) - 1 + len(self.parameter_prior.centre)

    @property
    def fitted_count(self) -> int:
        """The number of unknowns, apart from the tilt and the noise."""
        return self.shared_count + int(self.unknown_start.sum())

    def with_noise(self, noise: NoiseModel) -> "Study":
        study = copy(self)
        study.noise = noise
        return study

    def can_spare(self, indices: Iterable[int]) -> bool:
        """Whether the other tasks still record every channel."""
        by_task = self.folding.gather(self.recordings.repeats.sum(1))
        return bool(np.delete(by_task, list(indices), axis=0).any(0).all())

    def without_tasks(self, indices: Iterable[int], cause: Cause | None = None) -> "Study":
        """The study without these of its tasks."""
        labels = self.recordings.labels
        gone = set(map(int, indices))
        tasks = {label: task for i, (label, task) in enumerate(self.tasks.items()) if i not in gone}
        study = Study(self.problem, tasks, self.noise.options, self.priors, self._without, fold=self._fold)
        positions = np.delete(np.arange(len(labels) + len(self.left_out)), [task.position for task in self.left_out])
        newly = [LeftOut(int(positions[i]), labels[i], int(self.recordings.horizons[i]), cause) for i in gone]
        study.left_out = sorted(self.left_out + newly)
        study.origin = self.origin
        return study

    def zero_tilt(self) -> Float[np.ndarray, "T R m"]:
        return np.zeros((*self.recordings.live.shape, len(self.problem.inputs)))
