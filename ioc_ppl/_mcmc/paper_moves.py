"""The paper's moves, in its coordinates (θ, λ, U): β given U, and U given β.

Each proposes from the paper's Gaussian conditional, and Metropolis–Hastings corrects for the signs, the
priors and the volume term. Neither changes the active set. Their algebra is dense in the horizon.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._control.linalg import choose
from .._control.problem import Problem
from .._control.stages import rollout, signals
from .._model import plan
from .._model.arrays import in_turn
from .._model.likelihood import residuals, whiten
from .._model.network import Network
from .._model.numpyro_model import plan_terms
from .._model.priors import SHARE_SPREAD, log_share_prior
from .._model.study import Tasks
from .._runtime import compiled
from .guide import Guide
from .state import Chain, Plans, log_task_density, metropolis, normals, radius, split_shared, starts

_MOST_INPUTS = 100
_MOST_WORK = 2e7  # tasks × inputs³
_MOST_GROWTH = 1e5


class Shape(NamedTuple):
    """What was detected of the problem's structure."""

    affine: bool  # whether J(U)β and the recorded signals are affine in U
    curved: tuple[bool, ...]  # (R·limits,): the limits that aren't


@compiled
def _linearize(problem: Problem, network: Network, shares: Array, free: Array, x0: Array, plans: Plans) -> Any:
    m = len(problem.inputs)

    def one(known: Tasks, x0: Array, inputs: Array, multipliers: Array) -> tuple[Array, ...]:
        task = network.task(problem, known, shares, free, x0)
        hessian = plan.curvature(problem, task, inputs, multipliers)
        motion = jax.jacfwd(lambda u: signals(problem, task, rollout(problem, task, u)))(inputs)
        return (
            plan.optimality(problem, task, inputs, multipliers).normals,
            hessian,
            motion.reshape(*motion.shape[:2], -1),
        )

    return in_turn(one)(network.tasks, x0, plans.signals[:, :, :m], plans.multipliers)


def detect_shape(problem: Problem, network: Network, guide: Guide, plans: Plans) -> Shape | None:
    """Compare the derivatives at the mode with those somewhere else. None if these moves must sit out."""
    count, rows, m = guide.mode.tilt.shape
    if (rows - 1) * m > _MOST_INPUTS or count * (rows * m) ** 3 > _MOST_WORK:
        return None
    rng, size = np.random.default_rng(0), network.calibration.input_size
    shares, free = split_shared(network, guide.mode.shared)
    elsewhere = plans.signals.copy()
    elsewhere[:, :, :m] += 0.1 * size * rng.standard_normal((count, rows, m))
    at = problem, network, shares + 0.1, free, starts(network, guide.mode)
    here, there = (
        jax.tree.map(np.asarray, _linearize(*at, Plans(s, plans.multipliers))) for s in (plans.signals, elsewhere)
    )
    moved = np.abs(here[2][:, :, m : m + len(problem.states)] * np.tile(size, rows)).max((0, 1, 3))
    if not (moved < _MOST_GROWTH * network.calibration.start_spread).all():
        return None  # So unstable that a rollout loses its digits.
    normals_same, hessian_same, motion_same = (np.isclose(a, b, 1e-8, 0) for a, b in zip(here, there, strict=True))
    affine = hessian_same.all() and motion_same[:, :, network.observations.channels].all()
    return Shape(bool(affine), tuple((~normals_same.all((0, 2))).tolist()))


def _evaluate(
    problem: Problem, network: Network, chain: Chain, shared: Array, inputs: Array, multipliers: Array
) -> Any:
    """The chain at these values of the model's sites, and each task's log density in those coordinates."""
    position = chain.position
    at = *split_shared(network, shared), starts(network, position)
    residual, volume, predicted = plan_terms(problem, network, *at, inputs, multipliers)
    tilt = residual / (position.slack * network.calibration.tilt_scale[:, None])
    position = position._replace(shared=shared, tilt=tilt)
    density = log_task_density(network, chain.whitener, position, predicted) + volume
    return chain._replace(position=position, plans=Plans(predicted, multipliers)), density


