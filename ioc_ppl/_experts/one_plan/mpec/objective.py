"""The objective of MAP (the paper's eq:kkteiv) and of TLS (eq:kktlspre), and its Gauss–Newton model.

Given the unknowns, the demonstrator meets the KKT conditions with a stationarity residual equal to the tilt. The
paper's penalty on that residual is then ½‖tilt/slack‖², and a slack of zero makes it TLS.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task
from ioc_ppl._data.arrays import diagonal, inner, strongly_typed
from ioc_ppl._model import parameters
from ioc_ppl._model.priors import log_input_prior
from ioc_ppl._model.study import Evidence, Unknowns
from ioc_ppl._model.whitening import Whitener, block_weights, curvature_share, log_likelihood, whitened_residuals
from ioc_ppl._search.objective import Given, Goal, Quadratic, finite_or_zero, log_shared_prior, shared_prior_terms
from ioc_ppl._search.tangent import take_step
from ioc_ppl._types import Array, Flag, Float, Scalar

from ..plans import Behaviour, Derivatives, differentiate
from ..tilt import LeastSquares, TiltResponse, conjugate_gradients, dots

# Relative. The tilt's part is subtracted from the information, which at a large slack it nearly cancels.
_CG_TOLERANCE = 1e-7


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
    starts = evidence.unknown_start.shape[1]

    def tasks_at(vector: Array) -> Task:
        shares, free, shift = jnp.split(vector, [len(unknowns.shares), len(vector) - starts])
        x0 = evidence.shifted_start(goal.calibration, unknowns.x0, jnp.broadcast_to(shift, (len(unknowns.x0), starts)))
        constants = parameters.constrain(problem, free)
        return evidence.tasks(goal.calibration, shares, constants, x0, unknowns.tilt, goal.tracking)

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
    found = found._replace(jacobian=in_unknowns(found.jacobian), margin_jacobian=in_unknowns(found.margin_jacobian))
    response = Response(behaviour._replace(signals=signals, converged=converged), found)
    return jax.tree.map(strongly_typed, response)


def negative_log_posterior(
    problem: Problem, evidence: Evidence, goal: Goal, unknowns: Unknowns, response: Response, whitener: Whitener
) -> Array:
    """The paper's P(U, β | Σ_U), up to a constant; infinite if a solve failed.

    Its terms are those of the NumPyro model's sites. In expectation its first two are those of eq:lastcost.
    """
    signals = response.behaviour.signals
    fit = log_likelihood(evidence.observations, whitened_residuals(evidence.observations, whitener, signals)).sum()
    tilt = unknowns.tilt / jnp.where(goal.slack > 0, goal.slack, 1.0)
    squares = (tilt**2).sum() + (evidence.start_offset(goal.calibration, unknowns.x0) ** 2).sum()
    prior = log_shared_prior(problem, evidence, goal, jnp.concatenate([unknowns.shares, unknowns.free]))
    prior += jnp.where(goal.with_priors, log_input_prior(evidence.beliefs, signals[:, :, : tilt.shape[2]]), 0.0)
    value = squares / 2 - fit - prior
    return jnp.where(response.solved & jnp.isfinite(value), value, jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TiltedQuadratic(Quadratic):
    """With what the elimination of the tilt leaves behind, and the least squares that it came from."""

    tilt_steps: Float[Array, "T R m K+1"]  # the best tilt falls by the first K for each unit, and rises by the last
    unexplained: Scalar  # half the weighted sum of the groups' squared residuals
    weights: Float[Array, "G blocks"]  # of the blocks in the least squares
    input_gradient: Float[Array, "T R m"] | None  # of the log prior on the inputs, if there is one
    input_curvature: Float[Array, "T R m"] | None


def step_with_tilt(
    given: Given,
    goal: Goal,
    unknowns: Unknowns,
    quadratic: TiltedQuadratic,
    change: Float[Array, "T K"],
    damping: Scalar = 0.0,
    zeroed: Flag = False,
) -> Unknowns:
    """`take_step`, with the tilt following."""
    follows = (quadratic.tilt_steps[..., :-1] * given.evidence.folding.repeat(change)[:, None, None]).sum(-1)
    tilt = unknowns.tilt + quadratic.tilt_steps[..., -1] / (1 + damping) - follows
    return take_step(given, goal, unknowns, change, zeroed)._replace(tilt=tilt)


def tilt_response(given: Given, goal: Goal, response: Response) -> TiltResponse:
    """The linear map from tilts to signals at these plans."""
    system = response.behaviour.system
    sensors = response.derivatives.sensors
    return TiltResponse(system, sensors, given.evidence.horizon, goal.calibration.tilt_scale, given.evidence.folding)


def linearize(
    problem: Problem, given: Given, goal: Goal, unknowns: Unknowns, response: Response, whitener: Whitener
) -> TiltedQuadratic:
    """The model around these unknowns."""
    signals = response.behaviour.signals
    jacobian = response.derivatives.jacobian
    observations = given.evidence.observations
    folding = given.evidence.folding
    q = len(unknowns.shares)
    residuals = whitened_residuals(observations, whitener, signals).residuals
    weights = block_weights(observations, residuals)
    input_gradient, input_curvature = _input_prior_terms(given, goal, signals[:, :, : len(problem.inputs)])
    squares = LeastSquares(observations, whitener, weights, input_curvature)
    columns = squares.with_residuals(jacobian, residuals, input_gradient)
    products = folding.gather(squares.products(columns))
    effects = jnp.sqrt(diagonal(products[:, :q, :q]).sum(0))

    def eliminate_tilt() -> tuple[Array, Array]:
        tilts = tilt_response(given, goal, response)
        coupling = tilts.displace_transposed(squares.forces(columns))
        coupling -= (jnp.arange(coupling.shape[-1]) == jacobian.shape[-1]) * unknowns.tilt[..., None] / goal.slack**2
        tolerance = _CG_TOLERANCE * jnp.sqrt(dots(folding, coupling, coupling))
        steps = conjugate_gradients(
            folding, lambda y: y / goal.slack**2 + squares.tilt_information(tilts, y), coupling, tolerance
        )
        return steps, folding.gather(inner(coupling, steps))

    untilted = jnp.zeros((*unknowns.tilt.shape, products.shape[1])), jnp.zeros_like(products)
    steps, taken = lax.cond((goal.slack > 0) & response.solved, eliminate_tilt, lambda: untilted)
    products = (products - taken)[:, :-1]
    offset = given.evidence.start_offset(goal.calibration, unknowns.x0)
    descent = products[..., -1] - jnp.pad(offset, ((0, 0), (q + len(unknowns.free), 0)))
    prior_curvature, prior_gradient = shared_prior_terms(problem, given, goal, unknowns)
    return TiltedQuadratic(
        products[..., :-1],
        descent,
        prior_curvature,
        prior_gradient,
        tilt_steps=steps,
        eliminated_gain=taken[:, -1, -1].sum() / 2,
        effects=effects,
        unexplained=(weights[..., None] * residuals**2).sum() / 2,
        curvature_share=jnp.asarray(curvature_share(observations, residuals), float),
        weights=weights,
        input_gradient=input_gradient,
        input_curvature=input_curvature,
    )


def _input_prior_terms(given: Given, goal: Goal, inputs: Float[Array, "T R m"]) -> tuple[Array | None, Array | None]:
    """The gradient of the log prior on the inputs, and a diagonal curvature."""
    beliefs = given.evidence.beliefs
    if beliefs.inputs is None:
        return None, None
    # Row sums of the Hessian: exact for independent entries, and the search corrects for the rest.
    slope, bend = jax.jvp(jax.grad(lambda u: log_input_prior(beliefs, u)), (inputs,), (jnp.ones_like(inputs),))
    return goal.with_priors * finite_or_zero(slope), goal.with_priors * finite_or_zero(jnp.abs(bend))
