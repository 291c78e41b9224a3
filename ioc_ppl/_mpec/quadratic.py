"""The Gauss–Newton model of the objective, with each task's tilt eliminated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._control.problem import Problem
from .._data.arrays import diagonal, inner
from .._demonstrator.tilt import TiltResponse, conjugate_gradients, dots
from .._demonstrator.whitening import Whitener
from .._model.least_squares import LeastSquares
from .._model.likelihood import block_weights, curvature_share
from .._model.priors import log_input_prior
from .._model.study import Unknowns
from .._types import Array, Float, Scalar
from .objective import Given, Goal, Response, log_shared_prior

# Relative. The tilt's part is subtracted from the information, which at a large slack it nearly cancels.
_CG_TOLERANCE = 1e-7


class Quadratic(NamedTuple):
    """The objective falls by descent·step − ½ stepᵀ·information·step, with the priors' like terms added.

    Its K coordinates are those of a `Response`: S = q + f shared ones, and then the task's own x0.
    """

    information: Float[Array, "T K K"]  # of each task's data
    descent: Float[Array, "T K"]  # minus the gradient, with that of the prior on x0
    prior_curvature: Float[Array, "S S"]  # made positive
    prior_gradient: Float[Array, " S"]  # of the log prior
    tilt_steps: Float[Array, "T R m K+1"]  # the best tilt falls by the first K for each unit, and rises by the last
    tilt_gain: Scalar  # how far the objective falls by the tilt alone
    effects: Float[Array, " q"]  # by how many standard errors each share moves the recordings, for each unit
    unexplained: Scalar  # half the weighted sum of the groups' squared residuals
    curvature_share: Scalar  # the part of `information` that is the likelihood's real curvature
    weights: Float[Array, "G blocks"]  # of the blocks in the least squares
    input_gradient: Float[Array, "T R m"] | None  # of the log prior on the inputs, if there is one
    input_curvature: Float[Array, "T R m"] | None


def tilt_response(given: Given, goal: Goal, response: Response) -> TiltResponse:
    system, sensors = response.behaviour.system, response.derivatives.sensors
    return TiltResponse(system, sensors, given.evidence.horizon, goal.calibration.tilt_scale, given.evidence.folding)


def linearize(
    problem: Problem, given: Given, goal: Goal, unknowns: Unknowns, response: Response, whitener: Whitener
) -> Quadratic:
    """The model around these unknowns."""
    evidence, signals, jacobian = given.evidence, response.behaviour.signals, response.derivatives.jacobian
    observations, folding, q = evidence.observations, evidence.folding, len(unknowns.shares)
    residuals = evidence.demonstrator.residuals(observations, whitener, signals).residuals
    weights = block_weights(observations, residuals)
    input_gradient, input_curvature = _input_prior_terms(given, goal, signals[:, :, : len(problem.inputs)])
    squares = LeastSquares(evidence.demonstrator, observations, whitener, weights, input_curvature)
    columns = squares.with_residuals(jacobian, residuals, input_gradient)
    products = folding.gather(squares.products(columns))
    effects = jnp.sqrt(diagonal(products[:, :q, :q]).sum(0))

    def eliminate_tilt() -> tuple[Array, Array]:
        tilts, slack = tilt_response(given, goal, response), goal.slack
        coupling = tilts.displace_transposed(squares.forces(columns))
        coupling -= (jnp.arange(coupling.shape[-1]) == jacobian.shape[-1]) * unknowns.tilt[..., None] / slack**2
        tolerance = _CG_TOLERANCE * jnp.sqrt(dots(folding, coupling, coupling))
        steps = conjugate_gradients(
            folding, lambda y: y / slack**2 + squares.tilt_information(tilts, y), coupling, tolerance
        )
        return steps, folding.gather(inner(coupling, steps))

    untilted = jnp.zeros((*unknowns.tilt.shape, products.shape[1])), jnp.zeros_like(products)
    steps, taken = lax.cond((goal.slack > 0) & response.solved, eliminate_tilt, lambda: untilted)
    products = (products - taken)[:, :-1]
    offset = evidence.start_offset(goal.calibration, unknowns.x0)
    descent = products[..., -1] - jnp.pad(offset, ((0, 0), (q + len(unknowns.free), 0)))
    return Quadratic(
        products[..., :-1],
        descent,
        *shared_prior_terms(problem, given, goal, unknowns),
        tilt_steps=steps,
        tilt_gain=taken[:, -1, -1].sum() / 2,
        effects=effects,
        unexplained=(weights[..., None] * residuals**2).sum() / 2,
        curvature_share=jnp.asarray(curvature_share(observations, residuals), float),
        weights=weights,
        input_gradient=input_gradient,
        input_curvature=input_curvature,
    )


def _finite_or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values).all(), values, 0.0)


def shared_prior_terms(problem: Problem, given: Given, goal: Goal, unknowns: Unknowns) -> tuple[Array, Array]:
    """The log prior's curvature, with each eigenvalue made positive, and its gradient."""
    shared = jnp.concatenate([unknowns.shares, unknowns.free])
    if not unknowns.free.size and not given.evidence.beliefs.named:
        return jnp.zeros((len(shared), len(shared))), jnp.zeros_like(shared)
    slope = jax.grad(lambda shared: log_shared_prior(problem, given.evidence, goal, shared))
    hessian, gradient = jax.jacfwd(lambda shared: (slope(shared),) * 2, has_aux=True)(shared)
    size = jnp.concatenate([jnp.ones_like(unknowns.shares), given.parameter_spread])
    eigenvalues, axes = jnp.linalg.eigh(_finite_or_zero(hessian) * size * size[:, None])
    return (axes * jnp.abs(eigenvalues)) @ axes.T / size / size[:, None], _finite_or_zero(gradient)


def _input_prior_terms(given: Given, goal: Goal, inputs: Float[Array, "T R m"]) -> tuple[Array | None, Array | None]:
    """The gradient of the log prior on the inputs, and a diagonal curvature."""
    beliefs = given.evidence.beliefs
    if beliefs.inputs is None:
        return None, None
    # Row sums of the Hessian: exact for independent entries, and the search corrects for the rest.
    slope, bend = jax.jvp(jax.grad(lambda u: log_input_prior(beliefs, u)), (inputs,), (jnp.ones_like(inputs),))
    return goal.with_priors * _finite_or_zero(slope), goal.with_priors * _finite_or_zero(jnp.abs(bend))
