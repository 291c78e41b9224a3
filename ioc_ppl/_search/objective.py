"""What a search for one cost minimises, and its quadratic model."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._control.problem import Problem
from .._control.stages import Tracking
from .._model import parameters
from .._model.noise import NoiseRule
from .._model.priors import log_ratio_prior, ratio_bounds
from .._model.study import Evidence, Study, Unknowns
from .._model.weights import Calibration
from .._types import Array, Flag, Float, Scalar


class Given(NamedTuple):
    """What stays the same in all searches of a study."""

    evidence: Evidence
    noise_rule: NoiseRule
    parameter_spread: Float[Array, " f"]  # under their priors
    ratio_bounds: Float[Array, "bounds q"]  # rows a with a·θ ≥ 0, from the supports of the priors


def given_of(study: Study) -> Given:
    """The study's arrays."""
    return Given(study.evidence, study.noise.rule, study.parameter_prior.spread, ratio_bounds(study.beliefs))


class Goal(NamedTuple):
    """One of the problems on the way to an estimate."""

    calibration: Calibration
    slack: Scalar = 0.0
    with_priors: Flag = False  # whether the priors on the weights and the inputs count; TLS goes without
    tracking: Tracking | None = None  # relaxes optimality: the demonstrator is also pulled towards the data


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quadratic:
    """The objective falls by descent·step − ½ stepᵀ·information·step, with the priors' like terms added.

    Its K coordinates are S shared ones (the shares, the free parameters and any open levels), and then a task's own x0
    in standard deviations of its prior.
    """

    information: Float[Array, "T K K"]  # of each task's data
    descent: Float[Array, "T K"]  # minus the gradient, with that of the prior on x0
    prior_curvature: Float[Array, "S S"]  # made positive
    prior_gradient: Float[Array, " S"]  # of the log prior
    effects: Float[Array, " q"]  # by how many standard errors each share moves the recordings, for each unit
    curvature_share: Scalar  # the part of `information` that is the likelihood's real curvature
    eliminated_gain: Scalar  # how far the objective falls by unknowns that were eliminated, such as the tilt


def log_shared_prior(problem: Problem, evidence: Evidence, goal: Goal, shared: Float[Array, " q+f"]) -> Array:
    """The log prior of the weights' ratios and the free parameters."""
    shares, free = jnp.split(shared, [len(evidence.beliefs.signed)])
    total = parameters.log_prior(problem, free)
    if not evidence.beliefs.named:
        return total
    theta = shares / goal.calibration.weight_scale
    return total + jax.lax.cond(goal.with_priors, lambda: log_ratio_prior(evidence.beliefs, theta), lambda: 0.0)


def finite_or_zero(values: Array) -> Array:
    """All zeros, unless every value is finite."""
    return jnp.where(jnp.isfinite(values).all(), values, 0.0)


def shared_prior_terms(problem: Problem, given: Given, goal: Goal, unknowns: Unknowns) -> tuple[Array, Array]:
    """The log prior's curvature, with each eigenvalue made positive, and its gradient."""
    shared = jnp.concatenate([unknowns.shares, unknowns.free])
    if not unknowns.free.size and not given.evidence.beliefs.named:
        return jnp.zeros((len(shared), len(shared))), jnp.zeros_like(shared)
    slope = jax.grad(lambda shared: log_shared_prior(problem, given.evidence, goal, shared))
    hessian, gradient = jax.jacfwd(lambda shared: (slope(shared),) * 2, has_aux=True)(shared)
    size = jnp.concatenate([jnp.ones_like(unknowns.shares), given.parameter_spread])
    eigenvalues, axes = jnp.linalg.eigh(finite_or_zero(hessian) * size * size[:, None])
    return (axes * jnp.abs(eigenvalues)) @ axes.T / size / size[:, None], finite_or_zero(gradient)
