"""β given U: the paper's eq:fullbeta, whose Gaussian is eq:fullBetaexp.

That Gaussian is a Metropolis–Hastings proposal here, since it leaves out the signs, the priors and the volume term.
It is drawn with one Riccati recursion, so its cost is linear in the horizon.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.newton import System, newton_step
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Point, Task, known_at, limit_kinds, over_rows, running_features, terminal_features
from ioc_ppl._data.arrays import diagonal, each_task, solve_positive
from ioc_ppl._data.folding import Folding
from ioc_ppl._mcmc.shares import radius
from ioc_ppl._model.priors import SHARE_SPREAD
from ioc_ppl._model.weights import Calibration
from ioc_ppl._types import Array, Bool, Float, Scalar

from ..plans import Behaviour
from .sites import GibbsData
from .state import Proposal, Setting, split_shared, tasks_at
from .stationarity import log_constrained_det, with_springs

_PULL_SPREAD = 3 * SHARE_SPREAD  # A weak pull towards equal shares keeps the proposal proper where U says nothing.
_SAME_INPUTS = 1e-4  # of their size


class _Plans(NamedTuple):
    """The tasks with their present solutions, stacked or one alone."""

    task: Task
    start: Start
    system: System
    sd: Float[Array, "... m"]  # of Y


def propose_weights(setting: Setting) -> Proposal:
    """Draw θ given U with λ marginalised, and then λ given θ and U, within the present signs and active set."""
    problem, data, guide, tuning, frame, chain, draws = setting
    position = chain.position
    calibration = data.calibration
    shares, free = split_shared(data, position.shared)
    # Y = J(U)β is linear in the shares at unit strength, which lie on a plane within each orthant and facet.
    old = shares / calibration.strength(shares)
    q = len(shares)
    tasks = tasks_at(problem, data, position)
    noise = data.evidence.live * draws.tilt
    plans = _Plans(tasks, chain.behaviour.start, chain.behaviour.system, position.slack * calibration.tilt_scale)
    arguments = calibration, data.evidence.folding, plans, data.evidence.beliefs.present, old, position.tilt
    randomness = noise, draws.shared[0, :q], tuning.steps["weights"]
    new, tilt, point, log_ratio = one_kernel(partial(_draw, problem), *arguments, *randomness)
    # The chain's own copy of the shares keeps its radius.
    length = radius(guide.signs, position.shared[:q])
    stretch = length / radius(guide.signs, new)
    old_stretch = length / radius(guide.signs, old)
    log_ratio += jnp.abs(guide.signs).sum() * jnp.log(stretch / old_stretch)
    inequalities = jax.vmap(lambda horizon, rows: limit_kinds(problem, horizon, len(rows))[0])
    inequality = data.evidence.folding.map(inequalities, tasks.horizon, tilt)
    count = len(tasks.x0)
    same_plane = ((new < 0) == (old < 0)).all() & (_facet(calibration, new) == _facet(calibration, old)).all()
    log_ratio = jnp.where(same_plane & ~(inequality & (point.multipliers < 0)).any(), log_ratio / count, -jnp.inf)
    weights = jnp.where(guide.signs == 0, position.shared[:q], stretch * new)
    moved = position._replace(shared=jnp.concatenate([weights, free]), tilt=tilt)
    return Proposal(moved, jnp.full(count, log_ratio), chain.behaviour.start._replace(point=point), frame)


def log_volume_ratio(data: GibbsData, old: Behaviour, new: Behaviour) -> Float[Array, " T"]:
    """The change of the volume term, which the proposal brings in by holding U and not Y; −∞ if U didn't hold."""
    m = len(data.calibration.input_size)
    held = (jnp.abs(new.signals - old.signals)[:, :, :m] < _SAME_INPUTS * data.calibration.input_size).all((1, 2))
    # The limits' own part of the volume depends on U alone.
    before, after = (data.evidence.folding.map(jax.vmap(log_constrained_det), each.system) for each in (old, new))
    return jnp.where(data.evidence.folding.gather(held, "all"), after - before, -jnp.inf)


def _facet(calibration: Calibration, shares: Float[Array, " q"]) -> Float[Array, " q"]:
    """The row of the leverage that sets the strength of these shares."""
    return jnp.asarray(calibration.leverage)[jnp.argmin((calibration.leverage * jnp.abs(shares)).sum(1))]


