"""The sizes of variables and features, read off a fit's trajectories."""

import jax
import numpy as np

from ioc_ppl._control.newton import System, blank_system
from ioc_ppl._control.packing import Packed, pack
from ioc_ppl._control.problem import signal_names
from ioc_ppl._control.stages import limit_count
from ioc_ppl._data.arrays import finite_part
from ioc_ppl._model.study import Study, Unknowns
from ioc_ppl._model.weights import Calibration, normalized
from ioc_ppl._search.essential import (
    Curvatures,
    Linearisations,
    curvatures_along,
    examine_features,
    feature_sizes,
    positive_or,
)
from ioc_ppl._search.objective import Goal
from ioc_ppl._types import Bool, Float

from ..plans import Behaviour
from .fit import Fit
from .unsolved import resting_start

_CONSTANT = 1e-9  # A state whose sd is below this share of its size varies only by rounding.
_LEAST_SIZE = 0.1  # of its recording's spread, for a variable that the fit leaves still
_LEAST_INPUT = 0.3  # of the size at which an input that wasn't recorded would begin to show
_IDLE = 1e-6  # A feature that moves the recordings by less than this share of another's effect does nothing.
_STILL = 1e-6  # A variable that moves by less than this share of what it might is held still by a symmetry.
# Where other inputs can stand in for one that wasn't recorded, a fit may leave it idle though the expert could
# use it. It then keeps this much of its first proportion to the others.
_KEPT_PROPORTION = 0.5


def variable_sizes(fit: Fit, *, in_proportion: bool = True) -> Float[np.ndarray, " n+m"]:
    """The states' standard deviations and the inputs' RMS, over all tasks.

    A variable that the fit leaves still takes its size from its recording, from its effect, or from what drives it.

    Args:
        in_proportion: whether an input that wasn't recorded keeps a size like the others', however little it is used.
    """
    study = fit.study
    n = len(study.problem.states)
    m = len(study.problem.inputs)
    recordings = study.recordings
    typical = study.folding.repeat(fit.typical)
    inputs = fit.signals[recordings.live & typical[:, None]][:, :m]
    states = fit.signals[recordings.reached & typical[:, None]][:, m : m + n]
    level = np.sqrt((states**2).mean(0))
    spread = states.std(0)
    sizes = np.zeros(fit.signals.shape[2])
    usual, least = study.input_sizes
    used = np.maximum(np.sqrt((inputs**2).mean(0)), _LEAST_INPUT * least) / usual
    if in_proportion:
        hidden = ~np.isin(np.arange(m), recordings.channels)
        used = np.maximum(used, hidden * _KEPT_PROPORTION * (hidden * used).max())
    sizes[:m] = np.where(used > _STILL * used.max(), used, used.max()) * usual
    sizes[m : m + n] = np.where(spread > _CONSTANT * level, spread, level)
    sizes[recordings.channels] = np.maximum(sizes[recordings.channels], _LEAST_SIZE * recordings.spread)
    sizes = np.concatenate([sizes[m : m + n], positive_or(sizes[:m], 1.0)])
    coupling = finite_part(np.abs(fit.behaviour.system.factor.transition[typical]).max((0, 1)))
    for _ in range(n):
        driven = (coupling * sizes).max(1)
        if not (still := sizes[:n] < _STILL * driven).any():
            break
        sizes[:n][still] = driven[still]
    return positive_or(sizes, 1.0)


@np.errstate(over="ignore", invalid="ignore")  # A failed solve may have overflowed.
def calibrate(fit: Fit) -> Calibration:
    """The scales that these trajectories give. That of the tilt is only an upper bound."""
    n = len(fit.study.problem.states)
    q = len(fit.theta)
    possible = variable_sizes(fit)
    sizes = possible if fit.goal.tracking is not None else variable_sizes(fit, in_proportion=False)
    found = curvatures(fit, possible)
    changes = sizes @ fit.derivatives.feature_slopes[fit.typical].mean(0)
    weight_scale = feature_sizes(fit.study, fit.theta, changes, found.sizes)
    effects = finite_part(fit.quadratic.effects) * fit.calibration.weight_scale / weight_scale
    effects *= fit.study.present
    acting = effects[effects > _IDLE * effects.max()]
    leverage = np.clip(effects / np.median(acting), _IDLE, 1.0) if acting.size else np.ones(q)
    tilt_scale = 1 / (fit.study.recordings.horizons[:, None] * sizes[n:])
    unguarded = weight_scale, leverage[None], found.sets, np.zeros(q), found.loose
    calibration = Calibration(*unguarded, tilt_scale, fit.unknowns.x0, sizes[:n], sizes[n:])
    usual = normalized(fit.theta * weight_scale if fit.theta.any() else 1.0 * fit.study.present)
    return calibration.guarding(found.sets, usual, fit.study.horizon)


def rescaled(fit: Fit, calibration: Calibration) -> tuple[Goal, Unknowns]:
    """The same weights in the coordinates of another calibration."""
    return fit.goal._replace(calibration=calibration), fit.unknowns._replace(shares=calibration.shares(fit.theta))


def curvatures(fit: Fit, sizes: Float[np.ndarray, " n+m"]) -> Curvatures:
    """The curvatures for variables of these sizes.

    An active limit determines an input as a feature does. In a relaxed fit, only the equalities count as active.
    """
    plans = _plans(fit.study, fit.behaviour, fit.typical, limited=fit.goal.tracking is None)
    return curvatures_along(fit.study, fit.study.folding, plans, fit.unknowns.free, sizes)


def compile_curvatures(study: Study) -> None:
    """Build the program of `curvatures` before there is a fit."""
    plans = _plans(study, blank_behaviour(study), study.recordings.horizons > 0, limited=False)
    arguments = study.folding, plans, study.parameter_prior.centre, plans.variables[0, 0], study.present, study.present
    examine_features.build(study.problem, Packed(*pack(arguments, np)))


def _plans(study: Study, behaviour: Behaviour, counts: Bool[np.ndarray, " T"], *, limited: bool) -> Linearisations:
    recordings = study.recordings
    linearised = behaviour.start.point.variables, behaviour.system.factor.transition, behaviour.system.normals
    active = limited & (behaviour.system.stiffness > 0)
    return Linearisations(recordings.horizons, counts, recordings.context, *linearised, active)


def blank_behaviour(study: Study) -> Behaviour:
    """Zeros in the shapes that a search will give, with which the programs that follow it can be compiled ahead."""
    problem = study.problem
    count, n = study.recordings.x0.shape

    def systems(live: np.ndarray) -> System:
        one = jax.eval_shape(lambda: blank_system(live.shape[1], n + len(problem.inputs), n, limit_count(problem)))
        stacked: System = jax.tree.map(lambda leaf: np.zeros((len(live), *leaf.shape), leaf.dtype), one)
        return stacked

    signals = np.zeros((*study.recordings.live.shape, len(signal_names(problem))))
    no = np.zeros(count, bool)
    start = resting_start(study, np.zeros((count, n)))
    system = study.folding.map(systems, study.recordings.live)
    return Behaviour(signals, no, no, no, np.zeros(count), start, system)
