"""A Kalman filter along one trial, which turns its recordings into independent innovations.

The filter knows the expert and the system only through their linearisations, so the same code runs while those are
being found by solving, and afterwards on a table of them, where it is cheap and can be differentiated.

States and outputs are taken in first, since the expert's input is then found at the best estimate of the state.

The belief's core holds the state, the last motor error if those are correlated, and for an expert who perceives, the
error of its own filter in both. The line holds what its senses didn't expect at each step of the delay.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import matmul, matvec, vecmat
from ioc_ppl._control.replanning import Policy
from ioc_ppl._control.stages import wrap_angles
from ioc_ppl._types import Array, Bool, Float, Scalar, Whole

from .belief import Belief, Gain, Innovations
from .makeup import Makeup, OwnScatter
from .perception import Drift, sensing_gain

Memory = TypeVar("Memory")
Extra = TypeVar("Extra")


class Reading(NamedTuple):
    """What was recorded at one step, or at each. The channels are the states and outputs, and then the inputs."""

    values: Float[Array, "... C"]
    seen: Bool[Array, "... C"]
    mixing: Float[Array, "... C C"]  # unit lower triangular; it makes the recording errors independent
    variances: Float[Array, "... C"]  # of those


class Sensors(NamedTuple):
    """The recorded states and outputs, near the state `at`."""

    at: Float[Array, " n"]
    values: Float[Array, " sensed"]
    slopes: Float[Array, "sensed n"]
    senses: Float[Array, "s n"]  # the slopes of what the expert senses


class Reaction(NamedTuple):
    """The expert's input near its estimate `believed`, and the next state near the state and input `at`."""

    believed: Float[Array, " n"]
    input: Float[Array, " m"]
    gain: Float[Array, "m n"]
    by_logs: Policy  # the derivatives of those two in each weight's log, if a trial's weights are its own
    doubt: Float[Array, " m"]  # the input's variance where no plan is known, and else zero
    at: Float[Array, " n+m"]
    following: Float[Array, " n"]
    transition: Float[Array, "n n+m"]


class Channels(NamedTuple):
    """What is recorded, in the order in which the filter takes it."""

    inputs: tuple[int, ...]  # which inputs are recorded
    angular: tuple[bool, ...]  # for each recorded state and output


class Given(NamedTuple):
    """What a run of the filter takes of its trial, but for the linearisations."""

    scatter: OwnScatter
    x0: Float[Array, " n"]
    vague: Float[Array, " n"]  # a variance of the start that the expert doesn't know of
    horizon: Whole
    delay: Whole
    readings: Reading


class Filtered(NamedTuple):
    """What the filter makes of the recordings."""

    innovations: Innovations
    means: Float[Array, "R n+m"]  # given the recordings up to that step


class _Corrections(NamedTuple):
    """How the expert's filter follows its senses."""

    gain: Float[Array, "e s"]
    pending: Float[Array, "e line"]  # what each entry of the line has added to the undelayed estimate by now


class Gains(NamedTuple):
    """All that the means need of the covariances, at one step or at each."""

    sensors: Gain | None = None
    senses: _Corrections | None = None
    inputs: Gain | None = None


class _Mind(NamedTuple):
    cov: Float[Array, "e e"]  # of the undelayed estimate's error, as the expert reckons it
    pending: Float[Array, "e line"]


