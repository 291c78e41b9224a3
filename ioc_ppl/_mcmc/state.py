"""The state of a chain, and the NumPyro model's density there."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._control.problem import Problem
from .._control.stages import Task
from .._data.arrays import namespace
from .._demonstrator.interface import Behaviour
from .._demonstrator.whitening import NoiseState, Whitener
from .._model import parameters
from .._model.network import NetworkData, Solved, Trace, bayesian_network, log_terms, noise_sites, plan_sites, run_model
from .._model.priors import Beliefs
from .._model.weights import normalized
from .._types import Array, Bool, Float, Scalar

RADIUS_SPREAD = 0.05
"""The prior sd of the log of the shares' length, which has no effect on the model."""

_LEAST_RADIUS = 0.3  # of Σ|w|: it takes over far from the mode's orthant, where the linear radius would vanish


class Position(NamedTuple):
    """The coordinates (θ, Y), in which the density has no volume term.

    The shares are `shared[:q]` over its absolute sum. The length that this leaves free has a narrow prior
    of its own, so that proposals can be plain Gaussians, also where signed weights cross zero. The entry of
    a weight that is held at zero has no effect either, and is standard normal.
    """

    shared: Float[Array, " q+f"]
    start: Float[Array, "T starts"]  # x0, in standard deviations of its prior
    tilt: Float[Array, "T R m"]  # likewise
    slack: Scalar


class Chain(NamedTuple):
    position: Position
    behaviour: Behaviour  # the demonstrator's, at that position
    noise: NoiseState
    whitener: Whitener


class Density(NamedTuple):
    """The log posterior of a position, given the noise."""

    shared: Scalar
    tasks: Float[Array, " T"]  # Given the shared unknowns, the tasks are independent.


def split_shared(data: NetworkData, shared: Float[Array, " q+f"]) -> tuple[Float[Array, " q"], Float[Array, " f"]]:
    """The shares and the free parameters."""
    present = data.evidence.beliefs.present
    return normalized(present * shared[: len(present)]), shared[len(present) :]


def signs_of(beliefs: Beliefs, shares: Float[Array, " q"]) -> Float[Array, " q"]:
    """The orthant of these shares, with zero for a weight that is held at zero."""
    return namespace(shares).where(shares < 0, -1.0, 1.0) * beliefs.present


def have_their_signs(beliefs: Beliefs, weights: Float[Array, "... q"]) -> Bool[Array, "..."]:
    """Whether no weight is negative that may not be."""
    return (np.array(beliefs.signed) | ~beliefs.present | (weights >= 0)).all(-1)


def radius(signs: Float[Array, " q"], weights: Float[Array, " q"]) -> Array:
    """A length that is linear near the orthant `signs`, and positive everywhere."""
    xp = namespace(weights)
    return xp.maximum((signs * weights).sum(), _LEAST_RADIUS * xp.abs(signs * weights).sum())


def log_radius_prior(signs: Float[Array, " q"], weights: Float[Array, " q"]) -> Array:
    """What a chain's own copy of the shares adds to their log density: the prior of its length, and the Jacobian."""
    squares = (jnp.log(radius(signs, weights)) / RADIUS_SPREAD) ** 2 + ((signs == 0) * weights**2).sum()
    return -jnp.abs(signs).sum() * jnp.log(jnp.abs(signs * weights).sum()) - squares / 2


def tasks_at(problem: Problem, data: NetworkData, position: Position) -> Task:
    """The forward problems."""
    evidence, calibration = data.evidence, data.calibration
    shares, free = split_shared(data, position.shared)
    x0 = evidence.shifted_start(calibration, calibration.start_centre, position.start)
    return evidence.tasks(calibration, shares, parameters.constrain(problem, free), x0, position.slack * position.tilt)


def trace_at(problem: Problem, data: NetworkData, chain: Chain) -> Trace:
    """Run the NumPyro model at the chain's values."""
    position, tasks = chain.position, tasks_at(problem, data, chain.position)
    shares, free = split_shared(data, position.shared)
    sites = {
        "shares": shares,
        **parameters.constrain(problem, free),
        "start": tasks.x0,
        "slack": jnp.asarray(position.slack),
        **plan_sites(problem, data.evidence, chain.behaviour, data.usual["inputs"].shape[1]),
        **noise_sites(chain.noise),
    }
    return run_model(
        bayesian_network, sites, problem, data, Solved(tasks.tilt, chain.behaviour.signals, chain.whitener)
    )


def log_density(problem: Problem, data: NetworkData, signs: Float[Array, " q"], chain: Chain) -> Density:
    """The model's density, times the Jacobians from its sites to a `Position`."""
    trace, position = trace_at(problem, data, chain), chain.position
    weights, free = jnp.split(position.shared, [len(signs)])
    shared = sum(term.sum() for term in log_terms(trace, "shares", "slack", *problem.parameters))
    shared += parameters.log_jacobian(problem, free) + data.learn_slack * jnp.log(position.slack)
    shared += log_radius_prior(signs, weights)

    m, (recordings, stationarity) = position.tilt.shape[2], log_terms(trace, "recordings", "stationarity")
    tasks = data.evidence.by_task(recordings) + data.evidence.folding.gather(stationarity)
    tasks += sum(log_terms(trace, "start", "inputs"))
    # The entries of `start` that belong to a known x0 have no effect, and are standard normal as the guide takes them.
    tasks -= (~data.evidence.unknown_start * position.start**2).sum(1) / 2
    return Density(shared, tasks + m * data.evidence.horizon * jnp.log(position.slack))
