"""The MAP problem (the paper's eq:kkteiv): freezing the model's scales, the tilt's among them, and finding its mode."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import TINY
from ioc_ppl._model.noise import NoisePrior
from ioc_ppl._model.settings import INFORMATIVE_SLACK, LOOSE_SLACK
from ioc_ppl._model.study import WarmStart
from ioc_ppl._model.weights import normalized
from ioc_ppl._model.whitening import NoiseState
from ioc_ppl._runtime import compiled
from ioc_ppl._search.starts import typical_shares
from ioc_ppl._types import Array, Float, Whole

from ..tilt import LeastSquares, TiltResponse, dots
from .calibrate import calibrate, rescaled
from .fit import NOTHING, SHARED, Fit, Frozen
from .objective import tilt_response
from .own_weights import ROUGH, without_curved_misfit
from .refine import below_floors
from .search import Stage

_COLUMNS = 8  # Tilts are taken this many at a time, so that one compilation serves any number.
_POWER_ITERATIONS = 10

# At the mode a tilt may move the recordings this many times as far as a loose slack allows at the pilot.
_FUNNEL = 2.0
_INTEGRATED = Stage(steps=8, integrate_tilt=True)
_MOST_TILT_GAIN = 0.1  # in log density, at a slack that is meant to say nothing


@compiled
def _power_iteration(
    problem: Problem, squares: LeastSquares, response: TiltResponse, tilts: Array, kept: Array, count: Whole
) -> tuple[Array, Array]:
    """Multiply by the information `count` times. Each product is cut to `kept`, and normalised before the next."""

    def multiply(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        lengths = jnp.sqrt(dots(response.folding, carry[1], carry[1])) + TINY
        motion = response.displace(carry[1] / jnp.where(index > 0, lengths, 1.0))
        return motion, kept * response.displace_transposed(squares.forces(squares.columns(motion)))

    return lax.fori_loop(0, count, multiply, (jnp.zeros((*response.sensors.shape[:3], tilts.shape[3])), tilts))


def _in_batches(fit: Fit, tilts: np.ndarray, kept: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    width = tilts.shape[-1]
    padded = np.pad([tilts, np.broadcast_to(kept, tilts.shape)], [(0, 0)] * 4 + [(0, -width % _COLUMNS)])
    response = tilt_response(fit.given, fit.goal, fit.response)
    batches = [
        _power_iteration(fit.study.problem, fit.least_squares, response, batch[0], batch[1], count)
        for batch in np.split(padded, padded.shape[-1] // _COLUMNS, axis=-1)
    ]
    motion, information = (np.concatenate(parts, axis=-1)[..., :width] for parts in zip(*batches, strict=True))
    return motion, information


def tilt_effects(
    fit: Fit, tilts: Float[np.ndarray, "T R m k"]
) -> tuple[Float[np.ndarray, "T R signals k"], Float[np.ndarray, "T R m k"]]:
    """The motion of the signals under each column of tilts, and the data's information times that column."""
    return _in_batches(fit, tilts, np.ones(()), 1)


def largest_shifts(fit: Fit) -> Float[np.ndarray, "T m"]:
    """By how many standard errors at most each input's unit tilt moves the mean recording."""
    m = fit.unknowns.tilt.shape[2]
    own = fit.study.recordings.live[:, :, None, None] * np.eye(m)
    # An irregular start, which no symmetry of the task makes orthogonal to the leading direction.
    first = own * (1 + np.cos(fit.study.recordings.steps**2.0))[..., None, None]
    squares = (_in_batches(fit, first, own, _POWER_ITERATIONS)[1] ** 2).sum((1, 2))
    return np.nan_to_num(np.asarray(fit.study.folding.gather(squares)) ** 0.25)


class Pilot(NamedTuple):
    """An exactly optimal fit in the Bayesian model's coordinates, with the noise free of any misfit."""

    fit: Fit
    noise_prior: NoisePrior | None


