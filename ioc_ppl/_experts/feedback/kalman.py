"""A Kalman filter along one trial, which turns its recordings into independent innovations.

The filter knows the expert and the system only through their linearisations, so the same code runs while those are
being found by solving, and afterwards on a table of them, where it is cheap and can be differentiated.

States and outputs are taken in first, since the expert's input is then found at the best estimate of the state.

The belief's core holds the state, the last motor error if those are correlated, and for an expert who perceives, the
error of its own filter in both. If it is to be `reweighed`, the last planned inputs and their fresh errors follow. The
line holds what the expert's senses didn't expect at each step of the delay.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.linalg import diagonal, matmul, matvec, row_at, vecmat
from ioc_ppl._control.stages import wrap_angles
from ioc_ppl._types import Array, Bool, Float, Scalar, Whole

from .belief import Belief, Gain, Innovations, propagated
from .makeup import Makeup, OwnScatter
from .perception import Drift, sensing_gain
from .proportional import ErrorVariance, reweighed
from .saturation import positive_parts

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
    input: Float[Array, " m+limits"]  # with any overshoots of its limits, as `saturation` has them
    gain: Float[Array, "m+limits n"]
    bends: Float[Array, "limits m"]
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
    lengths: Float[Array, " R"]  # of the steps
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


NO_GAINS = Gains()


class _Mind(NamedTuple):
    cov: Float[Array, "e e"]  # of the undelayed estimate's error, as the expert reckons it
    pending: Float[Array, "e line"]
    by_errors: Float[Array, "e m"]  # that of the last step's `Drift`


class FilterState(NamedTuple):
    """Before a step. One that is to be told the `Gains` of an earlier run has no covariances."""

    belief: Belief
    mind: _Mind | None
    errors: ErrorVariance | None

    @classmethod
    def first(cls, makeup: Makeup, given: Given, told: bool = False) -> "FilterState":
        start = _into_states(makeup, given.scatter)
        m = len(given.scatter.variances.motor_noise)
        own = makeup.kept(len(given.x0), m)
        its = slice(own, 2 * own)
        others = 0, len(start) - len(given.x0)
        cov = matmul(start * given.scatter.variances.start_spread, start.T)
        mind = (
            None
            if told or makeup.senses is None
            else _Mind(cov[its, its], jnp.zeros((own, makeup.line)), jnp.zeros((own, m)))
        )
        cov += np.eye(len(start)) * jnp.pad(given.vague, others)
        errors = ErrorVariance(*jnp.zeros((3, m))) if makeup.reweighs else None
        return cls(Belief.first(jnp.pad(given.x0, others), None if told else cov, makeup.line), mind, errors)


def filter_step(
    channels: Channels,
    makeup: Makeup,
    given: Given,
    state: FilterState,
    k: Array,
    sensors: Sensors,
    react: Callable[[Array, Array], tuple[Reaction, Extra]],
    known: Gains = NO_GAINS,
) -> tuple[FilterState, Filtered, Gains, Extra]:
    """Take in the recordings of step k, and predict the next.

    Args:
        react: it takes our estimates of the state and of what the expert believes it to be.
    """
    belief, mind, last = state
    given = given._replace(scatter=given.scatter.over(row_at(given.lengths, k)))
    values, seen, mixing, noise = jax.tree.map(lambda rows: row_at(rows, k), given.readings)
    n = len(given.x0)
    sensed = len(channels.angular)

    def taken_in(
        belief: Belief, part: slice, picks: np.ndarray, gain: Gain | None
    ) -> tuple[Belief, Innovations, Gain | None]:
        """The channels of `part`, given those before it. `picks` finds the recorded inputs in the core."""
        errors = values[:sensed] - sensors.values - matvec(sensors.slopes, belief.core[:n] - sensors.at)
        errors = wrap_angles(np.array(channels.angular), errors) if any(channels.angular) else errors
        errors = jnp.concatenate([errors, values[sensed : part.stop] - matvec(picks, belief.core)])
        slopes = jnp.vstack([jnp.pad(sensors.slopes, ((0, 0), (0, picks.shape[1] - n))), picks])
        errors = jnp.where(seen[: part.stop], errors, 0.0)
        slopes = jnp.where(seen[: part.stop, None], slopes, 0.0)
        mixed = mixing[part, : part.stop]
        return belief.updated(matvec(mixed, errors), matmul(mixed, slopes), seen[part], noise[part], gain)

    before, first, of_sensors = taken_in(belief, slice(sensed), np.zeros((0, len(belief.core))), known.sensors)
    belief = before
    if last is not None and mind is not None:
        belief, changes = reweighed(before, last)
        # The expert knew its plan, and so how large an error to expect.
        mind = mind._replace(cov=mind.cov + matmul(mind.by_errors * changes, mind.by_errors.T))
    corrections = known.senses
    if makeup.senses is not None:
        belief, corrections, mind = _perceived(belief, mind, makeup, given, sensors.senses, corrections)
    reaction, extra = react(belief.core[:n], belief.core[:n] if makeup.senses is None else belief.core[-n:])
    kept = (k > 0) * given.scatter.correlation
    belief, errors = _acted(belief, makeup, given.scatter, reaction, kept)
    fresh = errors.mean
    picks = np.eye(len(belief.core))[np.array(channels.inputs, int) - len(fresh)]
    belief, second, of_inputs = taken_in(belief, slice(sensed, len(values)), picks, known.inputs)

    means = jnp.concatenate([belief.core[:n], belief.core[-len(fresh) :]])
    belief = _advanced(belief, makeup, given.scatter, reaction)
    belief = belief._replace(core=jnp.where(k < given.horizon, belief.core, before.core))
    if mind is not None:
        drift = Drift.of(reaction.transition, kept, fresh, given.scatter.variances.disturbances)
        mind = _Mind(propagated(mind.cov, *drift[:2]), matmul(drift.matrix, mind.pending), drift.by_errors)
    found = Filtered(Innovations(*map(jnp.concatenate, zip(first, second, strict=True))), means)
    state = FilterState(belief, mind, None if last is None else errors)
    return state, found, Gains(of_sensors, corrections, of_inputs), extra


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
    own = len(belief.core) // 2
    noise = given.scatter.variances.sensory_noise
    senses = jnp.pad(senses, ((0, 0), (0, own - n)))
    if mind is not None:
        gain, cov = sensing_gain(mind.cov, senses, noise, np.array(makeup.exact, bool))
        waiting = np.arange(makeup.line) < count * given.delay
        mind = mind._replace(cov=cov, pending=waiting * jnp.hstack([gain, mind.pending])[:, : makeup.line])
        corrections = _Corrections(gain, mind.pending)
    assert corrections is not None
    rows = np.eye(len(belief.core))
    by_surprise = jnp.vstack([jnp.pad(-corrections.gain, ((own, 0), (0, 0))), np.eye(count)])
    matrix = np.eye(len(rows) + count, len(rows)) + matmul(by_surprise, matmul(senses, rows[own:]))
    belief = belief.mapped(matrix, matmul(by_surprise * noise, by_surprise.T)).pushed(count)
    return belief.extended(rows[:n] - rows[own : own + n], -corrections.pending[:n]), corrections, mind


def _acted(
    belief: Belief, makeup: Makeup, scatter: OwnScatter, reaction: Reaction, kept: Float[Array, " 0|1"]
) -> tuple[Belief, ErrorVariance]:
    """The expert acts. Returns the variances that its motor error gains, too.

    The core then has this step's motor error for the last one's, and ends with the input. An expert who perceives has
    an error in this motor error, whether or not its filter remembers that.
    """
    m = len(reaction.doubt)
    n = reaction.gain.shape[1]
    own = makeup.kept(n, m)
    rows = np.eye(len(belief.core))
    believed = rows[:n] if makeup.senses is None else rows[-n:]
    usual = reaction.input + matvec(reaction.gain, matvec(believed, belief.core) - reaction.believed)
    planned = matmul(reaction.gain, believed)
    unexplained: Array = np.zeros((m, m))
    if len(reaction.bends):
        assert belief.cov is not None
        beyond = positive_parts(usual[m:], matmul(matmul(planned[m:], belief.cov.core), planned[m:].T))
        usual = usual[:m] + vecmat(beyond.means, reaction.bends)
        planned = planned[:m] + matmul(reaction.bends.T * beyond.slopes, planned[m:])
        unexplained = matmul(reaction.bends.T, matmul(beyond.rest, reaction.bends))
    slope = (1 - kept.sum() ** 2) * scatter.variances.proportional_noise
    fresh = floor = (1 - kept.sum() ** 2) * scatter.variances.motor_noise
    if makeup.proportional:
        assert belief.cov is not None
        floor = floor + slope * diagonal(unexplained)
        fresh = floor + slope * (usual**2 + (matmul(planned, belief.cov.core) * planned).sum(1))

    def motor_error(first: int) -> Array:
        """What is kept of the last one, and then its slopes in the fresh part."""
        return jnp.hstack([kept * rows[first : first + m] if len(kept) else np.zeros((m, len(rows))), np.eye(m)])

    unmoved = np.eye(len(rows), len(rows) + m)
    parts = [unmoved[:n], motor_error(n)[: own - n]]
    parts += [] if makeup.senses is None else [unmoved[own : own + n], motor_error(own + n)]
    intended = jnp.pad(planned, ((0, 0), (0, m)))
    parts += [intended, np.eye(m, len(rows) + m, len(rows))] * makeup.reweighs
    whole = jnp.vstack([*parts, intended + motor_error(n)])
    matrix, by_fresh = jnp.split(whole, [len(rows)], axis=1)
    noise = matmul(by_fresh * fresh, by_fresh.T) + jnp.pad(
        unexplained + np.eye(m) * reaction.doubt, (len(whole) - m, 0)
    )
    offset = usual - matvec(planned, belief.core)
    shift = jnp.concatenate([offset, 0 * offset] * makeup.reweighs + [offset])
    return belief.mapped(matrix, noise, jnp.pad(shift, (len(whole) - len(shift), 0))), ErrorVariance(
        floor, slope, fresh
    )


def _advanced(belief: Belief, makeup: Makeup, scatter: OwnScatter, reaction: Reaction) -> Belief:
    """The system moves, and the expert's error with it."""
    n, width = reaction.transition.shape
    own = makeup.kept(n, width - n)
    rows, inputs = np.split(np.eye(len(belief.core)), [n - width])
    parts = [matmul(reaction.transition, np.vstack([rows[:n], inputs])), rows[n:own]]
    if makeup.senses is not None:
        parts += [matmul(reaction.transition, rows[own : own + width]), rows[own + n : 2 * own]]
    parts += [rows[2 * (n - width) :]] * makeup.reweighs
    disturbed = _into_states(makeup, scatter)
    shift = jnp.pad(reaction.following - matvec(reaction.transition, reaction.at), (0, len(disturbed) - n))
    noise = matmul(disturbed * scatter.variances.disturbances, disturbed.T)
    return belief.mapped(jnp.vstack(parts), noise, shift)


def _into_states(makeup: Makeup, scatter: OwnScatter) -> Float[np.ndarray, "c n"]:
    """How the core changes with the state, where the expert doesn't know of that change."""
    n = len(scatter.variances.disturbances)
    m = len(scatter.variances.motor_noise)
    knowing = [np.eye(makeup.kept(n, m), n)] * (1 + (makeup.senses is not None))
    return np.vstack([*knowing, np.zeros((2 * m * makeup.reweighs, n))])


def log_density(innovations: Innovations, seen: Bool[Array, "R C"]) -> Scalar:
    """Of the trial's recordings."""
    values, variances = innovations
    return -(values**2 / variances + jnp.log(variances) + seen * np.log(2 * np.pi)).sum() / 2