def run_filter(
    channels: Channels,
    makeup: Makeup,
    given: Given,
    sense: Callable[[Array, Array], Sensors],
    react: Callable[[Memory, Array, Array, Array], tuple[Memory, Reaction, Extra]],
    memory: Memory,
    gains: Gains | None = None,
) -> tuple[Filtered, Gains, Sensors, Reaction, Extra]:
    """Filter a trial. Returns the linearisations too, with whatever else `react` gives at each step.

    Args:
        sense: it takes the step and our estimate of the state.
        react: it keeps a memory, and also takes our estimate of what the expert believes.
        gains: those of an earlier run with the same covariances, which this one then does without.
    """
    variances, correlation = given.scatter
    n = len(given.x0)
    sensed = len(channels.angular)
    own = n + len(variances.motor_noise) * len(correlation)
    Carry = tuple[Belief, _Mind | None, Memory]

    def step(carry: Carry, row: tuple[Array, Reading, Gains]) -> tuple[Carry, tuple]:
        belief, mind, memory = carry
        k, (values, seen, mixing, noise), known = row
        sensors = sense(k, belief.mean[:n])

        def taken_in(belief: Belief, part: slice, picks: np.ndarray, gain: Gain | None) -> tuple:
            """The channels of `part`, given those before it. `picks` finds the recorded inputs in the core."""
            errors = values[:sensed] - sensors.values - matvec(sensors.slopes, belief.mean[:n] - sensors.at)
            errors = wrap_angles(np.array(channels.angular), errors) if any(channels.angular) else errors
            errors = jnp.concatenate([errors, values[sensed : part.stop] - matvec(picks, belief.mean)])
            slopes = jnp.vstack([jnp.pad(sensors.slopes, ((0, 0), (0, picks.shape[1] - n))), picks])
            errors = jnp.where(seen[: part.stop], errors, 0.0)
            slopes = jnp.where(seen[: part.stop, None], slopes, 0.0)
            mixed = mixing[part, : part.stop]
            return belief.updated(matvec(mixed, errors), matmul(mixed, slopes), seen[part], noise[part], gain)

        before, first, of_sensors = taken_in(belief, slice(sensed), np.zeros((0, len(belief.mean))), known.sensors)
        belief, corrections = before, known.senses
        if makeup.senses is not None:
            belief, corrections, mind = _perceived(belief, mind, makeup, given, sensors.senses, corrections)
        believed = belief.mean[:n] if makeup.senses is None else belief.mean[-n:]
        memory, reaction, extra = react(memory, k, belief.mean[:n], believed)
        kept = (k > 0) * correlation
        belief, fresh = _acted(belief, makeup, given.scatter, reaction, kept)
        picks = np.eye(len(belief.mean))[np.array(channels.inputs, int) - len(fresh)]
        belief, second, of_inputs = taken_in(belief, slice(sensed, len(values)), picks, known.inputs)

        means = jnp.concatenate([belief.mean[:n], belief.mean[-len(fresh) :]])
        belief = _advanced(belief, makeup, own, reaction, variances.disturbances)
        belief = belief._replace(core=jnp.where(k < given.horizon, belief.core, before.core))
        if mind is not None:
            drift = Drift.of(reaction.transition, kept, fresh, variances.disturbances)
            mind = _Mind(drift.applied(mind.cov), matmul(drift.matrix, mind.pending))
        found = Filtered(Innovations(*map(jnp.concatenate, zip(first, second, strict=True))), means)
        return (belief, mind, memory), (found, Gains(of_sensors, corrections, of_inputs), sensors, reaction, extra)

    copies = 1 + (makeup.senses is not None)
    start = np.tile(np.eye(own, n), (copies, 1))
    cov = matmul(start * variances.start_spread, start.T) + np.eye(len(start)) * jnp.pad(
        given.vague, (0, len(start) - n)
    )
    mean = jnp.pad(given.x0, (0, len(start) - n))
    belief = Belief.first(mean, None if gains else cov, makeup.line, variances.weight_spread)
    mind = None if gains or makeup.senses is None else _Mind(cov[own:, own:], jnp.zeros((own, makeup.line)))
    rows = jnp.arange(len(given.readings.values)), given.readings, gains or Gains()
    return lax.scan(step, (belief, mind, memory), rows)[1]


