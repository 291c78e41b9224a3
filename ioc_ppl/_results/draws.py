"""Reading draws: a chain's own, or a posterior in either of ArviZ's containers."""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._control.cause import Cause
from .._control.pace import DURATION
from .._control.problem import Problem, pace_of, stated
from .._data.arrays import TINY, diagonal
from .._errors import InputError
from .._model.parameters import unconstrain_rows
from .._model.settings import Settings
from .._model.situation import Draw
from .._model.stored_priors import priors_to_json
from .._model.study import Study, WarmStart
from .._model.variants import variant_of
from .._model.weights import normalized
from .._model.whitening import NoiseState
from .._report import Finding
from .._types import Array, Float, Int
from . import arviz_compat
from .details import Latent
from .estimate import Estimate
from .intervals import Table, tables_of
from .result import Estimated, Result, digest_of_data

if TYPE_CHECKING:
    import xarray

_PROBES = 20  # draws of each chain


class Sampled:
    """The draws of some chains, by the name of the posterior's variable.

    Attributes:
        failed_solves: the share of proposals at which the forward solve failed.
    """

    def __init__(self, variables: Mapping[str, np.ndarray], settings: Settings, failed_solves: float) -> None:
        self._variables = variables
        self.settings = settings
        self.failed_solves = failed_solves

    def by_chain(self, name: str) -> Float[np.ndarray, "chain draw ..."]:
        return self._variables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __getitem__(self, name: str) -> Float[np.ndarray, "draws ..."]:
        values = self.by_chain(name)
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    @property
    def slack(self) -> float:
        """The slack, or the median of a learned one."""
        return float(np.median(self["slack"]) if self.settings.slack == "learn" else self.settings.slack)

    def directions(self, problem: Problem) -> Float[np.ndarray, "draws q"]:
        """θ with absolute values that sum to one, whatever the sign of a fixed weight did to it."""
        theta = self["theta"]
        flipped = (theta[:, [name not in problem.signed for name in problem.weights]] < 0).any(1, keepdims=True)
        return np.asarray(normalized(np.where(flipped, -theta, theta)))

    def free(self, problem: Problem) -> Float[np.ndarray, "draws f"]:
        """The parameters, unconstrained."""
        return unconstrain_rows(problem, {name: self[name] for name in problem.parameters}, len(self["theta"]))

    def mean(self, study: Study) -> WarmStart:
        """The posterior mean of the study's weights, the parameters and the trajectories."""
        directions = self.directions(study.problem)
        # Each weight counts alike in the scale of a draw, so that a heavy-tailed one doesn't carry the mean.
        typical = np.median(np.abs(directions), axis=0) + TINY
        theta = study.present * (directions / (np.abs(directions) / typical).sum(1, keepdims=True)).mean(0)
        theta = theta if theta.any() else 1.0 * study.present
        constants = {name: self[name].mean(0, keepdims=True) for name in study.problem.parameters}
        means = [self._mean_plans(study, name) for name in ("inputs", "states")]
        return WarmStart(theta, unconstrain_rows(study.problem, constants, 1)[0], np.concatenate(means, axis=2))

    def _mean_plans(self, study: Study, name: str) -> Float[np.ndarray, "T R width"]:
        return _mean_on_rows(self.by_chain(name), study.recordings.live.shape[1])

    def mean_noise(self) -> NoiseState:
        correlation = self["noise_correlation"].mean() if self.settings.noise.autocorrelated else np.float64(0.0)
        return NoiseState(self["noise_cov"].mean(0), correlation)


