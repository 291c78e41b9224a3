"""The posterior, stated once as a NumPyro model. A pooling and an expert each add their own sites to it."""

import itertools
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import handlers

from .._control.problem import Problem
from .._control.stages import Task
from .._data.observations import Observations
from .._types import Array, Float, Scalar
from .distributions import Arcsine, LastApart, SharePrior, inverse_wishart
from .levels import LevelLayout, LevelMap
from .noise import NoisePrior, most_correlation
from .priors import reported_ratios
from .settings import Scale
from .situation import Situation
from .study import Evidence
from .variants import choices_in
from .weights import Calibration
from .whitening import NoiseState, TrialSlopes, Whitener

# NumPyro keeps one stack of handlers for all threads, and a cohort's fits may be traced side by side.
_HANDLERS = threading.RLock()

Sites = dict[str, Array]
"""Values by the name of their site."""

Trace = Mapping[str, Mapping[str, Any]]
"""NumPyro's record of each site, by name."""

NOISE_SITES = "noise_cov", "noise_variance", "noise_correlation"

TRIAL_SCALE = 0.15
"""Of the prior on Λ, as a share of the variance that the other noise gives to a single trial's estimate."""


class SolvedSignals(NamedTuple):
    """The `warm` of a chain that keeps the expert's `signals`, so that a move of the noise needs no solve."""

    signals: Float[Array, "T R signals"]
    whitener: Whitener


class PoolingSites(Protocol):
    """A pytree with a pooling's part of the model."""

    def tasks(self, problem: Problem, data: "NetworkData", noise: NoiseState) -> tuple[Task, Float[Array, "T own+1"]]:
        """Sample each task's weights, parameters and start. Returns the tasks, and their `noise_scales`."""


class ExpertSites(ABC):
    """A pytree with an expert's part of the model."""

    solved_sites: ClassVar[tuple[str, ...]] = ()
    """Its own sites that only a forward solve can draw."""

    @abstractmethod
    def recordings(self, problem: Problem, data: "NetworkData", at: Situation) -> dist.Distribution:
        """Sample its own sites, and return the distribution of the recordings. `at.warm` may spare it a solve."""

    def replay(self, draw: Sites) -> object:
        """The `warm` that a chain's draw supplies."""
        return None

    def signals(self, problem: Problem, data: "NetworkData", tasks: Task, last: Array) -> Float[Array, "T R signals"]:
        """The signals around which a `NoiseState` scatters the recordings. An expert who has none returns `last`."""
        return last


AnyPooling = TypeVar("AnyPooling", bound=PoolingSites)
AnyExpert = TypeVar("AnyExpert", bound=ExpertSites)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetworkData(Generic[AnyPooling, AnyExpert]):
    """The numbers in the model, once a pilot fit has frozen its scales.

    Attributes:
        noise_prior: None if the covariance is known, or among the levels.
        noise_cov: the covariance if it is known, and else the mode's.
        along: the directions in which trials may differ, if they may.
        diagonal, apart: as for the `NoiseModel`.
    """

    pooling: AnyPooling
    expert: AnyExpert
    evidence: Evidence
    calibration: Calibration
    scale: Scale
    level_map: LevelMap
    noise_prior: NoisePrior | None
    noise_cov: Float[Array, "W W"]
    along: TrialSlopes | None
    layout: LevelLayout = field(metadata={"static": True})
    diagonal: bool = field(metadata={"static": True})
    apart: bool = field(metadata={"static": True})

    def observing(self, observations: Observations) -> Self:
        """The same, with the recordings grouped in another way."""
        return replace(self, evidence=self.evidence._replace(observations=observations))


