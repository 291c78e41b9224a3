"""The objective of MAP (the paper's eq:kkteiv) and of TLS (eq:kktlspre).

Given the unknowns, the demonstrator meets the KKT conditions with a stationarity residual equal to the tilt. The
paper's penalty on that residual is then ½‖tilt/slack‖², and a slack of zero makes it TLS.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task
from ioc_ppl._data.arrays import strongly_typed
from ioc_ppl._model import parameters
from ioc_ppl._model.likelihood import log_likelihood
from ioc_ppl._model.priors import log_input_prior
from ioc_ppl._model.study import Evidence, Unknowns
from ioc_ppl._model.whitening import Whitener, whitened_residuals
from ioc_ppl._search.objective import Goal, log_shared_prior
from ioc_ppl._types import Array, Flag

from ..plans import Behaviour, Derivatives, differentiate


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
    """Solve all tasks from `start`. One that fails has no derivatives, and so gives no information."""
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
    behaviour, found = differentiate(problem, evidence.folding, tasks_at(vector), start, starts > 0)
    converged = behaviour.converged & jnp.isfinite(evidence.folding.gather(found.jacobian.sum((1, 2, 3))))
    chain = evidence.folding.repeat(jax.jacfwd(varied)(vector))

    def in_unknowns(columns: Array) -> Array:
        return jnp.where(evidence.folding.like(converged, columns), jnp.einsum("trsa,tab->trsb", columns, chain), 0.0)

    signals = jnp.where(jnp.isfinite(behaviour.signals), behaviour.signals, 0.0)
    response = Response(
        behaviour._replace(signals=signals, converged=converged),
        found._replace(jacobian=in_unknowns(found.jacobian), margin_jacobian=in_unknowns(found.margin_jacobian)),
    )
    return jax.tree.map(strongly_typed, response)


def negative_log_posterior(
    problem: Problem, evidence: Evidence, goal: Goal, unknowns: Unknowns, response: Response, whitener: Whitener
) -> Array:
    """The paper's P(U, β | Σ_U), up to a constant; infinite if a solve failed.

    Its terms are those of the NumPyro model's sites. In expectation its first two are those of eq:lastcost.
    """
    observations, signals = evidence.observations, response.behaviour.signals
    fit = log_likelihood(observations, whitened_residuals(observations, whitener, signals)).sum()
    tilt = unknowns.tilt / jnp.where(goal.slack > 0, goal.slack, 1.0)
    squares = (tilt**2).sum() + (evidence.start_offset(goal.calibration, unknowns.x0) ** 2).sum()
    prior = log_shared_prior(problem, evidence, goal, jnp.concatenate([unknowns.shares, unknowns.free]))
    prior += jnp.where(goal.with_priors, log_input_prior(evidence.beliefs, signals[:, :, : tilt.shape[2]]), 0.0)
    value = squares / 2 - fit - prior
    return jnp.where(response.solved & jnp.isfinite(value), value, jnp.inf)
