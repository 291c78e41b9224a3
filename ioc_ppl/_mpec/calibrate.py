"""The sizes of variables and features, read off a fit's trajectories."""

import numpy as np

from .._model.study import Study, Unknowns
from .._model.weights import Calibration
from .._types import Array, Float
from .fit import Fit
from .objective import Goal

_CONSTANT = 1e-9  # A state whose sd is below this share of its size varies only by rounding.
_LEAST_SIZE = 0.1  # of its recording's spread, for a variable that the fit leaves still
_IDLE = 1e-6  # A feature that moves the recordings by less than this share of another's effect does nothing.


def positive_or(value: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(value > 0, value, fallback)


def variable_sizes(study: Study, signals: Float[Array, "T R signals"]) -> Float[np.ndarray, " n+m"]:
    """The states' standard deviations and the inputs' RMS, over all tasks."""
    n, m, recordings = len(study.problem.states), len(study.problem.inputs), study.recordings
    inputs = signals[recordings.live][:, :m]
    states = signals[np.arange(signals.shape[1]) <= recordings.horizons[:, None]][:, m : m + n]
    level, spread = np.sqrt((states**2).mean(0)), states.std(0)
    sizes = np.zeros(signals.shape[2])
    sizes[:m], sizes[m : m + n] = np.sqrt((inputs**2).mean(0)), np.where(spread > _CONSTANT * level, spread, level)
    sizes[recordings.channels] = np.maximum(sizes[recordings.channels], _LEAST_SIZE * recordings.spread)
    return positive_or(np.concatenate([sizes[m : m + n], sizes[:m]]), 1.0)


def calibrate(fit: Fit) -> Calibration:
    """The scales that these trajectories give. That of the tilt is only an upper bound.

    A feature's size is how much it changes, summed over the steps of a task, as the variables move by theirs.
    """
    sizes, n = variable_sizes(fit.study, fit.signals), len(fit.study.problem.states)
    slopes = fit.response.derivatives.feature_slopes.mean(0)
    weight_scale = positive_or(np.nan_to_num(sizes @ slopes, posinf=0.0), 1.0)
    effects = np.nan_to_num(fit.quadratic.effects, posinf=0.0) * fit.goal.calibration.weight_scale / weight_scale
    acting = effects[effects > _IDLE * effects.max()]
    leverage = np.clip(effects / np.median(acting), _IDLE, 1.0) if acting.size else np.ones_like(effects)
    tilt_scale = 1 / (fit.study.recordings.horizons[:, None] * sizes[n:])
    return Calibration(weight_scale, leverage, tilt_scale, fit.unknowns.x0, sizes[:n], sizes[n:])


def rescaled(fit: Fit, calibration: Calibration) -> tuple[Goal, Unknowns]:
    """The same weights in the coordinates of another calibration."""
    return fit.goal._replace(calibration=calibration), fit.unknowns._replace(shares=calibration.shares(fit.theta))
