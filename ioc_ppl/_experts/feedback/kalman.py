"""A Kalman filter along one trial, which turns its recordings into independent innovations.

The filter knows the expert and the system only through their linearisations, so the same code runs while those are
being found by solving, and afterwards on a table of them, where it is cheap and can be differentiated.

The channels are taken one at a time, which needs no inverse. States and outputs come first, since the expert's input
is then found at the best estimate of the state.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import diagonal, matmul, matvec
from ioc_ppl._control.stages import wrap_angles
from ioc_ppl._types import Array, Bool, Float, Scalar, Whole

from .arguments import Sources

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
    scatter: Sources[Array],
    x0: Float[Array, " n"],
    horizon: Whole,
    readings: Reading,
    sense: Callable[[Array, Array], Sensors],
    react: Callable[[Memory, Array, Array], tuple[Memory, Reaction, Extra]],
    memory: Memory,
) -> tuple[Filtered, Sensors, Reaction, Extra]:
    """Filter a trial. Returns the linearisations too, with whatever else `react` gives at each step.

    Args:
        scatter: variances.
        sense, react: they take the step and the estimate of the state. `react` also keeps a memory.
    """
    n = len(x0)
    sensed = len(channels.angular)
    picks = np.eye(n + len(scatter.motor_noise))[n + np.array(channels.inputs, int)]

    def step(
        carry: tuple[_Belief, Memory], row: tuple[Array, Reading]
    ) -> tuple[tuple[_Belief, Memory], tuple[Filtered, Sensors, Reaction, Extra]]:
        before, memory = carry
        k, (values, seen, mixing, noise) = row
        sensors = sense(k, before.mean)

        def misses(x: Array) -> Array:
            errors = values[:sensed] - sensors.values - matvec(sensors.slopes, x - sensors.at)
            errors = wrap_angles(np.array(channels.angular), errors) if any(channels.angular) else errors
            return jnp.where(seen[:sensed], errors, 0.0)

        slopes = jnp.where(seen[:sensed, None], sensors.slopes, 0.0)
        own = mixing[:sensed, :sensed]
        mixed = matvec(own, misses(before.mean))
        state, first = _update(before, mixed, matmul(own, slopes), seen[:sensed], noise[:sensed])

        memory, reaction, extra = react(memory, k, state.mean)
        joint = _with_input(state, reaction, scatter)
        errors = jnp.concatenate([misses(state.mean), values[sensed:] - matvec(picks, joint.mean)])
        slopes = jnp.concatenate([jnp.pad(slopes, ((0, 0), (0, picks.shape[1] - n))), picks])
        own = mixing[sensed:]
        joint, second = _update(joint, matvec(own, errors), matmul(own, slopes), seen[sensed:], noise[sensed:])

        cov = matmul(reaction.transition, matmul(joint.cov, reaction.transition.T))
        mean = reaction.following + matvec(reaction.transition, joint.mean - reaction.at)
        after = _Belief(jnp.where(k < horizon, mean, state.mean), (cov + cov.T) / 2 + np.eye(n) * scatter.disturbances)
        innovations, variances = map(jnp.concatenate, zip(first, second, strict=True))
        found = Filtered(innovations, variances, joint.mean)
        return (after, memory), (found, sensors, reaction, extra)

    start = _Belief(x0, np.eye(n) * scatter.start_spread)
    return lax.scan(step, (start, memory), (jnp.arange(len(readings.values)), readings))[1]


def _with_input(state: _Belief, reaction: Reaction, scatter: Sources[Array]) -> _Belief:
    """The joint belief in the state and the input."""
    gain = reaction.gain
    planned = reaction.input + matvec(gain, state.mean - reaction.at[: len(state.mean)])
    shared = matmul(gain, state.cov)
    own = matmul(shared, gain.T)
    noise = scatter.motor_noise + scatter.proportional_noise * (planned**2 + diagonal(own)) + reaction.doubt
    cov = jnp.block([[state.cov, shared.T], [shared, own + np.eye(len(own)) * noise]])
    return _Belief(jnp.concatenate([state.mean, planned]), cov)


def log_density(filtered: Filtered, seen: Bool[Array, "R C"]) -> Scalar:
    """Of the trial's recordings."""
    terms = filtered.innovations**2 / filtered.variances + jnp.log(filtered.variances) + seen * np.log(2 * np.pi)
    return -terms.sum() / 2
