"""The MAP problem of a population. The joint mode has no spread, so the members are integrated out by Laplace's method.

Each round fits the members, updates the noise, finds the likeliest spreads under the Gaussian that this gives, and
moves all else to that Gaussian's mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from .._control.problem import Problem
from .._data.design import Places
from .._demonstrator.whitening import NoiseState
from .._model import parameters
from .._model.covariance import estimate_noise
from .._model.priors import Beliefs
from .._model.traits import Latents, Traits, log_typical_prior
from .._runtime import compiled
from .._types import Array, Bool, Float
from .members import NEAR, Crowd, Prior, Standing, fit_members
from .nested import Blocks, Expansion, Nesting, colour, factorize, nesting_of, whiten
from .tangent import NO_INFORMATION

_MOST_ROUNDS, _PATIENCE = 40, 10  # After so many, a gain that the likelihood can't judge is accepted as none.
_TOLERANCE = 2e-3  # in log density, and on the relative change of the noise
_STUCK = 4.0  # in log density, that a member's steps promise and don't achieve
_LENGTHS = 1.0, 0.3, 0.1, 0.01
_LONGEST = 0.7  # of a step in a shared unknown, in its own unit
_STRIDE, _FARTHEST = 1.0, 6.0  # prior sds of the spreads: in one round, and in all
_SLOPE_STEP, _BEND_STEP = 1e-3, 0.05  # of the finite differences in them
_LEAST_SPARE = 0.1  # share of the recorded values that counts as left for the noise


@compiled
def _prior_terms(problem: Problem, beliefs: Beliefs, traits: Traits, latents: Latents) -> tuple[Array, Array, Array]:
    """The users' log priors, with their gradient and Hessian in the coefficients and the free parameters."""

    def log_prior(vector: Array) -> Array:
        coefficients, free = jnp.split(vector, [latents.coefficients.size])
        at = latents._replace(coefficients=coefficients.reshape(latents.coefficients.shape), free=free)
        return parameters.log_prior(problem, free) + log_typical_prior(beliefs, traits, at)

    vector = jnp.concatenate([latents.coefficients.ravel(), latents.free])
    return log_prior(vector), jax.grad(log_prior)(vector), jax.hessian(log_prior)(vector)


