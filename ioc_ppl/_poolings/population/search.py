"""The MAP problem of a population. The joint mode has no spread, so the members are integrated out by Laplace's method.

Each round fits the members, updates the noise, finds the likeliest spreads under the Gaussian that this gives, and
moves all else to that Gaussian's mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import TINY, finite_part
from ioc_ppl._data.population import Population, members_of
from ioc_ppl._experts.mode import PooledMode
from ioc_ppl._model import parameters
from ioc_ppl._model.priors import Beliefs
from ioc_ppl._model.settings import Scale
from ioc_ppl._model.weights import Calibration, normalized
from ioc_ppl._runtime import compiled
from ioc_ppl._search.local_fit import LocalFit
from ioc_ppl._search.starts import typical_shares
from ioc_ppl._search.tangent import NO_INFORMATION
from ioc_ppl._types import Array, Bool, Float

from .design import Design, Places
from .members import NEAR, MemberLikelihoods, SearchPoint, TraitPrior, fit_members
from .nested import Blocks, NestedExpansion, Nesting, colour, factorize, nesting_of, whiten
from .traits import Latents, Traits, log_typical_prior, traits_of

_MOST_ROUNDS, _PATIENCE = 40, 10  # After so many, a gain that the likelihood can't judge is accepted as none.
_TOLERANCE = 2e-3  # in log density, and on the relative change of the noise
_STUCK = 4.0  # in log density, that a member's steps promise and don't achieve
_LENGTHS = 1.0, 0.3, 0.1, 0.01
_LONGEST = 0.7  # of a step in a shared unknown, in its own unit
_STRIDE, _FARTHEST = 1.0, 6.0  # prior sds of the spreads: in one round, and in all
_SLOPE_STEP, _BEND_STEP = 1e-3, 0.05  # of the finite differences in them
_LEAST_SPARE = 0.1  # share of the recorded values that counts as left for the noise

_ZERO = 1e-8  # A pooled share below this ...
_FROM_ZERO = 1e-2  # ... starts here instead, since a member's weights are positive.
_RULED_OUT = 12.0  # A variant this far below the best in log density would never be drawn.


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

    likelihoods: MemberLikelihoods
    places: Places
    point: SearchPoint
    unfinished: Float[np.ndarray, " M"] | float = 0.0
    converged: bool = False

    @property
    def stuck(self) -> Bool[np.ndarray, " M"]:
        """The members whose own search stopped short."""
        return np.asarray(self.unfinished) > _STUCK

    @property
    def latents(self) -> Latents:
        return self.point.latents

    @cached_property
    def nesting(self) -> Nesting:
        shared = len(self.latents.free) + len(self.latents.levels)
        return nesting_of(self.likelihoods.traits, self.places, self.likelihoods.member, shared)

    @property
    def prior(self) -> TraitPrior:
        traits = self.likelihoods.traits
        return TraitPrior(traits.expected(self.latents, self.places), traits.roots(self.latents.spreads[0], -2.0))

    @cached_property
    def _top_prior(self) -> Float[np.ndarray, "top+1 top+1"]:
        """Its form. The curvature of a user's prior is made positive.

        An sd has the mode of its log, which keeps it off zero, where no Gaussian would be like its posterior.
        """
        likelihoods = self.likelihoods
        latents = self.latents
        study = self.likelihoods.study
        top = self.nesting.blocks(latents, self.point.starts).top
        count = latents.coefficients.size
        last = len(top) - len(latents.levels)
        own = np.r_[:count, last - len(latents.free) : last]
        precision = np.zeros(len(top))
        precision[:count] = 1.0
        precision[last:] = likelihoods.level_map.prior_sd**-2.0
        value = -precision @ top**2 / 2
        slope = -precision * top
        sds = last + np.flatnonzero(likelihoods.level_map.squared)
        value += np.log(np.maximum(top[sds], TINY)).sum()
        slope[sds] += 1 / top[sds]
        precision[sds] += top[sds] ** -2.0
        curvature = np.diag(precision)
        if latents.free.size or study.beliefs.named:
            bare = latents._replace(offsets=np.zeros(0), traits=np.zeros(0), spreads=np.zeros(0))
            ungrouped = likelihoods.traits._replace(grouping=np.zeros(0))
            more, gradient, hessian = map(np.asarray, _prior_terms(study.problem, study.beliefs, ungrouped, bare))
            size = np.append(np.ones(count), study.parameter_prior.spread)
            bends, axes = np.linalg.eigh(finite_part(hessian) * size * size[:, None])
            curvature[np.ix_(own, own)] += (axes * (np.abs(bends) + NO_INFORMATION)) @ axes.T / size / size[:, None]
            value = value + more
            slope[own] = slope[own] + finite_part(gradient)
        return np.block([[curvature, -slope[:, None]], [-slope, -2 * value]])

    @cached_property
    def value(self) -> float:
        """The negative log posterior, given the spreads."""
        traits = self.likelihoods.traits
        latents = self.latents
        members = self.prior.energy(latents.traits) - self.likelihoods.log_likelihoods(self.point.measured)
        groups = TraitPrior(0 * latents.offsets, traits.roots(latents.spreads, -2.0)[1 + traits.grouping])
        return float(members.sum() + groups.energy(latents.offsets).sum() + self._top_prior[-1, -1] / 2)

    @cached_property
    def expansion(self) -> NestedExpansion:
        centre = self.nesting.blocks(self.latents, self.point.starts)
        departures = self.latents.traits - self.prior.mean
        return NestedExpansion(centre, departures, *self.likelihoods.forms(self.point.measured), self._top_prior)

    def log_marginal(self, spreads: Float[np.ndarray, "... entries"]) -> Float[np.ndarray, "..."]:
        """The log posterior of the spreads, with all else integrated out."""
        shaped = spreads.reshape(*spreads.shape[:-1], *self.latents.spreads.shape)
        found = factorize(self.likelihoods.traits, self.nesting, self.expansion, shaped)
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

    def at(self, point: SearchPoint) -> "PopulationFit":
        return PopulationFit(self.likelihoods, self.places, point)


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
    return fit.at(fit.point._replace(latents=latents)), float(-found.fun)


def _with_new_noise(fit: PopulationFit) -> tuple[PopulationFit, float]:
    """Σ_U from the residuals, making up for the freedom that the members have. Also returns the relative change."""
    likelihoods = fit.likelihoods
    point = fit.point
    if not point.measured.solved.all():
        return fit, 0.0
    d = len(likelihoods.traits.loading)
    total = likelihoods.study.recordings.repeats.sum()
    information = likelihoods.forms(point.measured)[1][:, :d, :d]
    freedom = np.trace(np.linalg.solve(information + fit.prior.precision, information), axis1=1, axis2=2).sum()
    spare = max(1 - (freedom + likelihoods.study.unknown_start.sum()) / total, _LEAST_SPARE)
    at = likelihoods.at(point)
    noise = likelihoods.expert.refitted_noise(at, spare)
    if noise is at.noise:
        return fit, 0.0
    change = np.abs(np.log(noise.cov.diagonal() / point.noise.cov.diagonal())).mean()
    return fit.at(likelihoods.measure(point.latents, point.starts, noise, point.measured.warm)), float(change)


def _towards_mean(fit: PopulationFit) -> tuple[PopulationFit | None, float]:
    """The longest step to the Gaussian's mean that the objective allows, if any; and the gain of the top and groups."""
    likelihoods = fit.likelihoods
    nesting = fit.nesting
    latents = fit.latents
    centre = fit.expansion.centre
    factor = factorize(likelihoods.traits, nesting, fit.expansion, latents.spreads)
    zero = Blocks(*(0 * part for part in centre))
    white = whiten(nesting, factor, zero)
    gain = float((white.top**2).sum() + (white.groups**2).sum(1).mean()) / 2
    # Far from its own mode, the Gaussian of a member says little. That member's own steps take it further.
    step = colour(nesting, factor, white._replace(top=zero.top, groups=zero.groups))
    units = np.append(likelihoods.study.parameter_prior.spread, np.maximum(np.abs(latents.levels), 1.0))
    longest = _LONGEST / np.abs(step.top[len(step.top) - len(units) :] / units).max(initial=_LONGEST)
    for length in _LENGTHS:
        blocks = Blocks(*(here + length * longest * change for here, change in zip(centre, step, strict=True)))
        moved = nesting.latents(likelihoods.traits, blocks, latents.spreads, latents.candidate)
        trial = fit.at(likelihoods.measure(moved, blocks.starts, fit.point.noise, fit.point.measured.warm))
        if trial.value < fit.value + NEAR * np.sqrt(likelihoods.count):
            return trial, gain
    return None, gain


