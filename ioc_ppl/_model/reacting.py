"""A `Feedback` checked against a study: which levels are known, and the trials as the filter takes them."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._control.problem import Problem
from .._control.stages import Task, limit_kinds
from .._control.structure import has_affine_outputs, is_linear_quadratic
from .._data.folding import Folding
from .._demonstrator.closed_loop import Played, play_course
from .._demonstrator.feedback import Feedback, Sources, known_and_open, lookaheads, sight_of
from .._demonstrator.innovations import Observer, Trial
from .._demonstrator.levels import recording_levels, source_count
from .._errors import InputError, quoted
from .._types import Array, Bool, Float, Int
from .options import Noise, Priors
from .study import Study

Result = TypeVar("Result")

PAIR_SPREAD = 0.7
"""The prior sd of the number that sets the correlation of two channels. It makes that about uniform."""

POSTERIOR_NAMES = (*Sources._fields, "lookahead")
"""What a posterior may hold for such an expert."""

SITE_NAMES = ("levels", "pairs", "candidate", "log_likelihood")


class TrialData(NamedTuple):
    """The parts of the trials that no unknown changes."""

    owner: Int[Array, " D"]
    values: Float[Array, "D R C"]
    pattern: Int[Array, "D R"]
    guess: Float[Array, "D R n+m"]
    shares_table: Bool[Array, " D"]
    start_doubt: Float[Array, "D n"]
    loudness: Float[Array, " D"]
    piece: Int[Array, " pieces"]  # as in `Recordings`
    folding: Folding  # of the trials

    def of(self, tasks: Task) -> Trial:
        """The trials of these stacked tasks."""
        own = jax.tree.map(lambda leaf: leaf[self.owner if len(leaf) == len(tasks.x0) else self.piece], tasks)
        return Trial(own, *self[1:-2])

    def map(self, function: Callable[[Observer, Trial], Result], observer: Observer, tasks: Task) -> Result:
        """function(observer, trials), for a function of stacked trials of one length."""
        return self.folding.map(lambda trials: function(observer.over(trials.guess.shape[1]), trials), self.of(tasks))


def check_applies(problem: Problem, expert: Feedback, noise: Noise, priors: Priors | None) -> None:
    """Refuse what has no meaning for an expert who reacts, and names that the problem lacks."""
    known_and_open(problem, expert)
    whole = isinstance(noise.cov, str) and noise.cov == "trajectory"
    kinds = {
        "cov='trajectory'": whole,
        "autocorrelated=True": noise.autocorrelated,
        "heavy_tails=True": noise.heavy_tails,
    }
    for kind in filter(kinds.__getitem__, kinds):
        reason = "its filter is Gaussian" if "heavy" in kind else "it explains correlation in time by itself"
        raise InputError(
            f"Feedback can't take Noise({kind}): {reason}. Pass noise=Noise() with a cov of 'step', 'diagonal' or a "
            "known matrix between the channels."
        )
    for name in ("inputs", "noise"):
        if priors is not None and getattr(priors, name) is not None:
            raise InputError(f"Priors({name}=...) is for the expert who follows one plan, and Feedback can't take it.")
    if taken := [name for name in problem.parameters if name in POSTERIOR_NAMES + SITE_NAMES]:
        raise InputError(f"Under Feedback, the parameter name {quoted(taken)} is taken by the model itself. Rename it.")


class Reacting:
    """Vectors run over the levels of `_demonstrator.levels`.

    Attributes:
        stated: the expert, with the default of `start_spread` settled.
        known: the levels that were given, and zero for the others.
        open: which levels are estimated.
        differentiated: the indices of those, and of the motor noise, which a search may relax.
        trials: their guess is the bare recordings until a survey has been made.
    """

    def __init__(self, study: Study, expert: Feedback) -> None:
        self.study, self.expert, self.lookaheads = study, expert, lookaheads(expert)
        problem, recordings, noise = study.problem, study.recordings, study.noise
        if noise.whole:
            raise InputError("Feedback can't take a known cov of a whole trajectory. Give one between the channels.")
        count, trials, (pieces, rows, channels) = len(problem.inputs), len(recordings.owner), recordings.values.shape
        repeats = trials > len(recordings.labels)
        self.stated = replace(expert, start_spread=repeats) if expert.start_spread is None else expert
        deviations, unknown = known_and_open(problem, self.stated)
        recording = recording_levels(np.eye(channels) if noise.known is None else noise.known)
        estimated = (noise.known is None) & ((np.arange(len(recording)) < channels) | (not noise.diagonal))
        self.known = np.concatenate([deviations**2, recording * ~estimated])
        self.open = np.concatenate([unknown, estimated])
        self.differentiated = np.flatnonzero(self.open | (np.arange(len(self.open)) < count))
        self.variances = np.arange(len(self.open)) < source_count(problem) + channels
        self.observer = Observer(
            sight=sight_of(problem, expert, rows),
            patterns=noise.each.patterns,
            input_size=study.input_sizes.usual,
            plans=np.array(True),
            channels=tuple(map(int, recordings.channels)),
            to_each_end=bool(recordings.folding.classes and not expert.lookahead),
        )
        blank, alone = np.zeros((pieces, rows, len(problem.states) + count)), np.zeros(trials, bool)
        doubt = np.zeros((trials, len(problem.states)))
        recorded = recordings.owner, noise.each.values, noise.each.pattern
        self.trials = TrialData(
            *recorded, blank, alone, doubt, np.ones(trials), recordings.piece, recordings.trial_folding
        )
        if self.is_linear and not limit_kinds(problem, np.array(1), 2)[0].any():
            self.trials = self.sharing_tables().trials

    @property
    def is_linear(self) -> bool:
        """Whether the policy and the filter are affine as long as no inequality binds."""
        problem = self.study.problem
        sees_outputs = self.study.recordings.channels.max() >= len(problem.inputs) + len(problem.states)
        return is_linear_quadratic(problem) and (not sees_outputs or has_affine_outputs(problem))

    @property
    def sources(self) -> tuple[str, ...]:
        """The sources of scatter that the expert has."""
        return tuple(name for name in Sources._fields if getattr(self.stated, name) is not False)

    @cached_property
    def sizes(self) -> Float[np.ndarray, " levels"]:
        """Variances as large as what they disturb, and one for the pairs."""
        inputs, states, spread = self.study.input_sizes.usual, self.study.state_sizes, self.study.recordings.spread
        sizes = np.concatenate([inputs, np.ones_like(inputs), states, states, spread])
        return np.pad(sizes**2, (0, len(self.open) - len(sizes)), constant_values=1.0)

    def levels(self, estimated: Float[np.ndarray, " open"]) -> Float[np.ndarray, " levels"]:
        levels = self.known.copy()
        levels[self.open] = estimated
        return levels

    def floors(self, levels: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels"]:
        """The least value of each level. A channel with no noise at all would have infinite weight."""
        floors, recording = (
            np.where(self.variances, 0.0, -np.inf),
            slice(source_count(self.study.problem), self.variances.sum()),
        )
        floors[recording] = self.study.noise.rule.floor(levels[recording])
        return floors

    def courses(self, tasks: Task, lookahead: int) -> Played:
        """What the expert does in each task without any noise, on the branch of that task's first trial."""

        def play(tasks: Task, guess: Float[Array, "T R n+m"]) -> Played:
            sight = self.observer.over(guess.shape[1]).sight
            return play_course(self.study.problem, sight, tasks, np.full(len(guess), lookahead), guess)

        return self.study.folding.map(play, tasks, self.trials.guess[self.study.recordings.first_recorded])

    def changed(self, **parts: object) -> "Reacting":
        other = copy(self)
        vars(other).update(parts)
        return other

    def sharing_tables(self) -> "Reacting":
        """The same, with a table of linearisations for each task and not for each trial."""
        owner = self.trials.owner
        return self.changed(trials=self.trials._replace(shares_table=np.append(False, owner[1:] == owner[:-1])))

    def sharing_if(self, clear: bool) -> "Reacting":
        """`sharing_tables`, where that changes nothing because all plans are `clear` of the limits."""
        return self.sharing_tables() if self.is_linear and clear else self

    def looking(self, lookahead: int) -> "Reacting":
        """The same, under one of its candidates."""
        return self.changed(observer=self.observer.looking(np.array(lookahead)))

    @property
    def lookahead(self) -> int:
        return int(self.observer.sight.lookahead)
