"""Reading a result: an `Estimate`, a posterior in either of ArviZ's containers, or a chain's own draws."""

import hashlib
import json
from collections.abc import Container, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._control.problem import Problem
from .._data.arrays import TINY
from .._demonstrator.whitening import NoiseState
from .._errors import InputError, quoted
from .._model.parameters import unconstrain_rows
from .._model.reacting import POSTERIOR_NAMES
from .._model.reporting import Settings
from .._model.study import Study, WarmStart
from .._model.weights import normalized
from .._types import Float
from . import arviz_compat
from .estimate import Estimate, details_of
from .hierarchy import Hierarchy, Table, tables
from .report import Finding

if TYPE_CHECKING:
    import xarray

_PROBES = 20  # draws of each chain


def source_of(study: Study) -> str:
    """What a posterior keeps to know its data again."""
    recordings, digest = study.recordings, hashlib.sha256()
    tasks = np.argsort(study.folding.repeat(np.arange(len(recordings.labels))), kind="stable")
    trials, rows = np.argsort(recordings.trial, kind="stable"), recordings.reached
    context = [recordings.context[name][tasks][rows[tasks]] for name in sorted(recordings.context)]
    values = recordings.values[trials][rows[recordings.piece[trials]]]
    for array in (recordings.channels, recordings.owner, values, recordings.x0, *context):
        # NaN has many bit patterns, and zero has two.
        digest.update((np.nan_to_num(array, nan=np.inf) + 0.0).astype("<f8").tobytes())
    return json.dumps({"digest": digest.hexdigest(), "left_out": [task.position for task in study.left_out]})


class Sampled:
    """The draws of some chains, by the name of the posterior's variable.

    Attributes:
        failed_solves: the share of proposals at which the forward solve failed.
    """

    def __init__(self, variables: Mapping[str, np.ndarray], settings: Settings, failed_solves: float) -> None:
        self._variables, self.settings, self.failed_solves = variables, settings, failed_solves

    def by_chain(self, name: str) -> Float[np.ndarray, "chain draw ..."]:
        return self._variables[name]

    def __contains__(self, name: str) -> bool:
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
        problem, directions = study.problem, self.directions(study.problem)
        # Each weight counts alike in the scale of a draw, so that a heavy-tailed one doesn't carry the mean.
        typical = np.median(np.abs(directions), axis=0) + TINY
        theta = study.present * (directions / (np.abs(directions) / typical).sum(1, keepdims=True)).mean(0)
        theta = theta if theta.any() else 1.0 * study.present
        constants = {name: self[name].mean(0, keepdims=True) for name in problem.parameters}
        means = [self._mean_plans(study, name) for name in ("inputs", "states")]
        return WarmStart(theta, unconstrain_rows(problem, constants, 1)[0], np.concatenate(means, axis=2))

    def _mean_plans(self, study: Study, name: str) -> Float[np.ndarray, "T R width"]:
        return _mean_on_rows(self.by_chain(name), study.recordings.live.shape[1])

    def mean_noise(self) -> NoiseState:
        correlation = self["noise_correlation"].mean() if self.settings.noise.autocorrelated else np.float64(0.0)
        return NoiseState(self["noise_cov"].mean(0), correlation)


