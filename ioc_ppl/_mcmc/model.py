"""The posterior of a study: its NumPyro model, and all that a chain needs to start."""

from typing import Any

import numpy as np

from .._control.problem import functions_of
from .._errors import InputError
from .._model import numpyro_model, parameters
from .._model.arrays import namespace
from .._model.network import Network
from .._model.reporting import Settings, report
from .._mpec.mode import LOOSE_SLACK, Pilot, find_mode
from .adaptation import initial_tuning
from .guide import build_guide, frame_at, likeliest_slack
from .paper_moves import detect_shape
from .state import Chain, Plans, split_shared
from .sweep import Moves, State


class Model:
    """Calling it runs the NumPyro model.

    Attributes:
        mode: the MAP fit that guides the proposals.
    """

    def __init__(self, pilot: Pilot, settings: Settings) -> None:
        self.study, self.settings = pilot.candidate.goal.study, settings
        self.problem, learn = self.study.problem, settings.slack == "learn"
        slack = 1.0 if learn else float(settings.slack)
        for _ in range(2 if learn else 0):
            slack = likeliest_slack(build_guide(find_mode(pilot, slack, pilot.candidate.noise).model, True))
        self.mode = find_mode(pilot, slack)
        candidate = self.mode.candidate
        if not np.isfinite(candidate.value):
            raise InputError(
                "The priors give zero density to the best fit that could be found. Check that their supports "
                "allow the recorded inputs and weights near fit_tls's."
            )
        self.network = Network.of(self.study, candidate.goal.calibration, pilot.noise_prior, learn)
        self.guide = build_guide(self.mode.model, learn)
        plans = Plans(candidate.response.signals, np.asarray(candidate.response.start.point.multipliers))
        self._chain = Chain(self.guide.mode, plans, candidate.noise, candidate.whitener)

    def __call__(self) -> None:
        import numpyro

        theta, states = numpyro_model.run(self.study, self.network, self.values(self._chain))
        numpyro.deterministic("theta", report(self.problem.weights, self.settings.fix, theta))
        numpyro.deterministic("states", states)

    def moves(self, resolve: bool) -> Moves:
        """The moves of a sweep.

        Raises:
            InputError: without `resolve`, some unknown would never move.
        """
        # At a smaller slack θ and U pin each other, and the paper's moves only cost time.
        if resolve and not self.network.learn_slack and self.guide.mode.slack < LOOSE_SLACK:
            return Moves(True, None)
        shape = detect_shape(self.problem, self.network, self.guide, self._chain.plans)
        if not resolve and (self.problem.parameters or self.study.start_count or self.network.learn_slack):
            raise InputError("The paper's moves can't move parameters, an unknown x0 or the slack. Use resolve=True.")
        if not resolve and shape is None:
            raise InputError("This problem is too long or too unstable for the paper's dense moves. Use resolve=True.")
        return Moves(resolve, shape)

    def initial_state(self, key: Any, warmup: int) -> State:
        """A chain at the mode."""
        tuning = initial_tuning(len(self.guide.mode.shared), len(self.guide.live))
        return State(
            self._chain, frame_at(self.guide, self.guide.mode.slack), tuning, np.int64(0), np.int64(warmup), key
        )

    def values(self, chain: Chain) -> dict[str, Any]:
        """The values of the model's sites, and of what is fixed, for a chain or for a stack of them."""
        problem, horizons = self.problem, self.study.recordings.horizons
        n, m, longest = len(problem.states), len(problem.inputs), horizons.max()
        signals, multipliers = chain.plans
        xp, (shares, free) = namespace(signals), split_shared(self.network, chain.position.shared)
        theta = self.network.calibration.theta(shares)
        terminal = functions_of(problem).terminal_constraints.size + functions_of(problem).terminal_equalities.size
        values = {
            "shares": shares,
            "theta": report(problem.weights, self.settings.fix, theta),
            "inputs": signals[..., :longest, :m],
            "states": signals[..., : longest + 1, m : m + n],
            "start": signals[..., 0, m : m + n],
            "multipliers": (multipliers * self.guide.live)[..., :longest, : functions_of(problem).constraints.size],
            "terminal_multipliers": multipliers[..., np.arange(len(horizons)), horizons, :terminal],
            "noise_cov": chain.noise.cov,
            "noise_variance": xp.diagonal(chain.noise.cov, axis1=-2, axis2=-1),
            "noise_correlation": chain.noise.correlation,
            "slack": chain.position.slack,
        }
        if problem.parameters:
            named = parameters.constrain_rows(problem, free.reshape(-1, free.shape[-1]))
            values |= {name: xp.asarray(v).reshape(free.shape[:-1] + v.shape[1:]) for name, v in named.items()}
        return values

    def sites(self, chain: Chain) -> dict[str, Any]:
        """Those of `values` that are sites of the model."""
        values = self.values(chain)
        names = [*numpyro_model.site_names(self.network, self.problem), *self.problem.parameters, "theta", "states"]
        return {name: values[name] for name in names}
