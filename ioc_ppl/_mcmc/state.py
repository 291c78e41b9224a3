"""The state of a chain, and what all moves share."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control.problem import Problem
from .._model import parameters
from .._model.likelihood import NoiseState, Whitener, log_likelihood, residuals
from .._model.network import Network
from .._model.priors import SLACK_SCALE, log_input_prior, log_share_prior

RADIUS_SPREAD = 0.05


class Position(NamedTuple):
    """The coordinates (θ, Y), in which the density has no volume term.

    The shares are `shared[:q]` over its absolute sum. The length that this leaves free has a narrow prior
    of its own, so that proposals can be plain Gaussians, also where signed weights cross zero.
    """

    shared: Any  # (q + parameters,)
    start: Any  # (T, start_count): x0, in standard deviations of its prior
    tilt: Any  # (T, R, m), likewise
    slack: Any


class Plans(NamedTuple):
    """The demonstrator's trajectories at a position."""

    signals: Any  # (T, R, signals)
    multipliers: Any  # (T, R, limits)


class Chain(NamedTuple):
    position: Position
    plans: Plans
    noise: NoiseState
    whitener: Whitener


def split_shared(network: Network, shared: Any) -> tuple[Any, Any]:
    """The shares and the free parameters."""
    q = len(network.beliefs.signed)
    return shared[..., :q] / abs(shared[..., :q]).sum(-1, keepdims=True), shared[..., q:]


def starts(network: Network, position: Position) -> Array:
    """(T, n): x0."""
    centre = network.calibration.start_centre
    if not position.start.size:
        return centre
    return centre + network.unknown_start * network.calibration.start_spread * position.start


def radius(signs: Array, weights: Array) -> Array:
    """A length that is linear near the orthant `signs`, and positive everywhere."""
    return jnp.maximum((signs * weights).sum(), 0.3 * jnp.abs(weights).sum())


def log_shared_prior(problem: Problem, network: Network, signs: Array, position: Position) -> Array:
    """The log prior of the shared coordinates and of log(slack)."""
    weights, free = jnp.split(position.shared, [len(signs)])
    total = log_share_prior(network.beliefs, weights, network.calibration.weight_scale)
    total += parameters.log_prior(problem, free) - (jnp.log(radius(signs, weights)) / RADIUS_SPREAD) ** 2 / 2
    if network.learn_slack:
        total += jnp.log(position.slack) - jnp.log1p((position.slack / SLACK_SCALE) ** 2)
    return total


def log_task_density(network: Network, whitener: Whitener, position: Position, signals: Array) -> Array:
    """(T,): each task's likelihood, with the priors of its tilt, its start and its inputs."""
    observations = network.observations
    fit = log_likelihood(observations, whitener, residuals(observations, signals))
    if len(fit) != len(signals):
        fit = jax.ops.segment_sum(fit, observations.owner, len(signals), indices_are_sorted=True)
    fit += log_input_prior(network.beliefs, signals[:, :, : position.tilt.shape[2]])
    return fit - ((position.tilt**2).sum((1, 2)) + (position.start**2).sum(1)) / 2


def normals(key: Array, *shapes: tuple[int, ...]) -> list[Array]:
    """Standard normal arrays from one call of the generator, since each call is slow to compile."""
    sizes = [math.prod(shape) for shape in shapes]
    drawn = jax.random.normal(key, (sum(sizes),))
    return [drawn[sum(sizes[:i]) : sum(sizes[: i + 1])].reshape(shape) for i, shape in enumerate(shapes)]


def metropolis(normal: Array, log_ratio: Array) -> tuple[Array, Array]:
    """Whether to accept, given a standard normal draw, and the chance of it. NaN is a rejection."""
    chance = jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))
    return jax.lax.erf(jnp.abs(normal) / math.sqrt(2)) < chance, chance
