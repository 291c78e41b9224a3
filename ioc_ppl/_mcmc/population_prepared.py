"""The NumPyro model of a population, with all that a chain needs to start."""

import numpy as np

from .._data.design import Design
from .._data.population import NOISE
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._errors import InputError
from .._model.population_network import Plans, PopulationData, population_network
from .._model.reacting_network import Filtering
from .._model.reporting import Scale, Settings
from .._mpec.population import PopulationFit
from .._mpec.task_likelihoods import Reactions
from .._mpec.uncertainty import AnyFit
from .adaptation import first_moments
from .population_guide import Position, guide_of
from .population_sweep import Density, PopulationScheme, PopulationState
from .population_tuning import first_tuning


class PreparedPopulation:
    """Calling it runs the NumPyro model.

    Attributes:
        fits: the MAP fit under each candidate lookahead, with the best first.
        pooled: the fit of one θ to all, from which those began.
        exact: if not, chains sample the likelihood's expansion at the mode.
    """

    def __init__(
        self, fits: list[PopulationFit], pooled: AnyFit, design: Design, settings: Settings, *, exact: bool = True
    ) -> None:
        self.fits, self.pooled, self.design, self.settings, self.exact = fits, pooled, design, settings, exact
        best, crowd = fits[0], fits[0].crowd
        self.study, self.problem, noise = crowd.study, crowd.study.problem, best.standing.noise
        evidence, each, filtering = self.study.evidence, self.study.noise.each, None
        if noise is None or NOISE in design.varying:
            evidence = evidence._replace(observations=each)
        if isinstance(expert := crowd.expert, Reactions):
            clear = expert.model.is_linear and all(expert.judged(crowd.at(fit.standing)).clear.all() for fit in fits)
            model = expert.model.sharing_if(clear)
            filtering = Filtering(evidence.observations, model.observer, model.trials, expert.failures)
        prior = None if noise is None else self.study.noise.prior(noise, self.study.priors.noise)
        lookaheads = crowd.level_map.lookaheads[np.array([fit.latents.candidate for fit in fits])]
        self._noise = noise or NoiseState(np.eye(1), np.zeros(()))
        self.data = PopulationData(
            evidence=evidence,
            each=None if evidence.observations is each else each,
            calibration=crowd.calibration,
            traits=crowd.traits,
            level_map=crowd.level_map._replace(lookaheads=lookaheads),
            places=best.places,
            member=crowd.member,
            term_units=np.array(design.unit),
            scale=Scale.of(self.problem.weights, settings.fix),
            filtering=filtering,
            reference=best.standing.measured.near,
            noise_prior=prior,
            noise_cov=self._noise.cov,
            diagonal=self.study.noise.diagonal,
            rescaled=prior is not None and NOISE in design.varying,
        )
        self.guide = guide_of(fits)
        self._spread_cov = best.spread_cov()

    def __call__(self) -> None:
        population_network(self.problem, self.data.by_trial)

    def scheme(self, resolve: bool) -> PopulationScheme:
        if not resolve:
            raise InputError("The paper's moves alone can't move a Population's members. Use resolve=True.")
        return PopulationScheme(self.exact, self.study.noise.has_partial_blocks)

    def initial_state(self, warmup: int) -> PopulationState:
        """A chain at the mode. Its first sweep finds the density there."""
        best, signals = self.fits[0], self.fits[0].standing.measured.signals
        centre, spreads = best.expansion.centre, best.latents.spreads
        members, groups = np.zeros(len(centre.members)), np.zeros(len(centre.groups))
        return PopulationState(
            position=Position(centre, spreads, np.zeros((), int)),
            plans=None if signals is None else Plans(signals, factorize_noise(self.study.noise.each, self._noise)),
            noise=self._noise,
            density=Density(np.zeros(()), groups, members, np.zeros(len(self.data.evidence.observations.count))),
            tuning=first_tuning(centre, first_moments(spreads.ravel(), self._spread_cov)),
            sweeps=np.zeros((), int),
            warmup=np.array(warmup),
        )