@dataclass(frozen=True, eq=False)
class PopulationFit:
    """Where the search ended, or stands.

    Attributes:
        unfinished: the gain in log density that each member's steps promise and don't achieve.
    """

    crowd: Crowd
    places: Places
    standing: Standing
    unfinished: Float[np.ndarray, " M"] | float = 0.0
    converged: bool = False

    @property
    def stuck(self) -> Bool[np.ndarray, " M"]:
        """The members whose own search stopped short."""
        return np.asarray(self.unfinished) > _STUCK

    @property
    def latents(self) -> Latents:
        return self.standing.latents

    @cached_property
    def nesting(self) -> Nesting:
        shared = len(self.latents.free) + len(self.latents.levels)
        return nesting_of(self.crowd.traits, self.places, self.crowd.member, shared)

    @property
    def prior(self) -> Prior:
        traits = self.crowd.traits
        return Prior(traits.expected(self.latents, self.places), traits.roots(self.latents.spreads[0], -2.0))

    @cached_property
    def _top_prior(self) -> Float[np.ndarray, "top+1 top+1"]:
        """Its form. The curvature of a user's prior is made positive."""
        crowd, latents, study = self.crowd, self.latents, self.crowd.study
        top, count = self.nesting.blocks(latents, self.standing.starts).top, latents.coefficients.size
        last = len(top) - len(latents.levels)
        own, precision = np.r_[:count, last - len(latents.free) : last], np.zeros(len(top))
        precision[:count], precision[last:] = 1.0, crowd.level_map.prior_sd**-2.0
        value, slope, curvature = -precision @ top**2 / 2, -precision * top, np.diag(precision)
        if latents.free.size or study.beliefs.named:
            bare = latents._replace(offsets=np.zeros(0), traits=np.zeros(0), spreads=np.zeros(0))
            more, gradient, hessian = map(
                np.asarray,
                _prior_terms(study.problem, study.beliefs, crowd.traits._replace(grouping=np.zeros(0)), bare),
            )
            size = np.append(np.ones(count), study.parameter_prior.spread)
            bends, axes = np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0) * size * size[:, None])
            curvature[np.ix_(own, own)] += (axes * (np.abs(bends) + NO_INFORMATION)) @ axes.T / size / size[:, None]
            value, slope[own] = value + more, slope[own] + np.nan_to_num(gradient, posinf=0.0, neginf=0.0)
        return np.block([[curvature, -slope[:, None]], [-slope, -2 * value]])

    @cached_property
    def value(self) -> float:
        """The negative log posterior, given the spreads."""
        traits, latents = self.crowd.traits, self.latents
        members = self.prior.energy(latents.traits) - self.crowd.log_likelihoods(self.standing.measured)
        groups = Prior(0 * latents.offsets, traits.roots(latents.spreads, -2.0)[1 + traits.grouping])
        return float(members.sum() + groups.energy(latents.offsets).sum() + self._top_prior[-1, -1] / 2)

    @cached_property
    def expansion(self) -> Expansion:
        centre = self.nesting.blocks(self.latents, self.standing.starts)
        departures = self.latents.traits - self.prior.mean
        return Expansion(centre, departures, *self.crowd.forms(self.standing.measured), self._top_prior)

    def log_marginal(self, spreads: Float[np.ndarray, "... entries"]) -> Float[np.ndarray, "..."]:
        """The log posterior of the spreads, with all else integrated out."""
        shaped = spreads.reshape(*spreads.shape[:-1], *self.latents.spreads.shape)
        found = factorize(self.crowd.traits, self.nesting, self.expansion, shaped)
        return np.asarray(found.evidence) - (spreads**2).sum(-1) / 2

    @cached_property
    def evidence(self) -> float:
        return float(self.log_marginal(np.ravel(self.latents.spreads)))

    def spread_cov(self) -> Float[np.ndarray, "entries entries"]:
        """The inverse of that posterior's curvature, but no wider than the prior."""
        here = np.ravel(self.latents.spreads)
        slopes = [_slope(self.log_marginal, here + step)[1] for step in _BEND_STEP * np.eye(len(here))]
        hessian = (_slope(self.log_marginal, here)[1] - slopes) / _BEND_STEP
        bends, axes = np.linalg.eigh(hessian + hessian.T)
        return axes / np.maximum(bends / 2, 1.0) @ axes.T

    def at(self, standing: Standing) -> "PopulationFit":
        return PopulationFit(self.crowd, self.places, standing)


def _slope(function: Callable[[np.ndarray], np.ndarray], at: np.ndarray) -> tuple[float, np.ndarray]:
    """The value and the gradient, from one call for a batch of points."""
    steps = _SLOPE_STEP * np.eye(len(at))
    here, ahead, behind = np.split(function(np.vstack([at, at + steps, at - steps])), [1, 1 + len(at)])
    return float(here[0]), (ahead - behind) / (2 * _SLOPE_STEP)


def _with_likeliest_spreads(fit: PopulationFit) -> tuple[PopulationFit, float]:
    """Also returns the gain."""
    first = np.ravel(fit.latents.spreads)
    found = optimize.minimize(
        lambda spreads: _slope(lambda points: fit.evidence - fit.log_marginal(points), spreads),
        first,
        jac=True,
        bounds=np.clip(first[:, None] + [-_STRIDE, _STRIDE], -_FARTHEST, _FARTHEST),
        options={"ftol": _TOLERANCE / 100, "gtol": 10 * _TOLERANCE},
    )
    latents = fit.latents._replace(spreads=found.x.reshape(fit.latents.spreads.shape))
    return fit.at(fit.standing._replace(latents=latents)), float(-found.fun)


