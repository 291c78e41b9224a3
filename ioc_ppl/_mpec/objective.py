"""The objective of MAP (the paper's eq:kkteiv) and of TLS (eq:kktlspre).

Given the unknowns, the demonstrator meets the KKT conditions with a stationarity residual equal to the tilt. The
paper's penalty on that residual is then ½‖tilt/slack‖², and a slack of zero makes it TLS.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Task, Tracking
from .._data.arrays import strongly_typed
from .._demonstrator.interface import Behaviour, Derivatives
from .._demonstrator.whitening import Whitener
from .._model import parameters
from .._model.covariance import NoiseRule
from .._model.likelihood import log_likelihood
from .._model.priors import log_input_prior, log_ratio_prior, ratio_bounds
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
    return Given(study.evidence, study.noise.rule, study.parameter_prior.spread, ratio_bounds(study.beliefs))


class Goal(NamedTuple):
    """One of the problems on the way to an estimate."""

    calibration: Calibration
    slack: Scalar = 0.0
    with_priors: Flag = False  # whether the priors on the weights and the inputs count; TLS goes without
    tracking: Tracking | None = None  # relaxes optimality: the demonstrator is also pulled towards the data


class Response(NamedTuple):
    """The demonstrator at one value of the unknowns.

    Derivatives have K columns: the shares, the free parameters, and then the task's own x0 in prior sds.
    """

    behaviour: Behaviour
    derivatives: Derivatives

    @property
    def solved(self) -> Flag:
        return self.behaviour.converged.all()

    @property
    def active(self) -> Array:
        """(T, R, limits): the active set."""
        return self.behaviour.system.stiffness > 0


def respond(problem: Problem, evidence: Evidence, goal: Goal, unknowns: Unknowns, start: Start) -> Response:
    """Solve all tasks from `start`. If one fails, there are no derivatives, and so no information."""
    calibration, starts = goal.calibration, evidence.unknown_start.shape[1]
    q, count = len(unknowns.shares), len(unknowns.x0)

    def tasks_at(vector: Array) -> Task:
        shares, free, shift = jnp.split(vector, [q, len(vector) - starts])
        x0 = evidence.shifted_start(calibration, unknowns.x0, jnp.broadcast_to(shift, (count, starts)))
        constants = parameters.constrain(problem, free)
        return evidence.tasks(calibration, shares, constants, x0, unknowns.tilt, goal.tracking)

    def varied(vector: Array) -> Array:
        tasks = tasks_at(vector)
        return jax.vmap(lambda *row: ravel_pytree(row)[0])(tasks.theta, tasks.parameters, tasks.x0[:, :starts])

    vector = jnp.concatenate([unknowns.shares, unknowns.free, jnp.zeros(starts)])
    behaviour, found = evidence.demonstrator.respond(problem, tasks_at(vector), start, starts > 0)
    converged = behaviour.converged & jnp.isfinite(evidence.folding.gather(found.jacobian.sum((1, 2, 3))))
    chain = evidence.folding.repeat(jax.jacfwd(varied)(vector))

    def in_unknowns(columns: Array) -> Array:
        return jnp.where(converged.all(), jnp.einsum("trsa,tab->trsb", columns, chain), 0.0)

    signals = jnp.where(jnp.isfinite(behaviour.signals), behaviour.signals, 0.0)
    response = Response(
        behaviour._replace(signals=signals, converged=converged),
        found._replace(jacobian=in_unknowns(found.jacobian), margin_jacobian=in_unknowns(found.margin_jacobian)),
    )
    return jax.tree.map(strongly_typed, response)


def log_shared_prior(problem: Problem, evidence: Evidence, goal: Goal, shared: Float[Array, " q+f"]) -> Array:
    """The log prior of the weights' ratios and the free parameters."""
    shares, free = jnp.split(shared, [len(evidence.beliefs.signed)])
    total = parameters.log_prior(problem, free)
    if not evidence.beliefs.named:
        return total
    theta = shares / goal.calibration.weight_scale
    return total + jax.lax.cond(goal.with_priors, lambda: log_ratio_prior(evidence.beliefs, theta), lambda: 0.0)


def negative_log_posterior(
    problem: Problem, evidence: Evidence, goal: Goal, unknowns: Unknowns, response: Response, whitener: Whitener
) -> Array:
    """The paper's P(U, β | Σ_U), up to a constant; infinite if a solve failed.

    Its terms are those of the NumPyro model's sites. In expectation its first two are those of eq:lastcost.
    """
    observations, signals = evidence.observations, response.behaviour.signals
    fit = log_likelihood(observations, evidence.demonstrator.residuals(observations, whitener, signals)).sum()
    tilt = unknowns.tilt / jnp.where(goal.slack > 0, goal.slack, 1.0)
    squares = (tilt**2).sum() + (evidence.start_offset(goal.calibration, unknowns.x0) ** 2).sum()
    prior = log_shared_prior(problem, evidence, goal, jnp.concatenate([unknowns.shares, unknowns.free]))
    prior += jnp.where(goal.with_priors, log_input_prior(evidence.beliefs, signals[:, :, : tilt.shape[2]]), 0.0)
    value = squares / 2 - fit - prior
    return jnp.where(response.solved & jnp.isfinite(value), value, jnp.inf)
