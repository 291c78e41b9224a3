"""A Kalman filter along one trial, which turns its recordings into independent innovations.

The filter knows the expert and the system only through their linearisations, so the same code runs while those are
being found by solving, and afterwards on a table of them, where it is cheap and can be differentiated.

The channels are taken one at a time, which needs no inverse. States and outputs come first, since the expert's input
is then found at the best estimate of the state.

Beyond the system's own, the filter's states are the trial's δ, by which the logs of its weights differ, and the last
motor error, as far as the expert has those.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import diagonal, matmul, matvec
from ioc_ppl._control.replanning import Policy
from ioc_ppl._control.stages import wrap_angles
from ioc_ppl._types import Array, Bool, Float, Scalar, Whole

from .arguments import OwnScatter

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


class Reaction(NamedTuple):
    """The expert's input and the next state, near the state and input `at`."""

    at: Float[Array, " n+m"]
    input: Float[Array, " m"]
    gain: Float[Array, "m n"]
    by_logs: Policy  # the derivatives of those two in each weight's log, if a trial's weights are its own
    doubt: Float[Array, " m"]  # the input's variance where no plan is known, and else zero
    following: Float[Array, " n"]
    transition: Float[Array, "n n+m"]


class Channels(NamedTuple):
    """What is recorded, in the order in which the filter takes it."""

    inputs: tuple[int, ...]  # which inputs are recorded
    angular: tuple[bool, ...]  # for each recorded state and output


class Filtered(NamedTuple):
    """Where nothing was recorded, the innovation is zero and its variance one."""

    innovations: Float[Array, "R C"]
    variances: Float[Array, "R C"]
    means: Float[Array, "R n+m"]  # given the recordings up to that step


class _Belief(NamedTuple):
    mean: Float[Array, " size"]
    cov: Float[Array, "size size"]


def _update(
    belief: _Belief, errors: Array, slopes: Array, seen: Array, noise: Array
) -> tuple[_Belief, tuple[Array, Array]]:
    """Take in values with independent noise, whose `errors` are from the belief's mean."""

    def take(now: _Belief, row: tuple[Array, ...]) -> tuple[_Belief, tuple[Array, Array]]:
        error, slope, seen, noise = row
        innovation = seen * (error - (slope * (now.mean - belief.mean)).sum())
        shared = seen * matvec(now.cov, slope)
        variance = jnp.where(seen, jnp.maximum((slope * shared).sum(), 0.0) + noise, 1.0)
        after = _Belief(now.mean + shared * (innovation / variance), now.cov - shared * shared[:, None] / variance)
        return after, (innovation, variance)

    if not len(errors):
        return belief, (errors, errors)
    return lax.scan(take, belief, (errors, slopes, seen, noise))


