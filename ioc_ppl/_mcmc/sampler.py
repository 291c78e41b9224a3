"""What `NetworkGibbs` runs, and what turns its draws into a posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .._control.problem import Problem, stated
from .._model.levels import LevelLayout, LevelMap
from .._model.network import AnyExpert, AnyPooling, NetworkData, Sites, bayesian_network
from .._model.noise import NoisePrior
from .._model.settings import Scale, Settings
from .._model.study import Study
from .._model.weights import Calibration
from .._model.whitening import NoiseState
from .._report import Finding
from .._results import arviz_compat
from .._results.arviz_compat import Variables
from .._results.details import Latent
from .._types import Array, Float


class Sweeps(Protocol):
    """The moves of a sweep. It is static, so other moves are another program. Guide and state are of its own types."""

    def reported(self, data: Any) -> list[str]:
        """The entries of a sweep's report."""

    def sites(self, problem: Problem, data: Any, guide: Any, state: Any) -> Sites:
        """The values of the model's latent and deterministic sites, and whatever else a draw is to keep."""

    def sweep(self, problem: Problem, data: Any, guide: Any, key: Array, state: Any) -> tuple[Any, dict[str, Array]]:
        """The next state, with each move's acceptance (NaN if it sat out) and the share of solves that `failed`."""


class Sampler(ABC):
    """The NumPyro model of a study, with all that a chain needs to start. Calling it runs the model.

    The methods that take `sites` get the chains' draws, each as (chain, draw, ...).

    Attributes:
        data: the model's numbers, with the recordings condensed where that loses nothing.
        guide: a pytree that shapes the proposals, and so affects only their efficiency.
        warm: what the expert needs to run under NumPyro's own tools.
        findings: those of the modes that guide it.
        optional_moves: those whose acceptance a posterior leaves out if they never ran.
    """

    study: Study
    settings: Settings
    data: NetworkData
    guide: Any
    warm: object = None
    findings: Sequence[Finding] = ()
    optional_moves: tuple[str, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.study.problem

    @property
    def by_trial(self) -> NetworkData:
        """`data`, with a group for each demonstration."""
        return self.data.observing(self.study.noise.recorded)

    def __call__(self) -> None:
        bayesian_network(self.problem, self.by_trial, self.warm)

    @abstractmethod
    def scheme(self, resolve: bool) -> Sweeps:
        """The moves. Raises InputError if without `resolve` some unknown would never move."""

    @abstractmethod
    def initial_state(self, warmup: int) -> object:
        """A chain at the mode. It counts its `sweeps`."""

    def variables(self, sites: dict[str, np.ndarray]) -> Variables:
        """What a posterior reports, but for the trajectories."""
        dims = {"theta": ("weight",)} | {name: parameter_dims(self.problem, name) for name in self.problem.parameters}
        return {name: (dims[name], sites[name]) for name in dims} | self.expert_variables(sites)

    def expert_variables(self, sites: dict[str, np.ndarray]) -> Variables:
        """Those of the expert's own unknowns and of the noise."""
        layout = self.data.layout
        dims: dict[str, tuple[str, ...]] = {quantity.name: quantity.dims for quantity in layout.quantities}
        found = {name: (dims[name], sites[name]) for name in dims if name in sites}
        found |= {name: ((), sites[name].astype(int)) for name in layout.open_choices if name}
        found |= {name: ((), sites[name]) for name in ("slack", "noise_correlation") if name in sites}
        cov = sites.get("noise_cov", np.asarray(self.data.noise_cov))
        if "noise_variance" in sites:
            cov = sites["noise_variance"][..., None] * np.eye(len(cov))
        cov = np.broadcast_to(cov, sites["theta"].shape[:-1] + cov.shape[-2:])
        return found | {"noise_cov": (("channel", "other_channel"), cov)}

    def prior_variables(self, sites: dict[str, np.ndarray]) -> Variables:
        """The `variables` of draws from the prior, without those that are known or whose prior is improper."""
        proper = {name: found for name, found in self.variables(sites).items() if np.isfinite(found[1]).all()}
        return {name: found for name, found in proper.items() if name == "theta" or (found[1] != found[1][0, 0]).any()}

    def log_likelihoods(self, sites: dict[str, np.ndarray]) -> Variables:
        """The group of that name."""
        pieces = sites["log_likelihood"]
        return {"recordings": (("demonstration",), np.asarray(self.study.recordings.trial_folding.gather(pieces.T)).T)}

    def trajectories(self, sites: dict[str, np.ndarray]) -> Variables:
        """The inputs, states and multipliers, if a posterior is to hold them. It may change `sites` in place."""
        return {}

    def constants(self) -> Variables:
        """The trajectories at the mode, if a posterior is to hold no draws of them."""
        return {}

    def latent(self, sites: dict[str, np.ndarray]) -> Latent | None:
        """The draws of the pooling's own unknowns, if a result needs them."""
        return None

    def hidden_variables(self, sites: dict[str, np.ndarray]) -> Variables:
        """What new trials need beyond the `variables` and the `latent` draws."""
        found: Variables = {}
        if (between := self.trial_cov(sites)) is not None:
            found["trial_cov"] = ("unknown", "other_unknown"), between
        if (of_weights := self.data.layout.of_weights).any():
            levels = self.data.level_map.levels(sites.get("levels", sites["theta"][..., :0]))
            found["weight_variances"] = ("weight",), np.asarray(levels)[..., of_weights]
        return found

    def trial_cov(self, sites: dict[str, np.ndarray]) -> Float[np.ndarray, "chain draw q+f q+f"] | None:
        """Λ as results keep it, if trials may differ."""
        along = self.data.along
        return None if along is None else np.asarray(along.basis @ sites["trial_cov"] @ along.basis.T)

    @property
    def coords(self) -> dict[str, Sequence[object]]:
        """The labels along each dimension of the variables."""
        recordings = self.study.recordings
        return {
            "weight": self.problem.weights,
            "task": arviz_compat.task_names(recordings.labels),
            "input": stated(self.problem, "inputs"),
            "state": stated(self.problem, "states"),
            "channel": self.study.noise.labels,
            "other_channel": self.study.noise.labels,
            "signal": recordings.names,
            **{
                quantity.dim: quantity.labels
                for quantity in self.data.layout.quantities
                if quantity.labels and quantity.dim
            },
        }


def parameter_dims(problem: Problem, name: str) -> tuple[str, ...]:
    """The dimensions of a parameter's variable."""
    return tuple(f"{name}_dim_{axis}" for axis in range(len(problem.parameters[name].shape())))


def network_data(
    study: Study,
    settings: Settings,
    pooling: AnyPooling,
    expert: AnyExpert,
    calibration: Calibration,
    noise: NoiseState,
    noise_prior: NoisePrior | None = None,
    layout: LevelLayout | None = None,
    level_map: LevelMap | None = None,
) -> NetworkData[AnyPooling, AnyExpert]:
    """The model's numbers, with the study's recordings condensed."""
    return NetworkData(
        pooling=pooling,
        expert=expert,
        evidence=study.evidence._replace(observations=study.noise.for_chains),
        calibration=calibration,
        scale=Scale.of(study.problem.weights, settings.fix),
        level_map=level_map or LevelMap(),
        noise_prior=noise_prior,
        noise_cov=noise.cov,
        along=noise.along,
        layout=layout or LevelLayout(),
        diagonal=study.noise.diagonal,
        apart=study.noise.apart,
    )