def scaled_errors(crowd: Crowd, standing: Standing) -> Float[Array, "D R C 1"]:
    """The residuals of the paper's expert, each over the factor on its member's noise."""
    each, signals = crowd.study.noise.each, standing.measured.signals
    assert signals is not None
    return each.errors(signals) / np.exp(
        crowd.study.folding.repeat(crowd.values(standing.latents))[each.owner, -1, None, None, None]
    )


def _with_new_noise(fit: PopulationFit) -> tuple[PopulationFit, float]:
    """Σ_U from the residuals, making up for the freedom that the members have. Also returns the relative change."""
    crowd, standing, model = fit.crowd, fit.standing, fit.crowd.study.noise
    if standing.noise is None or not standing.measured.solved.all():
        return fit, 0.0
    d, total = len(crowd.traits.loading), crowd.study.recordings.repeats.sum()
    information = crowd.forms(standing.measured)[1][:, :d, :d]
    freedom = np.trace(np.linalg.solve(information + fit.prior.precision, information), axis1=1, axis2=2).sum()
    spare = max(1 - (freedom + crowd.study.unknown_start.sum()) / total, _LEAST_SPARE)
    noise: NoiseState = estimate_noise(
        model.rule, model.each, scaled_errors(crowd, standing) / np.sqrt(spare), standing.noise
    )
    change = np.abs(np.log(noise.cov.diagonal() / standing.noise.cov.diagonal())).mean()
    return fit.at(crowd.stand(standing.latents, standing.starts, noise, standing.measured.near)), float(change)


def _towards_mean(fit: PopulationFit) -> tuple[PopulationFit | None, float]:
    """The longest step to the Gaussian's mean that the objective allows, if any; and the gain of the top and groups."""
    crowd, nesting, latents, centre = fit.crowd, fit.nesting, fit.latents, fit.expansion.centre
    factor, zero = (
        factorize(crowd.traits, nesting, fit.expansion, latents.spreads),
        Blocks(*(0 * part for part in centre)),
    )
    white = whiten(nesting, factor, zero)
    gain = float((white.top**2).sum() + (white.groups**2).sum(1).mean()) / 2
    # Far from its own mode, the Gaussian of a member says little. That member's own steps take it further.
    step = colour(nesting, factor, white._replace(top=zero.top, groups=zero.groups))
    units = np.append(crowd.study.parameter_prior.spread, np.ones(len(latents.levels)))
    longest = _LONGEST / np.abs(step.top[len(step.top) - len(units) :] / units).max(initial=_LONGEST)
    for length in _LENGTHS:
        blocks = Blocks(*(here + length * longest * change for here, change in zip(centre, step, strict=True)))
        moved = nesting.latents(crowd.traits, blocks, latents.spreads, latents.candidate)
        trial = fit.at(crowd.stand(moved, blocks.starts, fit.standing.noise, fit.standing.measured.near))
        if trial.value < fit.value + NEAR * np.sqrt(crowd.count):
            return trial, gain
    return None, gain


def search(fit: PopulationFit) -> PopulationFit:
    """The mode, from `fit` on."""
    gain = np.inf
    for count in range(_MOST_ROUNDS):
        standing, unfinished = fit_members(fit.crowd, fit.standing, fit.prior)
        fit = fit.at(standing)
        if not np.isfinite(fit.value):
            break
        if gain < (_TOLERANCE if count < _PATIENCE else NEAR / _PATIENCE * (count - _PATIENCE + 1) / 2):
            return PopulationFit(fit.crowd, fit.places, standing, unfinished, converged=True)
        fit, of_noise = _with_new_noise(fit)
        fit, of_spreads = _with_likeliest_spreads(fit)
        moved, of_top = _towards_mean(fit)
        fit, gain = moved or fit, max(of_noise, of_spreads, of_top)
    return PopulationFit(fit.crowd, fit.places, fit.standing, unfinished)