def population_mode(fit: PopulationFit) -> PopulationFit:
    """The mode, from `fit` on."""
    gain = np.inf
    for count in range(_MOST_ROUNDS):
        point, unfinished = fit_members(fit.likelihoods, fit.point, fit.prior)
        fit = fit.at(point)
        if not np.isfinite(fit.value):
            break
        if gain < (_TOLERANCE if count < _PATIENCE else NEAR / _PATIENCE * (count - _PATIENCE + 1) / 2):
            return PopulationFit(fit.likelihoods, fit.places, point, unfinished, converged=True)
        fit, of_noise = _with_new_noise(fit)
        fit, of_spreads = _with_likeliest_spreads(fit)
        moved, of_top = _towards_mean(fit)
        fit = moved or fit
        gain = max(of_noise, of_spreads, of_top)
    return PopulationFit(fit.likelihoods, fit.places, fit.point, unfinished)


def _settled(fit: PopulationFit) -> PopulationFit:
    """The mode again, if the expert's likelihood changes once there is a first."""
    likelihoods = fit.likelihoods
    latents, starts, _, measured = fit.point
    at = likelihoods.at(fit.point)
    if not np.isfinite(fit.value) or not (
        found := likelihoods.expert.settled_at(at, likelihoods.task_sets(latents, starts, at))
    ):
        return fit
    likelihoods = replace(likelihoods, expert=found[0])
    return population_mode(
        PopulationFit(likelihoods, fit.places, likelihoods.measure(latents, starts, found[1], measured.warm))
    )