def _draw(
    problem: Problem,
    calibration: Calibration,
    folding: Folding,
    plans: _Plans,
    present: Bool[Array, " q"],
    old: Float[Array, " q"],
    tilt: Float[Array, "T R m"],
    noise: Float[Array, "T R m"],
    pull_noise: Float[Array, " q"],
    fresh: Scalar,
) -> tuple[Array, Array, Point, Array]:
    """The new shares at unit strength, the tilt and the KKT point that go with them, and the proposal's log ratio.

    With `fresh` at one it is the paper's draw. Where the volume term pulls the posterior away from that Gaussian,
    a smaller value keeps a part of the present θ, as a Crank–Nicolson step does.
    """
    projected, changes = folding.map(partial(each_task, partial(_project, problem, calibration)), plans, tilt - noise)
    features = present * projected[..., :-1]
    kept = jnp.sqrt(1 - fresh**2)
    # A Gaussian is drawn by perturbing its least squares. The part of `noise` that the features see serves for θ,
    # and the part that the multipliers cancel, which is independent of it, for λ.
    target = fresh * noise - (1 - kept) * tilt
    pull_target = fresh * present * pull_noise - (1 - kept) * old / _PULL_SPREAD
    pull = (features * target[..., None]).sum((0, 1, 2)) + pull_target / _PULL_SPREAD
    precision = (features[..., None] * features[..., None, :]).sum((0, 1, 2)) + np.eye(len(old)) / _PULL_SPREAD**2
    # Curvature across the plane changes nothing within it, and keeps the matrix well conditioned.
    across = present * jnp.where(old < 0, -1.0, 1.0) * _facet(calibration, old)
    precision += diagonal(precision).max() * across * across[:, None]
    unbounded, correction = solve_positive(precision, jnp.stack([pull, across], axis=1)).T
    change = unbounded - correction * (across * unbounded).sum() / (across * correction).sum()

    mixture = jnp.append(change, 1.0)
    new = old + change
    new_tilt = noise + (projected * mixture).sum(-1)
    point = plans.start.point
    costates, multipliers = ((part * mixture).sum(-1) for part in changes)
    log_ratio = ((new_tilt**2 - tilt**2).sum() + (new**2 - old**2).sum() / _PULL_SPREAD**2) / 2
    return new, new_tilt, Point(point.variables, point.costates + costates, point.multipliers + multipliers), log_ratio


def _project(
    problem: Problem,
    calibration: Calibration,
    plan: _Plans,
    residual: Float[Array, "R m"],
) -> tuple[Float[Array, "R m q+1"], tuple[Array, Array]]:
    """Each feature's gradient in U, and last `residual`, less what the active multipliers can cancel.

    All are in units of Y's standard deviation. For a gradient g that is the problem min ½ vᵀΣ_Y v + gᵀv with
    G v = 0, whose answer is −Σ_Y v. Returns its costates and multipliers too, which are the changes of the plan's.
    """
    task, start, system, sd = plan
    n = len(problem.states)

    def slopes(terminal: bool, k: Array, z: Array) -> Array:
        return jax.jacfwd(partial(terminal_features if terminal else running_features, problem, known_at(task, k)))(z)

    features = over_rows(slopes, task.horizon, start.point.variables).mT / calibration.weight_scale
    gradients = jnp.concatenate([features, jnp.pad(sd * residual, ((0, 0), (n, 0)))[..., None]], axis=-1)
    # The states are taken to move, in their own scales, as far as the typical input does.
    scales = start.scales.variables
    reach = jnp.exp(-jnp.log(sd * scales[n:]).mean())
    variance = jnp.concatenate([reach * scales[:n], 1 / sd]) ** 2
    hessian = np.eye(len(scales)) * jnp.pad(sd**2, (n, 0))
    held = with_springs(hessian, system.factor.transition, system.normals, system.stiffness > 0, variance, task.horizon)
    defects = jnp.zeros_like(start.point.costates)
    offsets = jnp.zeros_like(system.stiffness)
    found = newton_step(held, Point(jnp.moveaxis(gradients, -1, 0), defects, offsets), task.horizon)
    free, costates, multipliers = (jnp.moveaxis(part, 0, -1) for part in found)
    return -sd[:, None] * free[:, n:], (costates, multipliers)
