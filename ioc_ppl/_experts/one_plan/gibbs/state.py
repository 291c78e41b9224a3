"""The state of a chain, the NumPyro model's density there, and what a proposal is given and returns."""

from typing import NamedTuple

import jax.numpy as jnp

from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task
from ioc_ppl._mcmc.adaptation import Tuning
from ioc_ppl._mcmc.shares import log_radius_prior
from ioc_ppl._model import parameters
from ioc_ppl._model.network import Trace, log_terms, log_total, noise_sites, run_model
from ioc_ppl._model.priors import within_support
from ioc_ppl._model.weights import normalized
from ioc_ppl._model.whitening import NoiseState, Whitener
from ioc_ppl._types import Array, Float, Scalar

from ..plans import Behaviour
from .guide import Frame, Guide, Position
from .sites import GibbsData, Solved, plan_sites


class Chain(NamedTuple):
    """Where a chain stands, with what was solved there."""

    position: Position
    behaviour: Behaviour  # the plans at that position
    noise: NoiseState
    whitener: Whitener


class Density(NamedTuple):
    """The log posterior of a position, given the noise."""

    shared: Scalar
    tasks: Float[Array, " T"]  # Given the shared unknowns, the tasks are independent.


def split_shared(data: GibbsData, shared: Float[Array, " q+f"]) -> tuple[Float[Array, " q"], Float[Array, " f"]]:
    """The shares and the free parameters."""
    present = data.evidence.beliefs.present
    return normalized(present * shared[: len(present)]), shared[len(present) :]


def tasks_at(problem: Problem, data: GibbsData, position: Position) -> Task:
    """The forward problems."""
    evidence = data.evidence
    calibration = data.calibration
    shares, free = split_shared(data, position.shared)
    x0 = evidence.shifted_start(calibration, calibration.start_centre, position.start)
    return evidence.tasks(calibration, shares, parameters.constrain(problem, free), x0, position.slack * position.tilt)


def trace_at(problem: Problem, data: GibbsData, chain: Chain) -> Trace:
    """Run the NumPyro model at the chain's values."""
    tasks = tasks_at(problem, data, chain.position)
    shares, free = split_shared(data, chain.position.shared)
    sites = {
        "shares": shares,
        **parameters.constrain(problem, free),
        "start": tasks.x0,
        "slack": jnp.asarray(chain.position.slack),
        **plan_sites(problem, data.evidence, chain.behaviour, data.expert.usual["inputs"].shape[1]),
        **noise_sites(chain.noise),
    }
    return run_model(problem, data, Solved(tasks.tilt, chain.behaviour.signals, chain.whitener), sites)


def log_density(problem: Problem, data: GibbsData, signs: Float[Array, " q"], chain: Chain) -> Density:
    """The model's density, times the Jacobians from its sites to a `Position`."""
    trace = trace_at(problem, data, chain)
    position = chain.position
    weights, free = jnp.split(position.shared, [len(signs)])
    shared = log_total(trace, "shares", "slack", *problem.parameters)
    shared += parameters.log_jacobian(problem, free) + data.expert.learn_slack * jnp.log(position.slack)
    shared += log_radius_prior(signs, weights)

    recordings, stationarity = log_terms(trace, "recordings", "stationarity")
    tasks = data.evidence.by_task(recordings) + data.evidence.folding.gather(stationarity)
    # U comes from a solve, and so may lie outside the support of its prior.
    inputs = trace["inputs"]
    tasks += within_support(inputs["fn"], inputs["value"].reshape(inputs["fn"].shape()))
    tasks += sum(log_terms(trace, "start"))
    # The entries of `start` that belong to a known x0 have no effect, and are standard normal as the guide takes them.
    tasks -= (~data.evidence.unknown_start * position.start**2).sum(1) / 2
    return Density(shared, tasks + position.tilt.shape[2] * data.evidence.horizon * jnp.log(position.slack))


class Normals(NamedTuple):
    """Standard normal values, enough for any one proposal, and a key for a proposal that needs more."""

    shared: Float[Array, "candidates q+f+dof"]
    own: Float[Array, "T L"]
    tilt: Float[Array, "T R m"]
    key: Array


class Setting(NamedTuple):
    """All that a proposal may depend on."""

    problem: Problem
    data: GibbsData
    guide: Guide
    tuning: Tuning
    frame: Frame
    chain: Chain
    draws: Normals


class Proposal(NamedTuple):
    """A new position, with what its acceptance needs."""

    position: Position
    log_ratio: Float[Array, " T"]  # each task's part of log q(old | new) − log q(new | old), with any Jacobian
    start: Start  # of the forward solve there
    frame: Frame  # at its slack