def _before_and_after(problem: Problem, network: Network, chain: Chain, *proposed: Array) -> tuple[Chain, Array]:
    """The proposed chain, and each task's change of log density."""
    now = chain.position.shared, chain.plans.signals[:, :, : len(problem.inputs)], chain.plans.multipliers
    both = jax.tree.map(lambda *pair: jnp.stack(pair), now, proposed)
    chains, densities = in_turn(lambda *sites: _evaluate(problem, network, chain, *sites))(*both)
    return jax.tree.map(lambda pair: pair[1], chains), densities[1] - densities[0]


def _whitened_terms(
    problem: Problem, network: Network, chain: Chain, inputs: Array
) -> tuple[plan.Optimality, Array, Array]:
    """J(U) of each task, its active limits, and the reciprocal sd of its Y (T, R·m)."""
    shares, free = split_shared(network, chain.position.shared)

    def one(known: Tasks, x0: Array, inputs: Array, multipliers: Array) -> tuple[plan.Optimality, Array]:
        task = network.task(problem, known, shares, free, x0)
        return plan.optimality(problem, task, inputs, multipliers), plan.active_limits(problem, task, multipliers)

    terms, active = in_turn(one)(network.tasks, starts(network, chain.position), inputs, chain.plans.multipliers)
    return terms, active, 1 / jnp.tile(chain.position.slack * network.calibration.tilt_scale, inputs.shape[1])


def _draw(precision: Array, pull: Array, noise: Array) -> Array:
    """A draw of N(precision⁻¹·pull, precision⁻¹)."""
    root = jnp.linalg.cholesky(precision)
    white = jax.scipy.linalg.solve_triangular(root, pull[..., None], lower=True) + noise[..., None]
    return jax.scipy.linalg.solve_triangular(root.mT, white, lower=False)[..., 0]


def move_weights(
    problem: Problem, network: Network, guide: Guide, fresh: Array, key: Array, chain: Chain
) -> tuple[Chain, Array]:
    """β given U, within the present signs: θ with the multipliers integrated out, and then they.

    With `fresh` at one it is the paper's draw. Where the volume term pulls the posterior away from that
    Gaussian, a smaller value keeps a part of the present θ, as a Crank–Nicolson step does.
    """
    inputs, old_multipliers = chain.plans.signals[:, :, : len(problem.inputs)], chain.plans.multipliers
    shares, free = split_shared(network, chain.position.shared)
    # J(U)β is linear in the shares at unit strength, which lie on a plane within each orthant.
    old, leverage = shares / network.calibration.strength(shares), network.calibration.leverage
    terms, active, white = _whitened_terms(problem, network, chain, inputs)
    features = white[..., None] * terms.features / network.calibration.weight_scale
    held = active[..., None] * terms.normals * white[:, None]
    gram = held @ held.mT + ~active[..., None] * jnp.eye(active.shape[1])
    rest = features - held.mT @ in_turn(jnp.linalg.solve)(gram, held @ features)
    share_noise, multiplier_noise, decider = normals(key, (len(old) - 1,), active.shape, ())

    signs = jnp.where(old < 0, -1.0, 1.0)
    centre, basis = signs / leverage.sum(), jnp.linalg.qr((signs * leverage)[:, None], mode="complete")[0][:, 1:]
    # A weak pull to the simplex's centre keeps the proposal proper where the data say nothing.
    precision = (rest.mT @ rest).sum(0) + jnp.eye(len(old)) / (3 * SHARE_SPREAD) ** 2
    kept = jnp.sqrt(1 - fresh**2)
    pull = basis.T @ precision @ (kept * (old - centre) - (1 - kept) * centre)
    new = centre + basis @ _draw(basis.T @ precision @ basis, pull, fresh * share_noise)
    multipliers = active * in_turn(_draw)(gram, -(held @ features @ new), multiplier_noise)

    def log_proposal(shares: Array, multipliers: Array) -> Array:
        residual = features @ shares + (multipliers[..., None] * held).sum(1)
        return -((residual**2).sum() + (shares**2).sum() / (3 * SHARE_SPREAD) ** 2) / 2

    length = radius(guide.signs, chain.position.shared[: len(old)]) / radius(guide.signs, new)
    shared = jnp.concatenate([length * new, free])
    proposed, change = _before_and_after(
        problem, network, chain, shared, inputs, multipliers.reshape(old_multipliers.shape)
    )
    priors = [log_share_prior(network.beliefs, shares, network.calibration.weight_scale) for shares in (old, new)]
    log_ratio = change.sum() + priors[1] - priors[0]
    log_ratio += log_proposal(old, old_multipliers.reshape(active.shape)) - log_proposal(new, multipliers)
    accept, chance = metropolis(decider, jnp.where(jnp.all(signs * new > 0), log_ratio, -jnp.inf))
    return choose(accept, proposed, chain), chance