def run_filter(
    channels: Channels,
    scatter: OwnScatter,
    x0: Float[Array, " n"],
    horizon: Whole,
    readings: Reading,
    sense: Callable[[Array, Array], Sensors],
    react: Callable[[Memory, Array, Array], tuple[Memory, Reaction, Extra]],
    memory: Memory,
) -> tuple[Filtered, Sensors, Reaction, Extra]:
    """Filter a trial. Returns the linearisations too, with whatever else `react` gives at each step.

    Args:
        sense, react: they take the step and the estimate of the state. `react` also keeps a memory.
    """
    n = len(x0)
    sensed = len(channels.angular)
    variances = scatter.variances
    m = len(variances.motor_noise)
    # The joint belief of a step is in the state, δ, the motor error (if it is remembered) and the input.
    size = n + len(variances.weight_spread) + m * len(scatter.correlation)
    picks = np.eye(size + m)[size + np.array(channels.inputs, int)]

    def padded(matrix: Array, width: int) -> Array:
        return jnp.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))

    def step(
        carry: tuple[_Belief, Memory], row: tuple[Array, Reading]
    ) -> tuple[tuple[_Belief, Memory], tuple[Filtered, Sensors, Reaction, Extra]]:
        before, memory = carry
        k, (values, seen, mixing, noise) = row
        sensors = sense(k, before.mean[:n])

        def misses(x: Array) -> Array:
            errors = values[:sensed] - sensors.values - matvec(sensors.slopes, x[:n] - sensors.at)
            errors = wrap_angles(np.array(channels.angular), errors) if any(channels.angular) else errors
            return jnp.where(seen[:sensed], errors, 0.0)

        slopes = jnp.where(seen[:sensed, None], sensors.slopes, 0.0)
        own = mixing[:sensed, :sensed]
        mixed = matvec(own, misses(before.mean))
        state, first = _update(before, mixed, padded(matmul(own, slopes), size), seen[:sensed], noise[:sensed])

        memory, reaction, extra = react(memory, k, state.mean[:n])
        joint = _with_input(state, reaction, scatter, k)
        errors = jnp.concatenate([misses(state.mean), values[sensed:] - matvec(picks, joint.mean)])
        slopes = jnp.concatenate([padded(slopes, size + m), picks])
        own = mixing[sensed:]
        joint, second = _update(joint, matvec(own, errors), matmul(own, slopes), seen[sensed:], noise[sensed:])

        of_state, of_input = jnp.split(reaction.transition, [n], axis=1)
        transition = jnp.vstack([jnp.hstack([padded(of_state, size), of_input]), np.eye(size + m)[n:size]])
        cov = matmul(transition, matmul(joint.cov, transition.T))
        cov = (cov + cov.T) / 2 + np.eye(size) * jnp.pad(variances.disturbances, (0, size - n))
        estimate = jnp.concatenate([joint.mean[:n], joint.mean[size:]])
        mean = reaction.following + matvec(reaction.transition, estimate - reaction.at)
        after = _Belief(jnp.where(k < horizon, jnp.concatenate([mean, joint.mean[n:size]]), state.mean), cov)
        innovations, spreads = map(jnp.concatenate, zip(first, second, strict=True))
        found = Filtered(innovations, spreads, estimate)
        return (after, memory), (found, sensors, reaction, extra)

    first = jnp.concatenate([variances.start_spread, variances.weight_spread])
    start = _Belief(jnp.pad(x0, (0, size - n)), np.eye(size) * jnp.pad(first, (0, size - len(first))))
    return lax.scan(step, (start, memory), (jnp.arange(len(readings.values)), readings))[1]


def _with_input(state: _Belief, reaction: Reaction, scatter: OwnScatter, k: Whole) -> _Belief:
    """The joint belief in the state, δ, this step's motor error and the input."""
    variances = scatter.variances
    m, n = reaction.gain.shape
    known = n + len(variances.weight_spread)
    offset = state.mean[:n] - reaction.at[:n]
    own = state.mean[n:known]
    by_logs = (reaction.by_logs.input + matvec(reaction.by_logs.gain, offset)).T
    planned = reaction.input + matvec(reaction.gain, offset) + matvec(by_logs, own)
    gain = jnp.hstack([reaction.gain + (own[:, None, None] * reaction.by_logs.gain).sum(0), by_logs])
    shared = matmul(gain, state.cov[:known])
    of_plan = matmul(shared[:, :known], gain.T)
    noise = variances.motor_noise + variances.proportional_noise * (planned**2 + diagonal(of_plan))
    if not len(scatter.correlation):
        cov = jnp.block([[state.cov, shared.T], [shared, of_plan + np.eye(m) * (noise + reaction.doubt)]])
        return _Belief(jnp.concatenate([state.mean, planned]), cov)

    kept = (k > 0) * scatter.correlation[0]
    size = len(state.mean)
    error = kept * np.eye(size)[known:]
    lift = jnp.vstack([np.eye(size)[:known], error, jnp.pad(gain, ((0, 0), (0, m))) + error])
    fresh = np.vstack([np.zeros((known, m)), np.eye(m), np.eye(m)])
    cov = jnp.add(matmul(lift, matmul(state.cov, lift.T)), matmul(fresh * (1 - kept**2) * noise, fresh.T))
    carried = kept * state.mean[known:]
    mean = jnp.concatenate([state.mean[:known], carried, planned + carried])
    return _Belief(mean, cov + np.eye(size + m) * jnp.pad(reaction.doubt, (size, 0)))


def log_density(filtered: Filtered, seen: Bool[Array, "R C"]) -> Scalar:
    """Of the trial's recordings."""
    terms = filtered.innovations**2 / filtered.variances + jnp.log(filtered.variances) + seen * np.log(2 * np.pi)
    return -terms.sum() / 2