def _perceived(
    belief: Belief,
    mind: _Mind | None,
    makeup: Makeup,
    given: Given,
    senses: Float[Array, "s n"],
    corrections: _Corrections | None,
) -> tuple[Belief, _Corrections, _Mind | None]:
    """The expert senses. The core gains the estimate that it plans from."""
    count, n = senses.shape
    own = len(belief.mean) // 2
    noise = given.scatter.variances.sensory_noise
    senses = jnp.pad(senses, ((0, 0), (0, own - n)))
    if mind is not None:
        gain, cov = sensing_gain(mind.cov, senses, noise, np.array(makeup.exact, bool))
        waiting = np.arange(makeup.line) < count * given.delay
        mind = _Mind(cov, waiting * jnp.hstack([gain, mind.pending])[:, : makeup.line])
        corrections = _Corrections(gain, mind.pending)
    assert corrections is not None
    rows = np.eye(2 * own)
    by_surprise = jnp.vstack([np.zeros((own, count)), -corrections.gain, np.eye(count)])
    matrix = np.eye(2 * own + count, 2 * own) + matmul(by_surprise, matmul(senses, rows[own:]))
    belief = belief.mapped(matrix, matmul(by_surprise * noise, by_surprise.T)).pushed(count)
    return belief.extended(rows[:n] - rows[own : own + n], -corrections.pending[:n]), corrections, mind


def _acted(
    belief: Belief, makeup: Makeup, scatter: OwnScatter, reaction: Reaction, kept: Float[Array, " 0|1"]
) -> tuple[Belief, Float[Array, " m"]]:
    """The expert acts. Returns the variances that its motor error gains, too.

    The core then has this step's motor error for the last one's, and ends with the input. An expert who perceives has
    an error in this motor error, whether or not its filter remembers that.
    """
    m, n = reaction.gain.shape
    own = n + m * len(kept)
    rows = np.eye(len(belief.mean))
    believed = rows[:n] if makeup.senses is None else rows[-n:]
    offset = matvec(believed, belief.mean) - reaction.believed
    by_logs = reaction.by_logs.input + matvec(reaction.by_logs.gain, offset)
    planned = matmul(reaction.gain, believed)
    fresh = scatter.variances.motor_noise
    if makeup.proportional:
        usual = reaction.input + matvec(reaction.gain, offset) + vecmat(belief.own, by_logs)
        fresh += scatter.variances.proportional_noise * (usual**2 + belief.variances(planned, by_logs))
    fresh *= 1 - kept.sum() ** 2

    def motor_error(first: int) -> Array:
        """What is kept of the last one, and then its slopes in the fresh part."""
        return jnp.hstack([kept * rows[first : first + m] if len(kept) else np.zeros((m, len(rows))), np.eye(m)])

    unmoved = np.eye(len(rows), len(rows) + m)
    parts = [unmoved[:n], motor_error(n)[: own - n]]
    parts += [] if makeup.senses is None else [unmoved[own : own + n], motor_error(own + n)]
    whole = jnp.vstack([*parts, jnp.pad(planned, ((0, 0), (0, m))) + motor_error(n)])
    matrix, by_fresh = jnp.split(whole, [len(rows)], axis=1)
    noise = matmul(by_fresh * fresh, by_fresh.T) + np.eye(len(whole)) * jnp.pad(reaction.doubt, (len(whole) - m, 0))
    shift = jnp.vstack([reaction.input - matvec(reaction.gain, reaction.believed), by_logs])
    return belief.mapped(matrix, noise, jnp.pad(shift, ((0, 0), (len(whole) - m, 0)))), fresh


def _advanced(belief: Belief, makeup: Makeup, own: int, reaction: Reaction, disturbances: Float[Array, " n"]) -> Belief:
    """The system moves, and the expert's error with it."""
    n, width = reaction.transition.shape
    rows = np.eye(len(belief.mean))
    parts = [matmul(reaction.transition, np.vstack([rows[:n], rows[n - width :]])), rows[n:own]]
    if makeup.senses is not None:
        parts += [matmul(reaction.transition, rows[own : own + width]), rows[own + n : 2 * own]]
    disturbed = np.tile(np.eye(own, n), (len(parts) // 2, 1))
    shift = jnp.pad(reaction.following - matvec(reaction.transition, reaction.at), (0, len(disturbed) - n))
    first = np.eye(len(belief.core))[:, :1]
    return belief.mapped(jnp.vstack(parts), matmul(disturbed * disturbances, disturbed.T), first * shift)


def log_density(innovations: Innovations, seen: Bool[Array, "R C"]) -> Scalar:
    """Of the trial's recordings."""
    values, variances = innovations
    return -(values**2 / variances + jnp.log(variances) + seen * np.log(2 * np.pi)).sum() / 2
