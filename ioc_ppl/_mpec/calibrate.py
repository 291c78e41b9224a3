"""The sizes of variables and features, read off a fit's trajectories."""

import numpy as np

from .._model.study import Study, Unknowns
from .._model.weights import Calibration, normalized
from .._types import Array, Float
from .essential import curvatures
from .fit import Fit
from .objective import Goal

_CONSTANT = 1e-9  # A state whose sd is below this share of its size varies only by rounding.
_LEAST_SIZE = 0.1  # of its recording's spread, for a variable that the fit leaves still
_LEAST_INPUT = 0.3  # of the size at which an input that wasn't recorded would begin to show
_IDLE = 1e-6  # A feature that moves the recordings by less than this share of another's effect does nothing.
_STILL = 1e-6  # A variable that moves by less than this share of what it might is held still by a symmetry.
# Where other inputs can stand in for one that wasn't recorded, a fit may leave it idle though the expert could
# use it. It then keeps this much of its first proportion to the others.
_KEPT_PROPORTION = 0.5
_LEAST_CHANGE = 0.3  # of its second-order change, for a feature that stays near its minimum


def positive_or(value: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(value > 0, value, fallback)


def variable_sizes(fit: Fit, *, in_proportion: bool = True) -> Float[np.ndarray, " n+m"]:
    """The states' standard deviations and the inputs' RMS, over all tasks.

    A variable that the fit leaves still takes its size from its recording, from its effect, or from what drives it.

    Args:
        in_proportion: whether an input that wasn't recorded keeps a size like the others', however little it is used.
    """
    study, signals = fit.study, fit.signals
    n, m, recordings = len(study.problem.states), len(study.problem.inputs), study.recordings
    typical = study.folding.repeat(fit.typical)
    inputs = signals[recordings.live & typical[:, None]][:, :m]
    states = signals[recordings.reached & typical[:, None]][:, m : m + n]
    level, spread = np.sqrt((states**2).mean(0)), states.std(0)
    sizes = np.zeros(signals.shape[2])
    usual, least = study.input_sizes
    used = np.maximum(np.sqrt((inputs**2).mean(0)), _LEAST_INPUT * least) / usual
    if in_proportion:
        hidden = ~np.isin(np.arange(m), recordings.channels)
        used = np.maximum(used, hidden * _KEPT_PROPORTION * (hidden * used).max())
    sizes[:m] = np.where(used > _STILL * used.max(), used, used.max()) * usual
    sizes[m : m + n] = np.where(spread > _CONSTANT * level, spread, level)
    sizes[recordings.channels] = np.maximum(sizes[recordings.channels], _LEAST_SIZE * recordings.spread)
    sizes = np.concatenate([sizes[m : m + n], positive_or(sizes[:m], 1.0)])
    coupling = np.nan_to_num(np.abs(fit.response.behaviour.system.factor.transition[typical]).max((0, 1)), posinf=0.0)
    for _ in range(n):
        driven = (coupling * sizes).max(1)
        if not (still := sizes[:n] < _STILL * driven).any():
            break
        sizes[:n][still] = driven[still]
    return positive_or(sizes, 1.0)


def feature_sizes(
    study: Study, theta: Float[Array, " q"], changes: Float[Array, " q"], bends: Float[np.ndarray, " q"]
) -> np.ndarray:
    """How much each feature changes, summed over the steps of a task, as the variables move by their sizes.

    That is `changes`, to first order. For one that stays near its minimum, a part of the second-order change `bends`
    counts instead, but no more than gives its weight in `theta` an even share.
    """
    changes = np.nan_to_num(changes, posinf=0.0)
    least, theta = _LEAST_CHANGE * bends, np.abs(theta)
    if (even := (theta * changes)[study.present].mean()) > 0:
        least /= np.maximum(theta * least / even, 1.0)
    return positive_or(np.maximum(changes, least), 1.0)


@np.errstate(over="ignore", invalid="ignore")  # A failed solve may have overflowed.
def calibrate(fit: Fit) -> Calibration:
    """The scales that these trajectories give. That of the tilt is only an upper bound."""
    n, q = len(fit.study.problem.states), len(fit.theta)
    possible = variable_sizes(fit)
    sizes = possible if fit.goal.tracking is not None else variable_sizes(fit, in_proportion=False)
    found = curvatures(fit, possible)
    weight_scale = feature_sizes(
        fit.study, fit.theta, sizes @ fit.response.derivatives.feature_slopes[fit.typical].mean(0), found.sizes
    )
    effects = np.nan_to_num(fit.quadratic.effects, posinf=0.0) * fit.goal.calibration.weight_scale / weight_scale
    effects *= fit.study.present
    acting = effects[effects > _IDLE * effects.max()]
    leverage = np.clip(effects / np.median(acting), _IDLE, 1.0) if acting.size else np.ones(q)
    tilt_scale = 1 / (fit.study.recordings.horizons[:, None] * sizes[n:])
    unguarded = weight_scale, leverage[None], found.sets, np.zeros(q), found.loose
    calibration = Calibration(*unguarded, tilt_scale, fit.unknowns.x0, sizes[:n], sizes[n:])
    return calibration.guarding(
        found.sets,
        normalized(fit.theta * weight_scale if fit.theta.any() else 1.0 * fit.study.present),
        fit.study.horizon,
    )


def rescaled(fit: Fit, calibration: Calibration) -> tuple[Goal, Unknowns]:
    """The same weights in the coordinates of another calibration."""
    return fit.goal._replace(calibration=calibration), fit.unknowns._replace(shares=calibration.shares(fit.theta))
