"""The sampler for a population, from the modes that guide it."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from ioc_ppl._control.pace import DURATION
from ioc_ppl._control.problem import pace_of, signal_names, stated
from ioc_ppl._data.population import Population
from ioc_ppl._errors import InputError
from ioc_ppl._mcmc.adaptation import first_moments
from ioc_ppl._mcmc.sampler import Sampler, network_data
from ioc_ppl._model.network import SolvedSignals
from ioc_ppl._model.parameters import unconstrain_rows
from ioc_ppl._model.priors import reported_ratios
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.variants import choices_in
from ioc_ppl._model.whitening import factorize_noise
from ioc_ppl._results import arviz_compat
from ioc_ppl._results.arviz_compat import Variables
from ioc_ppl._results.details import Latent
from ioc_ppl._types import Array, Float, Scalar

from .design import Design
from .guide import NestedPosition, guide_of
from .hierarchy import Hierarchy, latents_from, safe_name
from .moves import first_tuning
from .search import PopulationFit
from .sites import MemberSites, PopulationData, log_sd, log_size
from .sweep import NestedDensity, PopulationScheme, PopulationState
from .traits import Latents


class PopulationSampler(Sampler):
    """Its posterior has no trajectories, which would take most of the memory and which `predict` gives.

    Args:
        fits: the MAP fit under each variant, with the best first.
        exact: if not, chains sample the likelihood's expansion at the mode.
    """

    data: PopulationData

    def __init__(self, fits: list[PopulationFit], design: Design, settings: Settings, *, exact: bool) -> None:
        self._best = best = fits[0]
        self._design = design
        self._exact = exact
        likelihoods = best.likelihoods
        expert = best.likelihoods.expert
        self.study = likelihoods.study
        self.settings = settings
        modes = [likelihoods.at(fit.point) for fit in fits]
        self._noise = modes[0].noise
        prior = expert.noise_prior(self._noise)
        rescaled = prior is not None and bool(likelihoods.traits.scaled[-1])
        usual = np.asarray(log_sd(*self._noise[:2]))
        sites = MemberSites(likelihoods.traits, best.places, likelihoods.member, np.array(design.unit), usual, rescaled)
        level_map = likelihoods.level_map._replace(variants=np.array([mode.variant for mode in modes]))
        numbers = likelihoods.calibration, self._noise, prior, expert.layout, level_map
        self.data = network_data(self.study, settings, sites, expert.sites(modes), *numbers).observing(
            expert.observations
        )
        each = self.study.noise.recorded
        self.guide = guide_of(fits)._replace(each=None if expert.observations is each else each)
        self._spread_cov = best.spread_cov()

    def scheme(self, resolve: bool) -> PopulationScheme:
        if not resolve:
            raise InputError("The paper's moves alone can't move a Population's members. Use resolve=True.")
        return PopulationScheme(self._exact, self.study.noise.has_partial_blocks)

    def initial_state(self, warmup: int) -> PopulationState:
        """Its first sweep finds the signals and the density there."""
        centre = self._best.expansion.centre
        observations = self.data.evidence.observations
        signals = np.zeros((*self.study.recordings.live.shape, len(signal_names(self.problem))))
        terms = (np.zeros(len(part)) for part in (centre.groups, centre.members, observations.count))
        return PopulationState(
            position=NestedPosition(centre, self._best.latents.spreads, np.zeros((), int)),
            plans=SolvedSignals(signals, factorize_noise(observations, self._noise)),
            noise=self._noise,
            density=NestedDensity(np.zeros(()), *terms),
            tuning=first_tuning(centre, first_moments(self._best.latents.spreads.ravel(), self._spread_cov)),
            sweeps=np.zeros((), int),
            warmup=np.array(warmup),
        )

    def hierarchy(self, sites: dict[str, np.ndarray]) -> tuple[Hierarchy, Float[np.ndarray, "chain draw W W"]]:
        """The draws, and Σ_U."""
        leading = sites["traits"].shape[:2]
        constants = {name: np.concatenate(sites[name]) for name in self.problem.parameters}
        free = unconstrain_rows(self.problem, constants, math.prod(leading))
        latents = latents_from(sites, free.reshape(*leading, free.shape[1]))
        latents, cov = self.with_mean_noise_out(
            latents,
            self.expert_variables(sites)["noise_cov"][1],
            sites.get("noise_correlation", self._noise.correlation),
        )
        pooling = self.data.pooling
        return Hierarchy(
            self._design, pooling.places, pooling.traits, self.data.level_map, latents, pooling.member
        ), cov

    def with_mean_noise_out(
        self, latents: Latents, cov: Float[Array, "... W W"], correlation: Scalar
    ) -> tuple[Latents, np.ndarray]:
        """Where the traits hold the mean noise level, that moves into Σ_U."""
        if not self.data.pooling.rescaled:
            return latents, np.asarray(cov)
        level = latents.coefficients[..., 0, -1] * self.data.pooling.traits.coefficient_sd[0, -1]
        coefficients = np.array(latents.coefficients)
        traits = np.array(latents.traits)
        coefficients[..., 0, -1] = 0.0
        traits[..., -1] -= level[..., None]
        cov = cov * np.exp(2 * (level - log_size(self.data, cov, correlation)))[..., None, None]
        return latents._replace(coefficients=coefficients, traits=traits), np.asarray(cov)

    def variables(self, sites: dict[str, np.ndarray]) -> Variables:
        hierarchy, cov = self.hierarchy(sites)
        own = self.expert_variables(sites)
        found = self.reported(hierarchy)
        return (
            found | {name: own[name] for name in own if name not in found} | {"noise_cov": (own["noise_cov"][0], cov)}
        )

    def reported(self, hierarchy: Hierarchy) -> Variables:
        """The variables that its unknowns give."""
        data = self.data
        found = hierarchy.variables(self.problem, data.scale)
        chosen = choices_in(np.asarray(data.level_map.variants)[hierarchy.latents.candidate], data.layout.open_choices)
        found |= {
            name: ((), np.asarray(own)) for name, own in chosen.items() if name in self.settings.expert.in_question
        }
        return found | hierarchy.noise_variables(data.layout, reported_ratios(self.study.beliefs, data.scale))

    def trial_cov(self, sites: dict[str, np.ndarray]) -> Float[np.ndarray, "chain draw q+f q+f"] | None:
        """It takes the mean noise level, as Σ_U does."""
        if (between := super().trial_cov(sites)) is None:
            return None
        return (
            between * self.hierarchy(sites)[1][..., :1, :1] / self.expert_variables(sites)["noise_cov"][1][..., :1, :1]
        )

    def prior_variables(self, sites: dict[str, np.ndarray]) -> Variables:
        """A prior on the typical weights is a factor of the density, which these draws would leave out."""
        partial = ("theta", "member_theta") if self.study.beliefs.named else ()
        return {name: found for name, found in super().prior_variables(sites).items() if name not in partial}

    def log_likelihoods(self, sites: dict[str, np.ndarray]) -> Variables:
        found = super().log_likelihoods(sites) | {"by_member": (("member",), sites["by_member"])}
        return found | {
            f"by_{safe_name(name)}": (("group",), sites["by_group"]) for name in list(self._design.groups)[-1:]
        }

    def constants(self) -> Variables:
        likelihoods = self._best.likelihoods
        courses = likelihoods.expert.courses(likelihoods.at(self._best.point))
        recordings = self.study.recordings
        m = len(self.problem.inputs)
        width, n = (len(stated(self.problem, kind)) for kind in ("inputs", "states"))
        inputs = np.where(recordings.live[..., None], courses.curves[..., :width], np.nan)
        states = np.where(recordings.reached[..., None], courses.curves[..., m : m + n], np.nan)
        durations: Variables = (
            {DURATION: (("task",), recordings.at_end(courses.curves[..., -1]))} if pace_of(self.problem) else {}
        )
        return durations | {
            "inputs": (("task", "step", "input"), recordings.folding.padded(inputs, self.study.horizon)),
            "states": (("task", "time", "state"), recordings.folding.padded(states, self.study.horizon + 1)),
        }

    def latent(self, sites: dict[str, np.ndarray]) -> Latent:
        return self.hierarchy(sites)[0].stored()

    @property
    def coords(self) -> dict[str, Sequence[object]]:
        return super().coords | {
            "member": arviz_compat.task_names(list(cast(Population, self.study.origin).datasets)),
            "term": self._design.terms,
            "group": next(reversed(self._design.groups.values()), []),
        }
