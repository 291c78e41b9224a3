"""Second looks at a fit, for the minima that a smooth search above the first floors can't reach."""

from dataclasses import replace

import numpy as np

from ioc_ppl._model.weights import LOWEST_FLOOR, normalized
from ioc_ppl._search.local_fit import NO_EFFECT, Status
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._types import Bool

from .calibrate import curvatures, variable_sizes
from .fit import NOTHING, Fit, Frozen, Mpec
from .search import Stage

EXACT = Stage(learn_noise=True)
"""The exact problem, alternating with the estimate of the noise."""

# An unknown limit is drawn in until it binds for an eighth of the time, but no further than five prior sds.
_BINDING_SHARE = 1 / 8
_FARTHEST = 5.0
_TIGHTENINGS = 8
_MOST_SHRINKAGE = 0.9  # of a share, which keeps its sign
_SAME = 1e-4  # in log density

_LOWERING, _MOST_LOWERINGS = 30.0, 4
_CRAWLING = 1e-6  # of what is unexplained: a gain that a search which has used all its steps needn't chase
_WORTHWHILE = 0.05  # in log density: a third of a standard error


def with_limits_reached(fit: Fit) -> Fit:
    """`fit`, with each unknown limit drawn in until it binds for a part of the time.

    A limit that is too loose has no effect, so no search would move it.
    """
    prior = fit.study.parameter_prior
    q = len(fit.unknowns.shares)
    derivatives = fit.derivatives
    slopes = derivatives.margin_jacobian[..., q : q + len(prior.centre)]
    effect = derivatives.jacobian[..., q : q + len(prior.centre)]
    loose = np.flatnonzero(slopes.any((0, 1, 2)) & ~effect.any((0, 1, 2)))
    for _ in range(_TIGHTENINGS if loose.size else 0):
        derivatives = fit.derivatives
        active = fit.response.active
        free = np.array(fit.unknowns.free)
        for index in loose:
            own = slopes[..., index] != 0
            slope = derivatives.margin_jacobian[..., q + index] * (own & ~active)
            wanting = int(_BINDING_SHARE * own.sum()) + 1 - (own & active).sum()
            if wanting > 0 and slope.any():
                reaches = -derivatives.margins[slope != 0] / slope[slope != 0]
                free[index] += reaches[np.argsort(np.abs(reaches))[min(wanting, len(reaches) - 1)]]
        free = np.clip(free, prior.centre - _FARTHEST * prior.spread, prior.centre + _FARTHEST * prior.spread)
        if np.array_equal(free, fit.unknowns.free):
            break
        tighter = fit.moved(unknowns=fit.unknowns._replace(free=free))
        if not tighter.solved:
            break
        fit = tighter
    return fit


def within_limits(fit: Fit) -> Fit:
    """The better of `fit` and the fit in which each unknown limit binds."""
    tight = with_limits_reached(fit)
    if tight is fit:
        return fit
    other = tight.moved(EXACT)
    return other if other.beats(fit) else fit


def centred(fit: Fit) -> Fit:
    """`fit`, with the weights as near to even shares as they can be without changing the trajectories.

    A weight that has no effect would otherwise stay wherever the relaxation left it, and may swamp the others.
    """
    model = fit.tangent
    shares = np.asarray(fit.unknowns.shares)
    q = len(fit.study.weights)
    information, axes = np.linalg.eigh(model.information[:, : q - 1, : q - 1].sum(0))
    idle = information < NO_EFFECT + ROUNDING * information.max(initial=0.0)
    flat = model.basis[: len(shares), : q - 1] @ axes[:, idle]
    if not (fit.converged and flat.size):
        return fit
    change = flat @ np.linalg.lstsq(flat, np.where(shares < 0, -1.0, 1.0) / q - shares)[0] * (shares != 0)
    shrinkage = (-change / np.where(shares != 0, shares, 1.0)).max()
    change /= max(shrinkage / _MOST_SHRINKAGE, 1.0)
    other = fit.moved(unknowns=fit.unknowns._replace(shares=normalized(shares + change)))
    if other.value > fit.value + _SAME:
        return fit
    polished = other.moved(EXACT)
    return polished if polished.converged else fit


def past_outliers(fit: Fit, frozen: Frozen = NOTHING, refit: bool = True) -> Fit:
    """The fit with AR(1) noise that skips the outliers which it shows, if the noise also has heavy tails."""
    noise = fit.study.noise
    if not (noise.options.autocorrelated and noise.options.heavy_tails and fit.solved):
        return fit
    mpec = Mpec(fit.study.with_noise(noise.skipping_outliers(fit.signals)))
    return replace(fit, mpec=mpec).moved(*[EXACT] * refit, frozen=frozen)


def below_floors(fit: Fit, stage: Stage, frozen: Frozen = NOTHING) -> Fit:
    """`fit`, searched on under ever lower floors while it rests on one and still gains."""
    fit = _finished(fit, stage, frozen)
    for _ in range(0 if frozen.weights else _MOST_LOWERINGS):
        if not (fit.solved and fit.on_floor.any()):
            break
        calibration = fit.calibration
        shares = fit.unknowns.shares
        # Limits that are active here may determine the inputs in a set's place, as in bang-bang control.
        if not fit.goal.slack and not np.array_equal(sets := _essential_here(fit), calibration.essential):
            calibration = calibration.guarding(sets, shares, fit.study.horizon)
        floor = np.minimum(calibration.floor, calibration.essential_shares(shares)) / _LOWERING
        floor = np.maximum(floor, np.minimum(LOWEST_FLOOR, calibration.floor))
        lower = fit.moved(stage, goal=fit.goal._replace(calibration=calibration._replace(floor=floor)), frozen=frozen)
        lower = _finished(lower, stage, frozen)
        if not lower.solved or (fit.converged and not lower.converged) or _lacks_a_set(lower):
            break
        if lower.on_floor.any() and lower.lead_over(fit) < _WORTHWHILE:
            break
        fit = lower
    return fit


def _finished(fit: Fit, stage: Stage, frozen: Frozen) -> Fit:
    """Near a floor, the valley of an undetermined weight is so narrow that a search may crawl along it for ever."""
    return fit.moved(stage._replace(rough=_CRAWLING), frozen=frozen) if fit.status == Status.OUT_OF_STEPS else fit


def _essential_here(fit: Fit) -> Bool[np.ndarray, "q q"]:
    return curvatures(fit, variable_sizes(fit)).sets


def _lacks_a_set(fit: Fit) -> bool:
    sets = _essential_here(fit)
    return bool((sets.any(1) & (sets @ np.abs(fit.unknowns.shares) == 0)).any())