class Draws(Sampled):
    """A posterior that a user passed.

    Raises:
        InputError: `result` is no posterior of this library, or is for another problem.
    """

    def __init__(self, result: object, problem: Problem | None, argument: str = "result") -> None:
        self.table, self._argument = arviz_compat.group(result, "posterior"), argument
        if self.table is None or arviz_compat.SETTINGS not in self.table.attrs or "theta" not in self.table:
            estimate = "an Estimate or " if argument == "result" else ""
            raise InputError(
                f"{argument} must be {estimate}a posterior from sample or to_arviz, not {type(result).__name__}."
            )
        stats, self._observed = (arviz_compat.group(result, name) for name in ("sample_stats", "observed_data"))
        self._latent = arviz_compat.group(result, arviz_compat.LATENT)
        failed = float(stats["failed_solves"].values.mean()) if stats and "failed_solves" in stats else 0.0
        super().__init__({}, Settings.from_json(self.table.attrs[arviz_compat.SETTINGS]), failed)
        self.weights = tuple(map(str, self.table["weight"].values))
        if problem is not None:
            _check_match(problem, self.weights, list(map(str, self.table.data_vars)), argument)

    def variable(self, name: str) -> "xarray.DataArray":
        """Its values aren't read yet. Those of the trajectories may be too many to read at once."""
        if name not in self.table:
            raise InputError(f"{self._argument} lacks the variable {name!r}. Pass the whole posterior.")
        return self.table[name]

    def by_chain(self, name: str) -> Float[np.ndarray, "chain draw ..."]:
        return _by_chain(self.variable(name))

    def __contains__(self, name: str) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return map(str, self.table.data_vars)

    @property
    def is_of_population(self) -> bool:
        return arviz_compat.POPULATION in self.table.attrs

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        """For a population, the model's own unknowns at the posterior group's draws."""
        if not self.is_of_population:
            return None
        if self._latent is None:
            raise InputError(f"{self._argument} lacks the group {arviz_compat.LATENT!r}. Pass the whole posterior.")
        own = self._latent.sel({dim: self.table[dim] for dim in ("chain", "draw") if dim in self._latent.dims})
        draws = {str(name): np.concatenate(_by_chain(values)) for name, values in own.data_vars.items()}
        return Hierarchy.of(json.loads(self.table.attrs[arviz_compat.POPULATION]), draws)

    def tables(self) -> dict[str, Table]:
        """The rows of a summary."""
        names = ["theta", *arviz_compat.parameter_names(self.table)]
        dims = {
            name: tuple(str(dim) for dim in self.table[name].dims if dim not in ("chain", "draw")) for name in names
        }
        coords = {str(dim): self.table[dim].values.tolist() for dim in self.table.dims}
        of_expert = POSTERIOR_NAMES * bool(self.settings.demonstrator)
        parameters = [name for name in names if name not in of_expert and not self.is_of_population]
        return tables({name: (dims[name], self[name]) for name in names}, coords, whole=parameters)

    def check_data(self, study: Study) -> None:
        """Refuse data of other tasks than the posterior's."""
        inputs, ours, theirs = self.variable("inputs"), study.recordings.horizons, np.zeros((), int)
        # A draw whose course failed ends early, so more are read until the tasks are as long as they should be.
        for draw in np.linspace(0, inputs.sizes.get("draw", 1) - 1, _PROBES).astype(int):
            reached = np.isfinite(_by_chain(inputs.isel(draw=draw, input=0, missing_dims="ignore"))).any((0, 1))
            if np.array_equal(theirs := np.maximum(theirs, reached.sum(-1)), ours):
                break
        sizes = inputs.sizes.get("input"), self.variable("states").sizes.get("state")
        if not np.array_equal(theirs, ours) or sizes != (len(study.problem.inputs), len(study.problem.states)):
            raise InputError(
                f"{self._argument} is for other data or another system: its tasks have {theirs.ravel()[:8].tolist()} "
                f"steps, and these have {ours[:8].tolist()}. Pass the data that were sampled."
            )

    def mean(self, study: Study) -> WarmStart:
        self.check_data(study)
        return super().mean(study)

    def _mean_plans(self, study: Study, name: str) -> Float[np.ndarray, "T R width"]:
        """Unlike a chain's own draws, a posterior's have whole tasks. They are read a class at a time."""

        def of_class(tasks: np.ndarray, live: np.ndarray) -> np.ndarray:
            along, rows = "time" if name == "states" else "step", live.shape[1]
            return _mean_on_rows(_by_chain(self.variable(name).isel({"task": tasks, along: slice(rows)})), rows)

        return study.folding.map(of_class, np.arange(len(study.recordings.labels)), study.recordings.live)

    def sampled_part(self, study: Study) -> Study:
        """The study without the tasks that `sample` had to leave out of these very data, if there were any."""
        left_out = json.loads(self.table.attrs.get(arviz_compat.SOURCE, "{}")).get("left_out")
        part = study.without_tasks(left_out) if left_out and max(left_out) < len(study.recordings.labels) else None
        return part if part is not None and self.is_of(part) else study

    def is_of(self, study: Study) -> bool:
        """Whether it was sampled from the study's tasks. One from the first release knows only the recordings."""
        if (source := self.table.attrs.get(arviz_compat.SOURCE)) is not None:
            return json.loads(source)["digest"] == json.loads(source_of(study))["digest"]
        ours = study.recordings.padded_values()
        return self._observed is None or np.array_equal(self._observed["recordings"], ours, equal_nan=True)

    def has_noise_of(self, study: Study) -> bool:
        """Whether it was sampled from the study's tasks, with its weights and its noise model."""
        same_model = self.settings.demonstrator is None and self.settings.noise == study.noise.options
        same_model &= set(self.weights) - set(self.settings.without) == set(study.weights)
        return same_model and list(self.table["channel"].values) == study.noise.labels and self.is_of(study)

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


def hierarchy_of(result: Estimate | Draws) -> Hierarchy | None:
    """None unless the result has members."""
    if isinstance(result, Draws):
        return result.hierarchy
    members = details_of(result).members
    return members and members.hierarchy


def fitted_part(result: Estimate | Draws, study: Study) -> Study:
    """The study without the tasks that the result had to leave out."""
    if isinstance(result, Draws):
        return result.sampled_part(study)
    same = [len(path.inputs) for path in result.trajectories] == study.recordings.horizons.tolist()
    left_out = [index for index, path in enumerate(result.trajectories) if np.isnan(path.states).all()]
    return (study.without_tasks(left_out) if same and left_out else None) or study


def _check_match(problem: Problem, weights: tuple[str, ...], held: Container[str], argument: str) -> None:
    """Refuse a result whose weights or parameters aren't the problem's."""
    if weights != problem.weights:
        raise InputError(
            f"{argument} has the weights {quoted(weights)}, but the problem has {quoted(problem.weights)}."
        )
    if missing := [name for name in problem.parameters if name not in held]:
        raise InputError(f"{argument} has no values for the problem's parameters {quoted(missing)}.")


def read_result(result: object, problem: Problem) -> Estimate | Draws:
    """`result`, checked against the problem."""
    if not isinstance(result, Estimate):
        return Draws(result, problem)
    _check_match(problem, result.weights, result.parameters, "result")
    return result


def settings_of(result: Estimate | Draws) -> Settings:
    return details_of(result).settings if isinstance(result, Estimate) else result.settings