def bayesian_network(problem: Problem, data: NetworkData, warm: object = None) -> None:
    """The paper's eq:posteriorprob, for any expert and any pooling.

    Σ_U ~ inverse Wishart                    unless the recording noise is known, or among the levels
    ρ ~ arcsine, Λ ~ inverse Wishart         under "auto": the AR(1) coefficient, and how trials differ
    levels ~ Gaussian                        the expert's own unknowns, through a `LevelMap`
    candidate ~ uniform                      its variant, if there are several
    θ, the parameters, x0 ~ the pooling      for each task
    recordings ~ the expert

    Under `Predictive` it draws new recordings, and doesn't return the data.
    """
    level_map = data.level_map
    noise = sample_noise(data)
    latent = sample_gaussian("levels", level_map.prior_sd)
    candidate = jnp.array(0)
    if len(level_map.variants) > 1:
        candidate = sample_site("candidate", dist.Categorical(logits=jnp.zeros(len(level_map.variants)))).astype(int)
    levels = level_map.levels(latent)
    variant = jnp.asarray(level_map.variants)[candidate]
    tasks, noise_scales = data.pooling.tasks(problem, data, noise)
    recorded = data.expert.recordings(problem, data, Situation(tasks, levels, variant, noise, noise_scales, warm))

    observations = data.evidence.observations
    with numpyro.plate("demonstration", len(observations.count)):
        numpyro.sample("recordings", recorded, obs=None if is_predicting() else observations.values)
    for name, value in level_sites(data, levels, variant).items():
        numpyro.deterministic(name, value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneCost:
    """The `PoolingSites` of tasks that share their weights.

    shares ~ flat on Σ|w| = 1                θ ∝ shares / the features' sizes
    """

    def tasks(self, problem: Problem, data: NetworkData, noise: NoiseState) -> tuple[Task, Float[Array, "T own+1"]]:
        evidence = data.evidence
        calibration = data.calibration
        shares = sample_site("shares", SharePrior(evidence.beliefs, calibration.weight_scale))
        constants = {name: sample_site(name, prior) for name, prior in problem.parameters.items()}
        x0 = jnp.asarray(calibration.start_centre)
        if evidence.unknown_start.size:
            with numpyro.plate("task", len(x0)):
                prior = dist.Normal(x0, calibration.start_spread).mask(evidence.unknown_start).to_event(1)
                x0 = jnp.where(evidence.unknown_start, sample_site("start", prior), x0)
        numpyro.deterministic("theta", data.scale.report(calibration.theta(shares)))
        return evidence.tasks(calibration, shares, constants, x0, 0.0 * evidence.live), np.ones(
            (len(x0), data.layout.own + 1)
        )


def level_sites(data: NetworkData, levels: Float[Array, " levels"], variant: Array) -> Sites:
    """What a posterior shows of the levels and the variant."""
    found = data.layout.reported(levels, reported_ratios(data.evidence.beliefs, data.scale))
    found |= choices_in(variant, data.layout.open_choices)
    return found | ({"noise_cov": data.layout.cov(levels)} if data.layout.channels else {})


def is_predicting() -> bool:
    """`Predictive` masks the whole density, which is NumPyro's way of telling a model that only draws are wanted."""
    return numpyro.get_mask() is False


def run_model(problem: Problem, data: NetworkData, warm: object, sites: Sites, key: Array | None = None) -> Trace:
    """The model's trace at these values of its latent sites.

    Args:
        key: with one, each site that has no value is drawn from its prior, or is NaN if that is improper.
    """
    count = itertools.count()

    def value_of(site: Mapping[str, Any]) -> Array | None:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if key is None or site["name"] in sites:
            return sites[site["name"]]
        try:
            return site["fn"].sample(jax.random.fold_in(key, next(count)))
        except NotImplementedError:
            return jnp.full(site["fn"].shape(), jnp.nan)

    with _HANDLERS, handlers.block():  # The caller's own handlers, if any, have nothing to do with this run.
        model = handlers.substitute(bayesian_network, substitute_fn=value_of)
        return handlers.trace(model).get_trace(problem, data, warm)


def log_terms(trace: Trace, *names: str) -> list[Array]:
    """The log densities of those of the named sites that the model has, with an entry for each of a plate's."""
    return [trace[name]["fn"].log_prob(trace[name]["value"]) for name in names if name in trace]


def log_total(trace: Trace, *names: str) -> Scalar:
    """The sum of the `log_terms`."""
    return sum(term.sum() for term in log_terms(trace, *names))


def drawn_values(trace: Trace) -> Sites:
    """The values of the latent and the deterministic sites."""
    kept = (site for site in trace.values() if site["type"] != "plate" and not site.get("is_observed"))
    return {site["name"]: site["value"] for site in kept}


def sample_site(name: str, prior: dist.Distribution) -> jax.Array:
    """`numpyro.sample`, with a type."""
    return jnp.asarray(numpyro.sample(name, prior))


def sample_noise(data: NetworkData) -> NoiseState:
    """The AR(1) coefficient, Σ_U and Λ, as far as they are unknown."""
    observations = data.evidence.observations
    correlation: Scalar = 0.0
    if observations.automatic:
        correlation = sample_site("noise_correlation", Arcsine(most_correlation(data.evidence.horizon.max())))
    elif observations.gap is not None:
        correlation = sample_site("noise_correlation", dist.Uniform(-1.0, 1.0))
    cov = data.noise_cov
    prior = data.noise_prior
    if prior is not None and data.diagonal:
        variances = dist.InverseGamma(prior.dof / 2, jnp.diag(prior.scale_at(correlation)) / 2).to_event(1)
        cov = jnp.diag(sample_site("noise_variance", variances))
    elif prior is not None:
        family = LastApart if data.apart else inverse_wishart
        cov = sample_site("noise_cov", family(prior.dof, prior.scale_at(correlation)))
    if data.along is None:
        return NoiseState(cov, correlation)
    k = data.along.basis.shape[1]
    between = sample_site("trial_cov", inverse_wishart(data.along.dof + k - 1, TRIAL_SCALE * jnp.eye(k)))
    return NoiseState(cov, correlation, jnp.linalg.cholesky(between), data.along)


def noise_sites(noise: NoiseState) -> Sites:
    """The values of whichever sites `sample_noise` has."""
    correlation = jnp.asarray(noise.correlation)
    sites = {"noise_cov": noise.cov, "noise_variance": jnp.diagonal(noise.cov), "noise_correlation": correlation}
    return sites if noise.spread is None else sites | {"trial_cov": noise.spread @ noise.spread.T}


def sample_gaussian(name: str, sd: Array) -> Array:
    """Independent values around zero. With none there is no site."""
    return sample_site(name, dist.Normal(0 * sd, sd).to_event(sd.ndim)) if sd.size else jnp.zeros(sd.shape)
