"""U given the weights: the paper's eq:fullU.

On an active set, U and the tilt Y determine each other. So U is proposed through Y, in whose coordinates the density
has no volume term, and curved limits stay met.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from ioc_ppl._control.linalg import matvec
from ioc_ppl._control.stages import signal_jacobians
from ioc_ppl._mcmc.randomness import normals
from ioc_ppl._model.whitening import whitened_residuals

from ..tilt import LeastSquares, TiltResponse, conjugate_gradients
from .resolving import tilt_along, unseen_part
from .state import Proposal, Setting, tasks_at

# The precision is at least the identity, so this bounds the draw's error in standard deviations, in any direction.
_CG_TOLERANCE = 1e-3


def draw_inputs(setting: Setting) -> Proposal:
    """The Gaussian of eq:fullUexp, where J(U) and the signals are affine in U.

    It is drawn by perturbing its least squares and solving them. Heavy tails and a prior on the inputs are left to
    Metropolis–Hastings, and without them a draw that keeps the active set is always accepted.
    """
    problem, data, guide, _, frame, chain, draws = setting
    position = chain.position
    behaviour = chain.behaviour
    evidence = data.evidence
    tasks = tasks_at(problem, data, position)
    folding = evidence.folding
    sensors = folding.map(jax.vmap(partial(signal_jacobians, problem)), tasks, behaviour.start.point.variables)
    tilt_sd = position.slack * data.calibration.tilt_scale
    response = TiltResponse(behaviour.system, sensors, evidence.horizon, tilt_sd, folding)
    # The blocks' weights are the mode's, so that the Gaussian doesn't depend on the present U.
    observations = replace(evidence.observations, straightening=None)
    squares = LeastSquares(observations, chain.whitener, guide.block_weights)
    residuals = whitened_residuals(observations, chain.whitener, behaviour.signals).residuals
    white = jnp.stack([jnp.sqrt(guide.block_weights)[..., None] * residuals, *normals(draws.key, residuals.shape)], -1)
    pulls = response.displace_transposed(squares.forces_of(white, behaviour.signals.shape))
    descent = pulls[..., :1] - position.tilt[..., None]
    perturbation = pulls[..., 1:] + (evidence.live * draws.tilt)[..., None]
    right = descent + perturbation
    step = conjugate_gradients(folding, lambda y: y + squares.tilt_information(response, y), right, _CG_TOLERANCE)
    log_ratio = folding.gather(((perturbation - descent) * step).sum((1, 2, 3))) / 2
    return Proposal(position._replace(tilt=position.tilt + step[..., 0]), log_ratio, behaviour.start, frame)


def walk_inputs(setting: Setting) -> Proposal:
    """A random walk in the shape of the guide's Gaussian, where J(U) isn't affine."""
    _, data, guide, tuning, frame, chain, draws = setting
    seen = matvec(frame.own_root, draws.own)[:, chain.position.start.shape[1] :]
    step = unseen_part(data, guide, draws.tilt) + tilt_along(data, guide, seen)
    length = tuning.steps["inputs"] / jnp.sqrt(data.evidence.horizon * step.shape[2])
    moved = chain.position._replace(tilt=chain.position.tilt + data.evidence.folding.like(length, step) * step)
    return Proposal(moved, jnp.zeros(len(draws.own)), chain.behaviour.start, frame)