def freeze(fit: Fit) -> Pilot:
    """Set the features' sizes, the tilt's scales and the default noise prior, from the data."""
    study = fit.study
    goal, unknowns = rescaled(fit, calibrate(fit))
    noise = _without_misfit(fit)
    fit = fit.moved(unknowns=unknowns, goal=goal, noise=noise)
    # An input that is saturated, or that no sensor feels, keeps the bound that `calibrate` gave it.
    tilt_scale = goal.calibration.tilt_scale / np.maximum(largest_shifts(fit), 1.0)
    goal = goal._replace(calibration=goal.calibration._replace(tilt_scale=tilt_scale))
    return Pilot(replace(fit, goal=goal), study.noise.prior(noise, study.priors.noise))


def _without_misfit(fit: Fit) -> NoiseState:
    study = fit.study
    if not study.noise.automatic:
        return study.noise.pure_error(fit.signals, fit.point.noise, study.fitted_count)
    recordings = study.recordings
    signals = np.array(fit.signals)
    recorded = signals[:, :, recordings.channels]
    signals[:, :, recordings.channels] = np.where(
        study.noise.has_repeats & (recordings.repeats > 1), recordings.mean, recorded
    )
    return fit.scatter_around(signals).noise


def _searched(fit: Fit, noise: NoiseState | None, frozen: Frozen = NOTHING) -> Fit:
    """The mode from `fit` on. What `noise` doesn't give of the noise is estimated."""

    def under(start: Fit, state: NoiseState, stage: Stage) -> Fit:
        return below_floors(start.moved(stage, noise=state, frozen=frozen), stage, frozen)

    if not fit.study.noise.automatic:
        return under(fit, noise or fit.point.noise, Stage(learn_noise=noise is None))
    first = fit.moved(ROUGH, frozen=frozen)
    if not first.solved:
        return first
    first = without_curved_misfit(first)
    return under(first, _given(noise, first.scatter.noise), Stage())


def _given(noise: NoiseState | None, own: NoiseState) -> NoiseState:
    """A chain's Σ_U and AR(1) coefficient. Its Λ may have no mean, so that stays the fit's `own`."""
    return own if noise is None else own._replace(cov=noise.cov, correlation=noise.correlation)


def moved_to(pilot: Pilot, start: WarmStart) -> Pilot:
    """The pilot with its scales as they are, at other weights and parameters if those can be solved."""
    fit = pilot.fit
    moved = fit.moved(unknowns=fit.unknowns._replace(shares=fit.calibration.shares(start.theta), free=start.free))
    return pilot._replace(fit=moved) if moved.solved else pilot


def joint_mode(pilot: Pilot, slack: float, noise: NoiseState | None = None) -> Fit | None:
    """The mode of the weights and the tilts together, with the given noise or alternating with its estimate.

    None where the tilt matters as much as the noise. That mode then lies far down a funnel, at a cost with no
    curvature, where a tilt explains anything for free. The tilt must be integrated out instead.
    """
    if slack >= LOOSE_SLACK:
        return None
    fit = _searched(_start(pilot, slack, noise), noise)
    return None if slack * largest_shifts(fit).max() > _FUNNEL * LOOSE_SLACK else fit


def central_fit(pilot: Pilot, slack: float, noise: NoiseState | None = None) -> Fit:
    """The joint mode, or else the weights by generalised least squares with the tilts' mode given them."""
    return joint_mode(pilot, slack, noise) or _searched(_start(pilot, slack, noise).moved(_INTEGRATED), noise, SHARED)


def mode_given(pilot: Pilot, slack: float, shared: Float[Array, " q+f"], noise: NoiseState | None = None) -> Fit:
    """The mode of the tilts and the starts, given the shares and the free parameters."""
    fit = _with_slack(pilot.fit, slack)
    shares, free = np.split(shared, [len(fit.unknowns.shares)])
    given = fit.unknowns._replace(shares=normalized(shares), free=free)
    return _searched(replace(fit, point=fit.point._replace(unknowns=given)), noise, SHARED)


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
    fit = replace(fit, point=fit.point._replace(noise=_given(noise, fit.point.noise)))
    if not fit.study.beliefs.named:
        return fit
    # The priors may rule out the pilot's weights.
    shares = typical_shares(fit.study.beliefs, fit.calibration, fit.unknowns.shares)
    typical = fit.moved(unknowns=fit.unknowns._replace(shares=shares))
    return min(fit.moved(), typical, key=lambda option: option.value)
