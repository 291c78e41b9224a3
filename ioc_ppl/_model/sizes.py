"""Sizes that the recordings don't show: of inputs that weren't recorded, and of channels that hardly move.

Both are found by driving the longest task with constant inputs of many sizes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control.problem import Problem
from .._control.stages import Task, rollout, signals
from .._data.arrays import finite_part
from .._data.recordings import Recordings
from .._runtime import compiled
from .._types import Array, Bool, Float
from . import parameters

_PROBES = 10.0 ** np.arange(-14, 14.5, 0.5)
_FELT = 0.5  # An input is felt once it moves a channel by this share of its spread.
_SOON_STEPS, _SOON_SHARE = 5, 0.2  # Soon is within this many steps, or this share of the task if that is more.
# A channel is still if its spread is below this share both of the largest numbers beside it, and of how far the
# inputs would move it in moving the others. The second test is free of units.
_STILL = 1e-3
_ROUNDING = 1e-7  # single precision's; where no input links a channel to the others, only the first test is left


class InputSizes(NamedTuple):
    """How large each input is, or would have to be to show."""

    usual: Float[np.ndarray, " m"]  # a recorded input's RMS; for another, the size that is soon felt
    least: Float[np.ndarray, " m"]  # the size that is felt within the whole task; zero for a recorded input


@compiled
def _drive(problem: Problem, task: Task, inputs: Float[Array, "probes m"]) -> Float[Array, "probes R signals"]:
    """The signals under each of many constant inputs."""
    return jax.vmap(lambda u: signals(problem, task, rollout(problem, task, jnp.tile(u, (len(task.tilt), 1)))))(inputs)


def _longest_task(recordings: Recordings) -> Task:
    """It has the parameters at their priors' medians, and each unknown state at its first recorded value or zero."""
    problem = recordings.problem
    index = int(np.argmax(recordings.horizons))
    n = len(problem.states)
    m = len(problem.inputs)
    first = np.zeros(m + n + len(problem.outputs))
    first[recordings.channels], context = recordings.folding.tasks((recordings.first_values, recordings.context))(index)
    return Task(
        theta=np.zeros(len(problem.weights)),
        x0=np.where(np.isnan(recordings.x0[index]), first[m : m + n], recordings.x0[index]),
        horizon=recordings.horizons[index],
        context=context,
        parameters=dict(parameters.named_values(problem, parameters.summarize(problem).centre)),
        tilt=np.zeros((len(context["dt"]), m)),
    )


def _motions(recordings: Recordings, others: Float[np.ndarray, " m"], index: int) -> Float[np.ndarray, "probes N+1 C"]:
    """How far the channels move when input `index` takes each probe's value, and the `others` stay."""
    task = _longest_task(recordings)
    inputs = np.tile(others, (len(_PROBES) + 1, 1))
    inputs[:, index] = [0.0, *_PROBES]
    moved = np.asarray(_drive(recordings.problem, task, inputs))[:, : task.horizon + 1, recordings.channels]
    with np.errstate(invalid="ignore"):  # A large probe may overflow, and then counts as felt.
        return np.abs(moved[1:] - moved[0])


def _first_felt(motions: Float[np.ndarray, "probes rows channels"], spread: np.ndarray) -> int | None:
    """The least probe that is felt. None if none is, or all are."""
    felt = ~(motions < _FELT * spread).all((1, 2))
    return int(np.argmax(felt)) or None


def _recorded_sizes(recordings: Recordings) -> Float[np.ndarray, " m"]:
    """Each recorded input's RMS, and zero for the others."""
    sizes = np.zeros(len(recordings.problem.inputs))
    inputs = recordings.channels < len(recordings.problem.inputs)
    squares = (recordings.repeats * recordings.mean**2).sum((0, 1)) / recordings.repeats.sum((0, 1))
    sizes[recordings.channels[inputs]] = np.sqrt(squares[inputs])
    return sizes


def _soon(recordings: Recordings) -> int:
    return max(_SOON_STEPS, int(_SOON_SHARE * recordings.horizons.max()))


def input_sizes(recordings: Recordings) -> InputSizes:
    """From the recorded inputs, and from the others' effect on the recordings."""
    usual = _recorded_sizes(recordings)
    least = np.zeros_like(usual)
    soon = _soon(recordings)
    # Twice, since an input may do nothing until another one acts: steering, say, at a standstill.
    for index in 2 * [index for index in range(len(usual)) if index not in recordings.channels]:
        if usual[index] == 0:
            motions = _motions(recordings, usual, index)
            for sizes, part in ((usual, motions[:, : soon + 1]), (least, motions)):
                probe = _first_felt(part, recordings.spread)
                sizes[index] = 0.0 if probe is None else _PROBES[probe]
    inputs = recordings.channels < len(usual)
    recorded = recordings.channels[inputs]
    usual[recorded] = np.maximum(usual[recorded], recordings.natural_spread[inputs])
    return InputSizes(np.where(usual > 0, usual, 1.0), least)


def signal_sizes(
    recordings: Recordings, inputs: Float[np.ndarray, " m"], wanted: Sequence[int]
) -> Float[np.ndarray, " wanted"]:
    """A recorded signal's spread; for another, how far inputs of these sizes soon move it. No weights enter."""
    m = len(inputs)
    task = _longest_task(recordings)
    probes = np.zeros((len(_PROBES) + 1, m))
    starts = np.pad(np.abs(task.x0), (m, len(recordings.problem.outputs)))
    sizes = np.zeros(len(starts))
    if not np.isin(wanted, recordings.channels).all():
        # The first probe is zero, and each later one adds an input, since some act only together.
        probes[1:] = np.tri(len(_PROBES), m) * inputs
        probes[-1] = inputs
        moved = np.asarray(_drive(recordings.problem, task, probes))[:, : min(_soon(recordings), task.horizon) + 1]
        sizes = finite_part(np.abs(moved - moved[0])).max((0, 1))
    sizes[recordings.channels] = recordings.spread
    return np.where(sizes > 0, sizes, np.maximum(starts, 1.0))[list(wanted)]


def natural_spreads(recordings: Recordings) -> Float[np.ndarray, " C"]:
    """For each channel that is still, the spread that it would have if it moved as the others do; zero for the rest.

    The spread of such a channel is that of its rounding errors or its noise, and is no scale for anything.
    """
    spread = recordings.spread
    natural = np.zeros(len(recordings.channels))
    beside = np.maximum(np.abs(recordings.centre), spread.max())
    small: Bool[np.ndarray, " C"] = spread < _STILL * beside
    if not small.any() or small.all():
        return natural
    others = _recorded_sizes(recordings)
    for index in range(len(others)):
        motions = _motions(recordings, others, index)
        if (probe := _first_felt(motions[..., ~small], spread[~small])) is not None:
            natural = np.maximum(natural, finite_part(motions[probe]).max(0))
    unlinked = (natural == 0) & (spread < _ROUNDING * spread.max())
    return np.where(unlinked, spread.max(), natural * (small & (spread < _STILL * natural)))
