"""The posterior of a population, stated once as a NumPyro model."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist

from .._control.problem import Problem
from .._control.solver import Start
from .._control.stages import Task
from .._data.arrays import diagonal, namespace
from .._data.design import Places
from .._data.observations import Observations
from .._demonstrator.whitening import Whitener, factorize_noise
from .._runtime import compiled
from .._types import Array, Float, Int, Whole
from . import parameters
from .distributions import Recorded, Scattered
from .network import NoiseSites, sample_noise, sample_site
from .noise import NoisePrior
from .reacting_network import Filtering, Reacted
from .reporting import Scale
from .study import Evidence
from .traits import Latents, LevelMap, Traits, log_typical_prior
from .weights import Calibration

TOP_SITES = "spreads", "coefficients", "levels", "candidate", "typical_prior"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PopulationData:
    """The numbers in the model, once a pilot fit has frozen its scales.

    Attributes:
        each: a group for each demonstration, if the evidence has them condensed.
        filtering: for an expert who reacts. The three fields after it are for the paper's.
        reference: each task's solution at the mode, from which all its solves begin.
        noise_cov: the covariance if it is known, and else the mode's.
        rescaled: whether the members' traits alone set the size of the noise, and Σ_U only its shape.
    """

    evidence: Evidence
    each: Observations | None
    calibration: Calibration
    traits: Traits
    level_map: LevelMap
    places: Places
    member: Int[Array, " T"]
    term_units: Float[Array, " terms"]
    scale: Scale
    filtering: Filtering | None
    reference: Start | None
    noise_prior: NoisePrior | None
    noise_cov: Float[Array, "W W"]
    diagonal: bool = field(metadata={"static": True})
    rescaled: bool = field(metadata={"static": True})

    @property
    def noise_model(self) -> NoiseSites:
        return NoiseSites(self.evidence.observations, self.noise_prior, self.noise_cov, self.diagonal)

    @property
    def by_trial(self) -> "PopulationData":
        """The same, with a group for each demonstration."""
        return (
            self
            if self.each is None
            else replace(self, evidence=self.evidence._replace(observations=self.each), each=None)
        )

    def log_size(self, cov: Float[Array, "... W W"]) -> Float[Array, "..."]:
        """The log of the factor on the sds that is taken out of Σ_U."""
        return self.rescaled * namespace(cov).log(diagonal(cov) / diagonal(self.noise_cov)).mean(-1) / 2

    def noise_factors(self, latents: Latents, cov: Float[Array, "W W"]) -> Float[Array, " G"]:
        logs = self.traits.values(latents.traits, latents.free)[:, -1] - self.log_size(cov)
        return jnp.exp(logs)[self.evidence.folding.repeat(self.member)[self.evidence.observations.owner]]


class Plans(NamedTuple):
    """What a caller knows of the paper's expert, and the model would otherwise compute from its sites."""

    signals: Float[Array, "T R signals"]
    whitener: Whitener


def member_tasks(problem: Problem, data: PopulationData, latents: Latents, starts: Float[Array, "T s"]) -> Task:
    """The forward problems, each with its member's weights and parameters."""
    evidence, calibration, traits = data.evidence, data.calibration, data.traits
    values = traits.values(latents.traits, latents.free)[data.member]
    x0 = evidence.shifted_start(calibration, calibration.start_centre, starts)
    tasks = evidence.tasks(calibration, calibration.shares(traits.theta(values)), {}, x0, 0.0 * evidence.live)
    constants = jax.vmap(lambda free: parameters.constrain(problem, free))(traits.free(values))
    return tasks._replace(parameters=constants, tilt=jnp.zeros((*evidence.live.shape[:2], len(problem.inputs))))


@compiled
def planned(problem: Problem, data: PopulationData, tasks: Task) -> Float[Array, "T R signals"]:
    """What the paper's expert does, or NaN where the solve fails."""
    assert data.reference is not None
    found = data.evidence.demonstrator.behave(problem, tasks, data.reference)
    return jnp.where(data.evidence.folding.like(found.converged, found.signals), found.signals, jnp.nan)


