"""From the TLS pilot to the MAP problem: freezing the model's scales, and finding its mode."""

from typing import NamedTuple

import numpy as np

from .._model.likelihood import NoiseState
from .._model.noise import NoisePrior
from .._model.parameters import support_bounds
from .._model.study import Unknowns
from .descent import descend
from .fit import Fit
from .objective import Candidate, Goal
from .quadratic import Quadratic
from .search import rescaled
from .tilt import largest_shifts
from .tracking import calibrate

LOOSE_SLACK = 1.0
"""From here on the tilt matters as much as the noise."""

_GLS_STEPS = 8


class Pilot(NamedTuple):
    """The TLS fit in the Bayesian model's coordinates, with the noise free of any misfit."""

    candidate: Candidate
    noise_prior: NoisePrior
    saddle: bool


def freeze(fit: Fit) -> Pilot:
    """Set the features' sizes, the tilt's scales and the default noise prior."""
    study = fit.candidate.goal.study
    goal, unknowns = rescaled(fit.candidate, calibrate(fit.candidate))
    noise = study.noise.pure_error(fit.candidate.response.signals, fit.candidate.noise, study.fitted_count)
    candidate = fit.candidate.moved_to(unknowns, goal).with_noise(noise)
    # An input that is saturated, or that no sensor feels, keeps the bound that `calibrate` gave it.
    tilt_scale = goal.calibration.tilt_scale / np.maximum(np.nan_to_num(largest_shifts(candidate)), 1.0)
    goal = goal._replace(calibration=goal.calibration._replace(tilt_scale=tilt_scale))
    frozen = Candidate(goal, unknowns, candidate.response, noise, candidate.whitener)
    return Pilot(frozen, study.noise.prior(noise, study.priors.noise), fit.saddle)


def find_mode(pilot: Pilot, slack: float, noise: NoiseState | None = None, hold: str = "") -> Fit:
    """The paper's MAP problem, with the given noise or, without one, alternating with its estimate."""
    start = pilot.candidate
    goal = start.goal._replace(slack=slack, beliefs=start.goal.study.beliefs)
    candidate = Candidate(goal, start.unknowns, start.response, start.noise, start.whitener)
    if goal.study.beliefs.named:
        # A prior may forbid the pilot's weights, or put them so far out that its curvature is no guide.
        typical = candidate.moved_to(start.unknowns._replace(shares=_typical_shares(goal, start.unknowns.shares)))
        candidate = min(candidate, typical, key=lambda option: option.value)
    if noise is not None:
        candidate = candidate.with_noise(noise)
    if hold or slack < LOOSE_SLACK:
        joint = Fit(*descend(candidate, hold=hold, learn_noise=noise is None), saddle=pilot.saddle)
        # Even a small slack has a funnel where a weight that the data allow to vanish is all that holds an input.
        collapsed = np.abs(joint.candidate.unknowns.shares) < 0.05 * np.abs(start.unknowns.shares)
        if hold or not collapsed.any() or not slack * largest_shifts(joint.candidate).max() > 2 * LOOSE_SLACK:
            return joint
    return _given_shared(_without_funnel(candidate), noise is None, pilot)


def tilt_mode(pilot: Pilot, slack: float, noise: NoiseState, shared: np.ndarray) -> Fit:
    """The mode of the tilts and the starts, given the shares and the free parameters `shared`."""
    start = pilot.candidate
    shares, free = np.split(shared, [len(start.unknowns.shares)])
    goal = start.goal._replace(slack=slack, beliefs=start.goal.study.beliefs)
    unknowns = start.unknowns._replace(shares=shares / np.abs(shares).sum(), free=free)
    return _given_shared(start.moved_to(unknowns, goal).with_noise(noise), False, pilot)


def _given_shared(candidate: Candidate, learn_noise: bool, pilot: Pilot) -> Fit:
    found = descend(candidate, hold="shared", learn_noise=learn_noise)
    return Fit(Quadratic(found.candidate), found.converged, pilot.saddle)


def _without_funnel(candidate: Candidate) -> Candidate:
    """The weights and parameters with the tilt integrated out, by iterated generalised least squares.

    A joint mode runs to a cost with no curvature, where a tilt explains anything at no price. Steps taken
    from zero tilt don't see that lure: to them the tilt is only more noise.
    """
    for _ in range(_GLS_STEPS):
        model, start = Quadratic(candidate), candidate
        step = model.step(0.0, walls=False).unknowns
        for share in (0.7, 0.2, 0.05):
            between = Unknowns(
                *((1 - share) * old + share * new for old, new in zip(start.unknowns, step, strict=True))
            )
            trial = start.moved_to(between._replace(tilt=start.unknowns.tilt))
            if np.isfinite(trial.value):
                candidate = trial
                break
    return candidate


def _typical_shares(goal: Goal, shares: np.ndarray) -> np.ndarray:
    """`shares`, with each ratio that has a prior moved to that prior's middle."""
    beliefs, scale = goal.study.beliefs, goal.calibration.weight_scale
    theta = shares / scale
    theta[beliefs.reference] = max(shares[beliefs.reference], 0.01) / scale[beliefs.reference]
    for prior, index in zip(beliefs.ratios, beliefs.named, strict=True):
        try:
            middle = float(prior.icdf(0.5))
        except (NotImplementedError, ImportError):
            middle = float(np.clip(prior.support.feasible_like(1.0), *support_bounds(prior)))
        theta[index] = (middle if beliefs.signed[index] else max(middle, 0.0)) * theta[beliefs.reference]
    return theta * scale / np.abs(theta * scale).sum()