class Draws(Sampled, Result):
    """A posterior that a user passed.

    Raises:
        InputError: `result` is no posterior of this library, or is for another problem.
    """

    def __init__(self, result: object, problem: Problem | None, argument: str = "result") -> None:
        self.table = arviz_compat.group(result, "posterior")
        self._argument = argument
        self._pace = problem and pace_of(problem)
        if self.table is None or arviz_compat.SETTINGS not in self.table.attrs or "theta" not in self.table:
            estimate = "an Estimate or " if argument == "result" else ""
            raise InputError(
                f"{argument} must be {estimate}a posterior from sample or to_arviz, not {type(result).__name__}."
            )
        stats, self._observed = (arviz_compat.group(result, name) for name in ("sample_stats", "observed_data"))
        self._latent = arviz_compat.group(result, arviz_compat.LATENT)
        self._constant = arviz_compat.group(result, "constant_data")
        failed = float(stats["failed_solves"].values.mean()) if stats and "failed_solves" in stats else 0.0
        super().__init__({}, Settings.from_json(self.table.attrs[arviz_compat.SETTINGS]), failed)
        self.weights = tuple(map(str, self.table["weight"].values))
        self._source = json.loads(self.table.attrs.get(arviz_compat.SOURCE, "{}"))
        self.left_out = self._source.get("left_out", [])
        self.why_left_out = Cause(*self._source["cause"]) if self._source.get("cause") else None
        self.channels = list(map(str, self.table["channel"].values)) if "channel" in self.table.coords else []
        if problem is not None:
            self.check_match(problem, self, argument)

    def variable(self, name: str) -> "xarray.DataArray":
        """Its values aren't read yet. Those of the trajectories may be too many to read at once."""
        if name not in self.table:
            raise InputError(f"{self._argument} lacks the variable {name!r}. Pass the whole posterior.")
        return self.table[name]

    def by_chain(self, name: str) -> Float[np.ndarray, "chain draw ..."]:
        return _by_chain(self.variable(name))

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(arviz_compat.listed(self.table))

    @cached_property
    def latent(self) -> Latent | None:
        if (frame := self.table.attrs.get(arviz_compat.POPULATION)) is None:
            return None
        self._require_latent()
        return Latent(json.loads(frame), self._latent_draws)

    @cached_property
    def _latent_draws(self) -> dict[str, np.ndarray]:
        if self._latent is None:
            return {}
        own = self._latent.sel({dim: self.table[dim] for dim in ("chain", "draw") if dim in self._latent.dims})
        return {str(name): np.concatenate(_by_chain(own[name])) for name in own.data_vars}

    def _require_latent(self) -> None:
        if self._latent is None:
            raise InputError(f"{self._argument} lacks the group {arviz_compat.LATENT!r}. Pass the whole posterior.")

    def check_noise(self) -> None:
        if self._source.get("latent"):
            self._require_latent()

    @property
    def horizon(self) -> int:
        return self._observed.sizes["time"] - 1 if self._observed else self.variable("inputs").sizes["step"]

    @property
    def paths(self) -> list[tuple[Array, Array]]:
        """Those of its first draw, since a chain keeps to one local minimum; or else those of the mode."""
        held = self.table if "states" in self else self._constant
        if held is None or not {"states", "inputs"} <= set(held):
            return []
        first = (held[name].isel(chain=0, draw=0, missing_dims="ignore").values for name in ("states", "inputs"))
        states, inputs = (values.reshape(-1, *values.shape[-2:]) for values in first)
        lengths = np.isfinite(inputs).all(2).sum(1)
        if self._pace and DURATION in held:
            durations = held[DURATION].isel(chain=0, draw=0, missing_dims="ignore").values
            states, inputs = self._pace.widened(states, inputs, np.atleast_1d(durations))
        return [(x[: steps + 1], u[:steps]) for x, u, steps in zip(states, inputs, lengths, strict=True)]

    def draws(self, problem: Problem, count: int, rng: np.random.Generator) -> Draw:
        total = len(self["theta"])
        return self.values_at(problem, rng.choice(total, count, replace=count > total))

    def values_at(self, problem: Problem, chosen: Int[np.ndarray, " draws"]) -> Draw:
        """Some of its own draws."""
        expert = self.settings.expert
        own = [np.zeros((len(chosen), 0))]
        for quantity in expert.quantities(problem):
            held = np.zeros((len(self["theta"]), len(quantity.labels)))
            if held.size and quantity.kind == "weight variance":
                held = self._latent_draws.get("weight_variances", held)
            elif held.size and quantity.name in self:
                held = quantity.held(self[quantity.name].reshape(held.shape))
            own.append(held[chosen])
        variant = np.zeros(len(chosen), int) + variant_of(
            self[name][chosen].astype(int) if name in expert.open_choices and name in self else candidates[0]
            for name, candidates in expert.choices.items()
        )
        theta = self.directions(problem)[chosen]
        return Draw(theta, self.free(problem)[chosen], np.hstack(own), self.noise_at(chosen), variant)

    def noise_at(self, chosen: Int[np.ndarray, " draws"]) -> NoiseState:
        correlation = self["noise_correlation"][chosen] if self.settings.noise.autocorrelated else np.zeros(len(chosen))
        cov = self["noise_cov"][chosen] if "noise_cov" in self else np.zeros((len(chosen), 0, 0))
        if "trial_cov" not in self._latent_draws:
            return NoiseState(cov, correlation)
        between = self._latent_draws["trial_cov"][chosen]
        sds = np.sqrt(diagonal(between))[..., None] + TINY**0.25
        variances, axes = np.linalg.eigh(between / sds / sds.mT)
        return NoiseState(cov, correlation, sds * axes * np.sqrt(np.maximum(variances, 0.0))[:, None])

    def centre(self, problem: Problem) -> Draw:
        return self.values_at(problem, np.arange(len(self["theta"]))).middle()

    def tables(self) -> dict[str, Table]:
        """The rows of a summary."""
        expert = self.settings.expert
        hidden = {*arviz_compat.MODEL_VARIABLES, *set(expert.open_choices).difference(expert.in_question)}
        names = [name for name in self if name not in hidden]
        dims = {name: tuple(str(dim) for dim in self.table[name].dims if dim not in ("chain", "draw")) for name in self}
        coords = {str(dim): self.table[dim].values.tolist() for dim in self.table.dims}
        variables = {name: (dims[name], self[name]) for name in ["theta", *names]}
        # Only what has labels can have known entries, which get no row.
        unlabelled = [name for name in names if all(dim.startswith(f"{name}_dim_") for dim in dims[name])]
        return tables_of(variables, coords, {"theta", "member_theta", *unlabelled})

    def check_data(self, study: Study) -> None:
        """Refuse data of other tasks than the posterior's."""
        inputs = self.variable("inputs")
        if self._source and self.is_of(study) and inputs.sizes.get("task") == len(study.recordings.labels):
            return
        ours = study.recordings.horizons
        theirs = np.zeros((), int)
        # A draw whose course failed ends early, so more are read until the tasks are as long as they should be.
        for draw in np.linspace(0, inputs.sizes.get("draw", 1) - 1, _PROBES).astype(int):
            reached = np.isfinite(_by_chain(inputs.isel(draw=draw, input=0, missing_dims="ignore"))).any((0, 1))
            if np.array_equal(theirs := np.maximum(theirs, reached.sum(-1)), ours):
                break
        sizes = inputs.sizes.get("input"), self.variable("states").sizes.get("state")
        if not np.array_equal(theirs, ours) or sizes != tuple(
            len(stated(study.problem, kind)) for kind in ("inputs", "states")
        ):
            raise InputError(
                f"{self._argument} is for other data or another system: its tasks have {theirs.ravel()[:8].tolist()} "
                f"steps, and these have {ours[:8].tolist()}. Pass the data that were sampled."
            )

    def mean(self, study: Study) -> WarmStart:
        self.check_data(study)
        found = super().mean(study)
        if not self._pace:
            return found
        m = len(study.problem.inputs) - 1
        logs = study.folding.repeat(np.nanmean(self._pace.log(self[DURATION]), axis=0))[:, None]
        first = study.recordings.steps == 0
        signals = np.insert(found.signals, m, logs * first, axis=2)
        return found._replace(signals=np.dstack([signals, logs * ~first]))

    def _mean_plans(self, study: Study, name: str) -> Float[np.ndarray, "T R width"]:
        """Unlike a chain's own draws, a posterior's have whole tasks. They are read a class at a time."""

        def of_class(tasks: np.ndarray, live: np.ndarray) -> np.ndarray:
            along = "time" if name == "states" else "step"
            rows = live.shape[1]
            return _mean_on_rows(_by_chain(self.variable(name).isel({"task": tasks, along: slice(rows)})), rows)

        return study.folding.map(of_class, np.arange(len(study.recordings.labels)), study.recordings.live)

    def is_of(self, study: Study) -> bool:
        """Whether it was sampled from the study's tasks. One without a digest knows only the recordings."""
        if self._source:
            return bool(self._source["digest"] == digest_of_data(study))
        ours = study.recordings.padded_values()
        return self._observed is None or np.array_equal(self._observed["recordings"], ours, equal_nan=True)

    def has_noise_of(self, study: Study) -> bool:
        """Whether it was sampled from the study's tasks, with its weights, its noise model and its priors."""
        same_model = self.settings.noise == study.noise.options
        same_model &= set(self.weights) - set(self.settings.without) == set(study.weights)
        same_model &= not self.settings.lost_priors and priors_to_json(self.settings.priors) == priors_to_json(
            study.priors
        )
        return same_model and self.channels == study.noise.labels and self.is_of(study)

    def foreign(self, study: Study) -> list[Finding]:
        """A finding, if it was sampled from other tasks than the study's."""
        message = (
            "The posterior was sampled from other data: the recordings, x0 or the context differ from these. "
            "Its intervals and its noise level say nothing about them."
        )
        advice = "Pass the data that were sampled, or run sample on these."
        return [] if self.is_of(study) else [Finding("misfit", self.weights, message, advice)]


def _by_chain(values: "xarray.DataArray") -> Float[np.ndarray, "chain draw ..."]:
    """A selection may have dropped either axis."""
    absent = [dim for dim in ("chain", "draw") if dim not in values.dims]
    return np.asarray(values.variable.set_dims([*absent, *values.dims]).transpose("chain", "draw", ...))


def _mean_on_rows(plans: Float[np.ndarray, "chain draw T steps width"], rows: int) -> Float[np.ndarray, "T R width"]:
    mean = np.mean([np.nan_to_num(chain).mean(0) for chain in plans], axis=0)
    return np.pad(mean, ((0, 0), (0, rows - mean.shape[1]), (0, 0)))


def read_result(result: object, problem: Problem) -> Estimated | Draws:
    """`result`, checked against the problem."""
    return Estimated(result, problem) if isinstance(result, Estimate) else Draws(result, problem)