def _gaussian(name: str, sd: Array) -> Array:
    """Independent values around zero. With none there is no site."""
    return sample_site(name, dist.Normal(0 * sd, sd).to_event(sd.ndim)) if sd.size else jnp.zeros(sd.shape)


def population_network(problem: Problem, data: PopulationData, known: Plans | None = None) -> None:
    """Each member is an expert of the paper's, exactly optimal, or one who reacts.

    log(root of Σ) ~ Gaussian                "spreads": between members, and between each column's groups
    coefficients ~ Gaussian                  the mean of the traits, and the effects
    offsets ~ N(0, Σ of that column)         one for each group
    traits ~ N(effects + offsets, Σ)         one row for each member: they give its weights
    recordings ~ that member's expert

    Under `Predictive` it draws new recordings, and doesn't return the data.
    """
    evidence, traits, places, level_map = data.evidence, data.traits, data.places, data.level_map
    spreads = _gaussian("spreads", np.ones((1 + places.groups.shape[1], len(traits.spread_axes))))
    coefficients = _gaussian("coefficients", np.ones(traits.coefficient_sd.shape))
    constants = {name: sample_site(name, prior) for name, prior in problem.parameters.items()}
    free, levels = parameters.unconstrain(problem, constants), _gaussian("levels", level_map.prior_sd)
    candidate: Whole = 0
    if len(level_map.lookaheads) > 1:
        candidate = sample_site("candidate", dist.Categorical(logits=jnp.zeros(len(level_map.lookaheads))))

    inverse_roots, log_dets = traits.roots(spreads, -1.0), diagonal(traits.log_roots(spreads)).sum(1)
    offsets, own = jnp.zeros((len(traits.grouping), len(traits.loading))), 1 + traits.grouping
    if offsets.size:
        with numpyro.plate("group", len(offsets)):
            offsets = sample_site("offsets", Scattered(offsets, inverse_roots[own], log_dets[own]))
    latents = Latents(coefficients, offsets, offsets[:0], spreads, free, levels, candidate)
    if evidence.beliefs.named:
        numpyro.factor("typical_prior", log_typical_prior(evidence.beliefs, traits, latents))
    with numpyro.plate("member", len(places.rows)):
        around = Scattered(traits.expected(latents, places), inverse_roots[0], log_dets[0])
        latents = latents._replace(traits=sample_site("traits", around))
    starts = jnp.zeros(evidence.unknown_start.shape)
    if starts.size:
        with numpyro.plate("task", len(starts)):
            starts = sample_site("start", dist.Normal(starts).to_event(1))

    each, recorded = evidence.observations, _recordings(problem, data, latents, starts, known)
    with numpyro.plate("demonstration", len(each.count)):
        numpyro.sample("recordings", recorded, obs=None if numpyro.get_mask() is False else each.values)

    q = len(traits.signed)
    numpyro.deterministic("theta", data.scale.report(traits.theta(traits.typical_values(latents))))
    numpyro.deterministic("member_theta", data.scale.report(traits.theta(traits.values(latents.traits, free))))
    numpyro.deterministic("spread", traits.spread(latents)[0, :q])
    if data.term_units.size:
        numpyro.deterministic("effect", traits.effect(latents, data.term_units)[:, :q])


def _recordings(
    problem: Problem, data: PopulationData, latents: Latents, starts: Array, known: Plans | None
) -> dist.Distribution:
    each, tasks = data.evidence.observations, member_tasks(problem, data, latents, starts)
    if (filtering := data.filtering) is not None:
        trials = filtering.trials._replace(
            loudness=filtering.trials.folding.first(data.noise_factors(latents, data.noise_cov)) ** 2
        )
        lookahead = jnp.asarray(data.level_map.lookaheads)[latents.candidate]
        return Reacted(
            problem, filtering._replace(trials=trials), tasks, data.level_map.levels(latents.levels), lookahead
        )
    noise = sample_noise(data.noise_model)
    signals, whitener = known or (planned(problem, data, tasks), factorize_noise(each, noise))
    return Recorded(data.evidence.demonstrator, each, whitener, signals, data.noise_factors(latents, noise.cov))
