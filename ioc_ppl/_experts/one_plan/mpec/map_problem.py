"""The MAP problem (the paper's eq:kkteiv): freezing the model's scales, and finding its mode."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ioc_ppl._model.noise import NoisePrior
from ioc_ppl._model.settings import INFORMATIVE_SLACK, LOOSE_SLACK
from ioc_ppl._model.study import WarmStart
from ioc_ppl._model.weights import normalized
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._search.starts import typical_shares
from ioc_ppl._types import Array, Float

from .calibrate import calibrate, rescaled
from .fit import SHARED, Fit
from .floors import below_floors
from .search import Stage
from .tilt_effects import largest_shifts

# At the mode a tilt may move the recordings this many times as far as a loose slack allows at the pilot.
_FUNNEL = 2.0
_INTEGRATED = Stage(steps=8, integrate_tilt=True)
_MOST_TILT_GAIN = 0.1  # in log density, at a slack that is meant to say nothing


class Pilot(NamedTuple):
    """An exactly optimal fit in the Bayesian model's coordinates, with the noise free of any misfit."""

    fit: Fit
    noise_prior: NoisePrior | None


def freeze(fit: Fit) -> Pilot:
    """Set the features' sizes, the tilt's scales and the default noise prior, from the data."""
    study = fit.study
    goal, unknowns = rescaled(fit, calibrate(fit))
    noise = study.noise.pure_error(fit.signals, fit.point.noise, study.fitted_count)
    fit = fit.moved(unknowns=unknowns, goal=goal, noise=noise)
    # An input that is saturated, or that no sensor feels, keeps the bound that `calibrate` gave it.
    tilt_scale = goal.calibration.tilt_scale / np.maximum(largest_shifts(fit), 1.0)
    goal = goal._replace(calibration=goal.calibration._replace(tilt_scale=tilt_scale))
    return Pilot(replace(fit, goal=goal), study.noise.prior(noise, study.priors.noise))


def moved_to(pilot: Pilot, start: WarmStart) -> Pilot:
    """The pilot with its scales as they are, at other weights and parameters if those can be solved."""
    fit = pilot.fit
    moved = fit.moved(unknowns=fit.unknowns._replace(shares=fit.goal.calibration.shares(start.theta), free=start.free))
    return pilot._replace(fit=moved) if moved.solved else pilot


def joint_mode(pilot: Pilot, slack: float, noise: NoiseState | None = None) -> Fit | None:
    """The mode of the weights and the tilts together, with the given noise or alternating with its estimate.

    None where the tilt matters as much as the noise. That mode then lies far down a funnel, at a cost with no
    curvature, where a tilt explains anything for free. The tilt must be integrated out instead.
    """
    if slack >= LOOSE_SLACK:
        return None
    stage = Stage(learn_noise=noise is None)
    fit = below_floors(_start(pilot, slack, noise).moved(stage), stage)
    return None if slack * largest_shifts(fit).max() > _FUNNEL * LOOSE_SLACK else fit


def central_fit(pilot: Pilot, slack: float, noise: NoiseState | None = None) -> Fit:
    """The joint mode, or else the weights by generalised least squares with the tilts' mode given them."""
    return joint_mode(pilot, slack, noise) or (
        _start(pilot, slack, noise).moved(_INTEGRATED).moved(Stage(learn_noise=noise is None), frozen=SHARED)
    )


def mode_given(pilot: Pilot, slack: float, shared: Float[Array, " q+f"], noise: NoiseState | None = None) -> Fit:
    """The mode of the tilts and the starts, given the shares and the free parameters."""
    fit = _with_slack(pilot.fit, slack)
    shares, free = np.split(shared, [len(fit.unknowns.shares)])
    return fit.moved(
        Stage(learn_noise=noise is None),
        unknowns=fit.unknowns._replace(shares=normalized(shares), free=free),
        noise=noise,
        frozen=SHARED,
    )


def _with_slack(fit: Fit, slack: float) -> Fit:
    """The fit with the MAP problem as its goal.

    Under a large misfit, or over many tasks, even a small tilt gains much, and so would draw the weights to wherever
    the cost is softest. The tilt's scales then shrink until it gains next to nothing.
    """
    goal = fit.goal._replace(slack=slack, with_priors=True)
    if slack <= INFORMATIVE_SLACK and (gain := float(fit.moved(goal=goal).quadratic.eliminated_gain)) > _MOST_TILT_GAIN:
        tilt_scale = goal.calibration.tilt_scale * np.sqrt(_MOST_TILT_GAIN / gain)
        goal = goal._replace(calibration=goal.calibration._replace(tilt_scale=tilt_scale))
    return replace(fit, goal=goal)


def _start(pilot: Pilot, slack: float, noise: NoiseState | None) -> Fit:
    """The pilot, with the MAP problem as its goal."""
    fit = _with_slack(pilot.fit, slack)
    fit = replace(fit, point=fit.point._replace(noise=noise or fit.point.noise))
    if not fit.study.beliefs.named:
        return fit
    # The priors may rule out the pilot's weights.
    typical = fit.moved(
        unknowns=fit.unknowns._replace(
            shares=typical_shares(fit.study.beliefs, fit.goal.calibration, fit.unknowns.shares)
        )
    )
    return min(fit.moved(), typical, key=lambda option: option.value)