def move_inputs(
    problem: Problem, network: Network, guide: Guide, shape: Shape, steps: Array, key: Array, chain: Chain
) -> tuple[Chain, Array]:
    """U given β, on the active limits: the Gaussian draw if J is affine, and else a walk of that shape.

    The Gaussian comes from a linearisation at the mode's inputs, so it doesn't depend on the present ones.
    """
    observations, m = network.observations, len(problem.inputs)
    inputs, multipliers = chain.plans.signals[:, :, :m], chain.plans.multipliers
    count, rows, _ = inputs.shape
    shares, free = split_shared(network, chain.position.shared)
    modal = jnp.asarray(guide.reference.point.variables)[:, :, -m:]
    at = problem, network, shares, free, starts(network, chain.position)
    normals_there, hessian, motion = _linearize(*at, Plans(modal, multipliers))
    _, active, white = _whitened_terms(problem, network, chain, inputs)
    unit = jnp.tile(network.calibration.input_size, rows)

    # The columns are the response to each input, and last the present residual.
    seen = (motion * unit)[:, :, observations.channels][observations.owner]
    columns = jnp.concatenate([seen, -residuals(observations, chain.plans.signals)], axis=-1)
    columns = whiten(observations, chain.whitener, columns).reshape(len(seen), -1, len(unit) + 1)
    data = jax.ops.segment_sum(observations.count[:, None, None] * columns.mT @ columns, observations.owner, count)
    columns = jnp.concatenate([white[..., None] * hessian * unit, chain.position.tilt.reshape(count, -1, 1)], axis=-1)
    products = data + columns.mT @ columns

    live = jnp.repeat(guide.live[..., 0], m, axis=1)
    projector, _ = in_turn(plan.null_projector)(normals_there * unit, active, live)
    precision, pull = projector @ products[:, :-1, :-1] @ projector, -(projector @ products[:, :-1, -1:])[..., 0]
    typical = jnp.trace(precision, axis1=1, axis2=2)[:, None, None] / len(unit) + 1
    precision += typical * (jnp.eye(len(unit)) - projector)
    noise, deciders = normals(key, live.shape, (count,))
    if not shape.affine:
        pull, noise = jnp.zeros_like(pull), noise * steps[:, None] / jnp.sqrt(live.sum(1, keepdims=True))
    step = (projector @ in_turn(_draw)(precision, pull, noise)[..., None])[..., 0]
    moved = inputs + (step * unit).reshape(inputs.shape)
    proposed, log_ratio = _before_and_after(problem, network, chain, chain.position.shared, moved, multipliers)
    if shape.affine:
        log_ratio += (step * ((precision @ step[..., None])[..., 0] / 2 - pull)).sum(1)
    # A step in the tangent space would leave a curved limit, so such a task sits out.
    accept, chance = metropolis(
        deciders, jnp.where((active & np.array(shape.curved, bool)).any(1), -jnp.inf, log_ratio)
    )
    tilt, plans = choose(accept, (proposed.position.tilt, proposed.plans), (chain.position.tilt, chain.plans))
    return chain._replace(position=chain.position._replace(tilt=tilt), plans=plans), chance
