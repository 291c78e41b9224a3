"""An expert's model of single trials, and the compiled calls that run it on many."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.attempt import start_variables
from ioc_ppl._control.cause import Cause
from ioc_ppl._control.diagnose import why_unsolved
from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import namespace
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.stages import Task
from ioc_ppl._data.arrays import in_batches, zeros_like_result
from ioc_ppl._data.folding import Folding
from ioc_ppl._model.levels import LevelLayout
from ioc_ppl._model.situation import Played, Situation
from ioc_ppl._model.study import Study
from ioc_ppl._runtime import compiled
from ioc_ppl._types import Array, Bool, Float, Int, Scalar, Whole


class Setup(NamedTuple):
    """What determines one trial, or many along a first axis."""

    task: Task
    variant: Whole
    guess: Float[Array, "R n+m"]  # it picks the branch of the first plan, if it isn't NaN
    levels: Float[Array, " own"]  # of the expert's quantities
    normals: Float[Array, "R n+m+more"]  # standard normal, for its scatter at each step
    weight_normals: Float[Array, " q"]  # and for that of its weights
    late: Scalar  # by how much it lasts longer than the duration that it chooses


class OwnWeights(NamedTuple):
    """What a trial says of the logs of its own weights, near these."""

    logs: Float[Array, "... q"]
    score: Float[Array, "... q"]
    information: Float[Array, "... q q"]


class Trial(NamedTuple):
    """One demonstration, or many along a first axis."""

    task: Task
    values: Float[Array, "R C"]
    pattern: Int[Array, " R"]  # which row of the sensors' `patterns` each step has
    guess: Float[Array, "R n+m"]  # it picks the branch of the first plan, and of any after a failure
    unknown_start: Bool[Array, " n"]
    level_factors: Float[Array, " levels"]  # by which its own levels differ from the batch's
    own: OwnWeights  # from an earlier `Evaluation`, to start from


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sensing:
    """What the trials of a study share."""

    patterns: Bool[Array, "P C"]  # of the channels that a step may have recorded
    input_size: Float[Array, " m"]
    state_size: Float[Array, " n"]
    present: Bool[Array, " q"]  # the weights that aren't held at zero
    channels: tuple[int, ...] = field(metadata={"static": True})  # their positions among the signals


class Evaluation(NamedTuple):
    """What the model makes of a trial, or of many along a first axis."""

    log_likelihood: Float[Array, "..."]
    standardized: Float[Array, "R C"]  # the innovations over their sds
    means: Float[Array, "R n+m"]  # of the states and the inputs
    failed: Bool[Array, "... R"]  # the steps with no plan
    failures: Int[Array, "..."]  # how many they are
    active: Int[Array, "..."]  # how many limits bind on the steps that were taken
    clear: Bool[Array, "..."]  # whether every plan stays well away from all inequalities
    own: OwnWeights | None = None
    explained: Float[Array, "R C"] | None = None  # by own weights, and so missing from `standardized`


class Whitened(NamedTuple):
    """Standardised innovations, with the slopes of their means in those sds, and of their variances' logs."""

    white: Float[Array, "R C"]
    seen: Bool[Array, "R C"]
    by_mean: Float[Array, "K R C"]
    by_log_variance: Float[Array, "K R C"]

    @property
    def residuals(self) -> Float[Array, "R 2C"]:
        """Of a least-squares problem with the same score and information: the innovations, and then their squares."""
        return jnp.hstack([self.white, (self.white**2 - self.seen) / np.sqrt(2)])

    @property
    def slopes(self) -> Float[Array, "K R 2C"]:
        return jnp.concatenate([self.by_mean, self.by_log_variance / np.sqrt(2)], axis=2)


class Scored(NamedTuple):
    """A trial's derivatives, in θ, the parameters' entries, the chosen levels, and perhaps x0."""

    score: Float[Array, " K"]
    information: Float[Array, "K K"]
    scatter: Float[Array, "K K"]  # of the steps' scores, which is the information on average if they are Gaussian

    @classmethod
    def of(cls, slopes: Float[Array, "K R 2C"], residuals: Float[Array, "R 2C"]) -> "Scored":
        """From those of `Whitened`."""
        steps = (slopes * residuals).sum(2)
        flat = slopes.reshape(len(slopes), -1)
        return cls(steps.sum(1), flat @ flat.T, steps @ steps.T)

    def along(self, chain: Float[np.ndarray, "... K J"]) -> "Scored":
        """In other unknowns, for many trials. `chain` has the old ones' derivatives in those."""
        return Scored((self.score[:, None] @ chain)[:, 0], *(chain.mT @ part @ chain for part in self[1:]))


class Batch(NamedTuple):
    """Stacked trials, with all that their likelihood depends on."""

    sensing: Sensing
    levels: Float[Array, " levels"]
    variant: Whole
    trials: Trial
    wanted: Bool[Array, " D"]  # The others are padding, whose results don't matter.