class MemberGuess(NamedTuple):
    """An earlier result for the same members, in the user's own terms."""

    theta: Float[np.ndarray, "M q"]
    free: Float[np.ndarray, "M f"]


def calibration_at(pooled: LocalFit) -> Calibration:
    """With the prior of the starts centred on the fitted ones."""
    return pooled.calibration._replace(start_centre=pooled.unknowns.x0)


def _lifted(pooled: LocalFit) -> Float[np.ndarray, " q"]:
    shares = pooled.unknowns.shares
    vanished = pooled.study.present & ~pooled.study.signed & (shares < _ZERO)
    return np.asarray(normalized(np.where(vanished, _FROM_ZERO, shares)))


def _first_latents(pooled: LocalFit, traits: Traits, places: Places, guess: MemberGuess | None) -> Latents:
    """The members are all alike, unless there is a guess. The typical one is where any priors allow."""
    calibration = pooled.calibration
    shares = _lifted(pooled)
    free = np.asarray(pooled.free)

    def near(theta: Array, frees: Array) -> np.ndarray:
        return traits.nearest(np.atleast_2d(theta), np.atleast_2d(frees - free))

    members = near(*guess) if guess else np.repeat(near(calibration.theta(shares), free), len(places.rows), axis=0)
    typical = typical_shares(pooled.study.beliefs, calibration, shares) if pooled.study.beliefs.named else shares
    coefficients = np.zeros_like(traits.coefficient_sd)
    scales = traits.coefficient_sd[0]
    coefficients[0] = near(calibration.theta(typical), free)[0] / np.where(scales > 0, scales, 1.0)
    spreads = np.zeros((1 + places.groups.shape[1], len(traits.spread_axes)))
    offsets = np.zeros((len(traits.grouping), len(traits.loading)))
    return Latents(coefficients, offsets, members, spreads, free, np.zeros(0), 0)


def fit_population(
    pilots: Sequence[PooledMode], design: Design, fix: dict[str, float] | None, guess: MemberGuess | None
) -> list[PopulationFit]:
    """A fit for each of the pilots' variants that the data don't rule out, with the best first."""
    best = pilots[0]
    study = pilots[0].study
    expert = best.likelihood(scaled=study.noise.known is None or bool(design.varying))
    level_map, levels = best.level_map(pilots)
    noise = best.pure_noise
    scale = Scale.of(study.problem.weights, fix)
    calibration = calibration_at(best.fit)
    draws_noise = expert.noise_prior(noise) is not None
    traits = traits_of(expert, design, scale, calibration.weight_scale, _lifted(best.fit), draws_noise)
    places = design.places_of(cast(Population, study.origin))
    member = members_of(study.origin, study.recordings.labels)
    likelihoods = MemberLikelihoods(expert, calibration, traits, level_map, member, len(places.rows))

    def start(index: int, guess: MemberGuess | None) -> PopulationFit:
        pilot = pilots[index].fit
        latents = _first_latents(pilot, traits, places, guess)._replace(levels=levels, candidate=index)
        starts = study.evidence.start_offset(calibration, pilot.unknowns.x0)
        first = likelihoods.measure(latents, starts, noise, best.situation.warm)
        usable = guess is None or first.measured.solved.all()
        return PopulationFit(likelihoods, places, first) if usable else start(index, None)

    def beside(first: PopulationFit, index: int) -> PopulationFit | None:
        """Another variant's mode, unless its expansion at the first one's rules it out, even at twice its promise."""
        latents, starts, noise, measured = first.point
        near = first.at(first.likelihoods.measure(latents._replace(candidate=index), starts, noise, measured.warm))
        if np.isfinite(near.value) and np.isfinite(first.value):
            promise = (near.evidence + near.value) - (first.evidence + first.value)
            if near.evidence + max(promise, 0.0) < first.evidence - _RULED_OUT:
                return None
        return _settled(population_mode(min(start(index, guess), near, key=lambda fit: fit.value)))

    fits = [_settled(population_mode(start(0, guess)))]
    for index in range(1, len(pilots)):
        fits += filter(None, [beside(min(fits, key=lambda fit: fit.value), index)])
    solved = sorted((fit for fit in fits if np.isfinite(fit.value)), key=lambda fit: -fit.evidence)
    return [fit for fit in solved if fit.evidence > solved[0].evidence - _RULED_OUT] or fits[:1]
