"""The NumPyro model of a study, with all that a chain needs to start."""

from dataclasses import replace

import numpy as np

from .._control.structure import has_affine_outputs, is_linear_quadratic
from .._demonstrator.interface import Behaviour
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._errors import InputError
from .._model.network import NetworkData, Unsolved, bayesian_network, plan_sites
from .._model.noise import NoisePrior
from .._model.reporting import Scale, Settings
from .._model.study import Study
from .._model.weights import Calibration
from .._mpec.blank import blank_behaviour
from .._mpec.mode import Pilot, central_fit
from .._mpec.uncertainty import curvature_at
from . import metropolis
from .adaptation import initial_tuning
from .build_guide import blank_guide, build_guide, likeliest_slack
from .guide import Guide, frame_at
from .logs import moments_of_logs, needs_logs
from .state import Chain
from .sweep import Scheme, State

_SLACK_ROUNDS = 2  # A learned slack and the fit at that slack are found in turn, from a slack of one.


class PreparedModel:
    """Calling it runs the NumPyro model.

    Attributes:
        mode: the MAP fit that guides the proposals.
        curvature: of the objective there.
        data: the model's numbers, with the recordings condensed where that loses nothing.
    """

    def __init__(self, pilot: Pilot, settings: Settings) -> None:
        self.study, self.settings = pilot.fit.study, settings
        self.problem, learn = self.study.problem, settings.slack == "learn"
        slack = 1.0 if learn else float(settings.slack)
        for _ in range(_SLACK_ROUNDS if learn else 0):
            fit = central_fit(pilot, slack, pilot.fit.point.noise)
            slack = likeliest_slack(build_guide(fit, curvature_at(fit), learn))
        self.mode = mode = central_fit(pilot, slack)
        if not np.isfinite(mode.value):
            raise InputError(
                "The priors give zero density to the best fit that could be found. Check that their supports "
                "allow the recorded inputs and weights near fit_tls's."
            )
        self.curvature = curvature_at(mode)
        guide = build_guide(mode, self.curvature, learn)
        self._assemble(guide, mode.goal.calibration, mode.response.behaviour, mode.point.noise, pilot.noise_prior)

    @classmethod
    def blank(cls, study: Study, settings: Settings) -> "PreparedModel":
        """A model with the shapes that this study's will have, before any fit. It serves only to compile the chains."""
        model, behaviour = cls.__new__(cls), blank_behaviour(study)
        model.study, model.settings, model.problem = study, settings, study.problem
        noise = study.noise.independent(study.recordings.spread**2)
        guide, calibration = (
            blank_guide(study, settings.slack, behaviour),
            Calibration.neutral(study.problem, study.recordings.x0),
        )
        model._assemble(guide, calibration, behaviour, noise, study.noise.prior(noise, study.priors.noise))
        return model

    def _assemble(
        self, guide: Guide, calibration: Calibration, behaviour: Behaviour, noise: NoiseState, prior: NoisePrior | None
    ) -> None:
        evidence, steps = self.study.evidence, int(self.study.recordings.horizons.max())
        self._frame, self._chain = (
            frame_at(guide, guide.mode.slack),
            Chain(guide.mode, behaviour, noise, factorize_noise(evidence.observations, noise)),
        )
        self.guide = guide._replace(in_logs=np.array(needs_logs(calibration, self._frame, guide.signs)))
        fixed = {"slack": np.array(guide.mode.slack), "noise_cov": noise.cov}
        self.data = NetworkData(
            evidence=evidence,
            calibration=calibration,
            noise_prior=prior,
            scale=Scale.of(self.problem.weights, self.settings.fix),
            usual=plan_sites(self.problem, evidence, behaviour, steps) | fixed,
            diagonal=self.study.noise.diagonal,
            learn_slack=self.settings.slack == "learn",
        )

    def __call__(self) -> None:
        evidence = self.data.evidence._replace(observations=self.study.noise.each)
        unsolved = Unsolved(self.guide.reference, stable=bool(self.guide.draws_weights))
        bayesian_network(self.problem, replace(self.data, evidence=evidence), unsolved)

    def scheme(self, resolve: bool) -> Scheme:
        """The moves of a sweep.

        Raises:
            InputError: without `resolve`, some unknown would never move.
        """
        problem, study = self.problem, self.study
        if not resolve and (problem.parameters or study.start_count or self.data.learn_slack):
            raise InputError("The paper's moves can't move parameters, an unknown x0 or the slack. Use resolve=True.")
        if not resolve and not self.guide.draws_weights:
            raise InputError("This system is too unstable for the paper's draw of the weights. Use resolve=True.")
        sees_outputs = study.recordings.channels.max() >= len(problem.inputs) + len(problem.states)
        affine = is_linear_quadratic(problem) and (not sees_outputs or has_affine_outputs(problem))
        resolving = metropolis.RESOLVING + metropolis.OFF_THE_RIDGE * bool(self.guide.basis.size)
        resolving += metropolis.OF_THE_SLACK * self.data.learn_slack + metropolis.IN_LOGS
        return Scheme(
            inputs=metropolis.GAUSSIAN_INPUTS if affine else metropolis.WALKING_INPUTS,
            resolving=resolving if resolve else (),
            fill_gaps=study.noise.has_partial_blocks,
        )

    def initial_state(self, warmup: int) -> State:
        """A chain at the mode."""
        mode = self.guide.mode
        tuning = initial_tuning(len(mode.shared), len(mode.start), moments_of_logs(self._frame, self.guide.signs))
        return State(self._chain, self._frame, tuning, np.zeros((), int), np.array(warmup))