class TrialModel(ABC):
    """A pytree whose `play`, `expand` and `evaluate` are traced."""

    @property
    def more_normals(self) -> int:
        """How many it needs at each step, beyond one for each state and input."""
        return 0

    def quiet_setup(
        self, task: Task, variant: Whole, guess: Float[Array, "... R n+m"], levels: Float[Array, "... own"]
    ) -> Setup:
        """One with no scatter."""
        normals = np.zeros((*guess.shape[:-1], guess.shape[-1] + self.more_normals))
        return Setup(task, variant, guess, levels, normals, np.zeros(task.theta.shape), np.zeros(task.theta.shape[:-1]))

    @abstractmethod
    def play(self, problem: Problem, setup: Setup) -> Played:
        """One trial, before the recording noise."""

    @abstractmethod
    def expand(
        self, problem: Problem, batch: Batch, columns: Int[Array, " chosen"], vary_x0: bool
    ) -> tuple[Evaluation, Scored]:
        """The trials' likelihoods with their derivatives. `columns` chooses among the levels."""

    def evaluate(self, problem: Problem, batch: Batch) -> Evaluation:
        """The likelihoods alone."""
        return self.expand(problem, batch, np.zeros(0, int), False)[0]

    def why_failed(self, problem: Problem, setup: Setup, k: int, x: Float[Array, " n"], label: str = "") -> Cause:
        """Why there was no plan at step k, from the state x."""
        start = start_variables(problem, setup.task, None)
        return why_unsolved(problem, setup.task, start, start, label)

    def surveying(self) -> Self:
        """A model whose `means` follow the recordings whatever the weights, if there is one."""
        return self

    def for_tasks(self, problem: Problem, classes: Sequence[Task]) -> Self:
        """The same model, made faster for these stacks of whole tasks, whatever their weights and starts."""
        return self

    def for_levels(self, problem: Problem, used: Bool[np.ndarray, " own"]) -> Self:
        """Likewise for the likelihood, where the levels that aren't `used` are zero."""
        return self

    def with_weights_alike(self, study: Study) -> Self | None:
        """The model in which no trial has weights of its own, if that is so much cheaper as to be worth compiling."""
        return None

    def for_study(self, study: Study, clear: bool) -> Self:
        """Likewise for what this study recorded. `clear` says that no inequality will come near to binding."""
        return self


@compiled
def evaluate_batch(problem: Problem, model: TrialModel, batch: Batch) -> Evaluation:
    """`TrialModel.evaluate`, compiled."""
    return model.evaluate(problem, batch)


@compiled
def expand_batch(
    problem: Problem, model: TrialModel, batch: Batch, columns: Array, *, vary_x0: bool
) -> tuple[Evaluation, Scored]:
    """`TrialModel.expand`, compiled."""
    return model.expand(problem, batch, columns, vary_x0)


def _play(problem: Problem, model: TrialModel, setup: Setup) -> Played:
    return model.play(problem, setup)


@compiled
def play_batch(problem: Problem, model: TrialModel, setups: Setup, wanted: Bool[Array, " batch"]) -> Played:
    """The wanted trials, and zeros for the others."""
    one = jax.jit(partial(one_kernel, partial(_play, problem)))
    blank = zeros_like_result(one, model, jax.tree.map(lambda leaf: leaf[0], setups))
    return lax.map(lambda row: lax.cond(row[1], lambda: one(model, row[0]), lambda: blank), (setups, wanted))


def play_all(problem: Problem, model: TrialModel, setups: Setup) -> Played:
    """Any number of trials, in NumPy."""
    return in_batches(partial(play_batch, problem, model), setups)


class TrialData(NamedTuple):
    """The parts of a study's trials that no unknown changes."""

    sensing: Sensing
    owner: Int[Array, " D"]
    piece: Int[Array, " pieces"]  # as in `Recordings`
    folding: Folding  # of the trials
    values: Float[Array, "D R C"]
    pattern: Int[Array, "D R"]
    guess: Float[Array, "D R n+m"]
    unknown_start: Bool[Array, "D n"]
    scale_of: Int[Array, " levels"]  # which of the `noise_scales` each level has, or −1 for none
    own: OwnWeights

    @classmethod
    def of(cls, study: Study, layout: LevelLayout) -> "TrialData":
        """With no guess yet."""
        recordings = study.recordings
        each = study.noise.each
        channels = tuple(map(int, recordings.channels))
        sensing = Sensing(each.patterns, study.input_sizes.usual, study.state_sizes, study.present, channels)
        guess = np.zeros((*each.values.shape[:2], len(study.problem.states) + len(study.problem.inputs)))
        owner = recordings.owner
        places = owner, recordings.piece, recordings.trial_folding
        scale_of = np.where(layout.variances, np.minimum(np.arange(len(layout.variances)), layout.own), -1)
        own = OwnWeights(*(np.zeros((len(owner), *[len(study.problem.weights)] * axes)) for axes in (1, 1, 2)))
        return cls(sensing, *places, each.values, each.pattern, guess, study.unknown_start[owner], scale_of, own)

    def at(self, at: Situation) -> Trial:
        """The trials of these tasks."""
        tasks = jax.tree.map(lambda leaf: leaf[self.owner if len(leaf) == len(at.tasks.x0) else self.piece], at.tasks)
        xp = namespace(self.owner, at.noise_scales)
        factors = xp.where(self.scale_of < 0, 1.0, xp.asarray(at.noise_scales)[self.owner][:, self.scale_of] ** 2)
        return Trial(tasks, self.values, self.pattern, self.guess, self.unknown_start, factors, self.own)
