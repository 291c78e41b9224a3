"""The paper's Gibbs sampler for a study, from the MAP fit that guides it."""

import numpy as np

from ioc_ppl._errors import InputError
from ioc_ppl._mcmc.adaptation import initial_tuning
from ioc_ppl._mcmc.posterior import log_likelihoods, plan_variables
from ioc_ppl._mcmc.sampler import Sampler, network_data
from ioc_ppl._model.network import OneCost
from ioc_ppl._model.noise import NoisePrior
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.study import Study
from ioc_ppl._model.weights import Calibration, unit_scales
from ioc_ppl._model.whitening import NoiseState, factorize_noise
from ioc_ppl._results.arviz_compat import PLANS, Variables
from ioc_ppl._types import Float

from ..mode import PlanMode
from ..mpec.calibrate import blank_behaviour
from ..mpec.map_problem import Pilot, central_fit
from ..plans import Behaviour
from ..uncertainty import curvature_at
from . import metropolis
from .guide import Guide, blank_guide, build_guide, frame_at, likeliest_slack
from .logs import moments_of_logs, needs_logs
from .sites import GibbsData, TiltedPlans, Unsolved, plan_sites
from .state import Chain
from .sweep import ChainState, GibbsScheme

_SLACK_ROUNDS = 2  # A learned slack and the fit at that slack are found in turn, from a slack of one.


def guiding_mode(pilot: Pilot, settings: Settings) -> PlanMode:
    """The MAP fit at the settings' slack, or at the likeliest one."""
    learn = settings.slack == "learn"
    slack = 1.0 if learn else float(settings.slack)
    for _ in range(_SLACK_ROUNDS if learn else 0):
        fit = central_fit(pilot, slack, pilot.fit.point.noise)
        slack = likeliest_slack(build_guide(fit, curvature_at(fit).weak, learn))
    fit = central_fit(pilot, slack)
    if not np.isfinite(fit.value):
        raise InputError(
            "The priors give zero density to the best fit that could be found. Check that their supports "
            "allow the recorded inputs and weights near fit_tls's."
        )
    return PlanMode(fit, noise_prior=pilot.noise_prior)


class GibbsSampler(Sampler):
    """Its chains begin at the guide's mode, with this behaviour and this noise."""

    data: GibbsData
    guide: Guide
    optional_moves = tuple(move.name for move in metropolis.IN_LOGS)

    def __init__(
        self,
        study: Study,
        settings: Settings,
        guide: Guide,
        calibration: Calibration,
        behaviour: Behaviour,
        noise: NoiseState,
        noise_prior: NoisePrior | None,
    ) -> None:
        self.study = study
        self.settings = settings
        evidence = study.evidence
        self._frame = frame_at(guide, guide.mode.slack)
        self._chain = Chain(guide.mode, behaviour, noise, factorize_noise(study.noise.for_chains, noise))
        self.guide = guide._replace(in_logs=np.array(needs_logs(calibration, self._frame, guide.signs)))
        self.warm = Unsolved(guide.reference, stable=bool(guide.draws_weights))
        usual = plan_sites(self.problem, evidence, behaviour, study.horizon) | {"slack": np.array(guide.mode.slack)}
        expert = TiltedPlans(usual, settings.slack == "learn")
        self.data = network_data(study, settings, OneCost(), expert, calibration, noise, noise_prior=noise_prior)

    @classmethod
    def around(cls, mode: PlanMode, settings: Settings, study: Study | None = None) -> "GibbsSampler":
        """The sampler that a `guiding_mode` guides, by default for that mode's own study."""
        fit = mode.fit
        guide = build_guide(fit, mode.uncertainty.weak, settings.slack == "learn")
        study = study or fit.study
        return cls(study, settings, guide, fit.calibration, fit.behaviour, fit.point.noise, mode.noise_prior)

    @classmethod
    def blank(cls, study: Study, settings: Settings) -> "GibbsSampler":
        """One with the shapes that this study's will have, before any fit. It serves only to compile the chains."""
        behaviour = blank_behaviour(study)
        guide = blank_guide(study, settings.slack, behaviour)
        calibration = Calibration.neutral(study.problem, study.recordings.x0)
        noise = study.noise.independent(study.recordings.spread**2)
        return cls(study, settings, guide, calibration, behaviour, noise, study.noise.prior(noise, study.priors.noise))

    def scheme(self, resolve: bool) -> GibbsScheme:
        learn_slack = self.data.expert.learn_slack
        if not resolve and (self.problem.parameters or self.study.start_count or learn_slack):
            raise InputError("The paper's moves can't move parameters, an unknown x0 or the slack. Use resolve=True.")
        if not resolve and not self.guide.draws_weights:
            raise InputError("This system is too unstable for the paper's draw of the weights. Use resolve=True.")
        resolving = metropolis.RESOLVING + metropolis.OFF_THE_RIDGE * bool(self.guide.basis.size)
        resolving += metropolis.OF_THE_SLACK * learn_slack + metropolis.IN_LOGS
        inputs = metropolis.GAUSSIAN_INPUTS if self.study.is_affine else metropolis.WALKING_INPUTS
        return GibbsScheme(inputs, resolving if resolve else (), fill_gaps=self.study.noise.has_partial_blocks)

    def initial_state(self, warmup: int) -> ChainState:
        mode = self.guide.mode
        tuning = initial_tuning(len(mode.shared), len(mode.start), moments_of_logs(self._frame, self.guide.signs))
        return ChainState(self._chain, self._frame, tuning, np.zeros((), int), np.array(warmup))

    def log_likelihoods(self, sites: dict[str, np.ndarray]) -> Variables:
        """The chains see only the repeats' mean, so each demonstration's is found afterwards."""
        return super().log_likelihoods({"log_likelihood": log_likelihoods(self, sites)})

    def trial_cov(self, sites: dict[str, np.ndarray]) -> Float[np.ndarray, "chain draw q+f q+f"] | None:
        """From the solver's scale to that of each draw's weights."""
        if (cov := super().trial_cov(sites)) is None:
            return None
        units = unit_scales(self.data.calibration.theta(sites["shares"]), cov.shape[-1])
        return cov * units[..., None] * units[..., None, :]

    def trajectories(self, sites: dict[str, np.ndarray]) -> Variables:
        return plan_variables(self, sites, {name: sites[name] for name in PLANS})
