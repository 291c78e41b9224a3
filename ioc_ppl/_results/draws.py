"""Reading a result: an `Estimate`, or a posterior in either of ArviZ's containers."""

from typing import Any

import jax
import numpy as np

from .._control.problem import Problem
from .._errors import InputError, quoted
from .._model.likelihood import NoiseState
from .._model.parameters import constrain_rows, unconstrain
from .._model.reporting import Settings
from .._model.study import Study
from .._mpec.search import WarmStart
from .._runtime import compiled
from . import arviz_compat
from .estimate import Estimate, details_of

_unconstrained = compiled(unconstrain)


class Draws:
    """A posterior, with its chains and draws along one axis.

    Raises:
        InputError: `result` is no posterior of this library, or is for another problem.
    """

    def __init__(self, result: Any, problem: Problem | None, argument: str = "result") -> None:
        self.table = arviz_compat.group(result, "posterior")
        self.stats = arviz_compat.group(result, "sample_stats")
        self._problem, self._argument = problem, argument
        if self.table is None or arviz_compat.SETTINGS not in self.table.attrs or "theta" not in self.table:
            estimate = "an Estimate or " if argument == "result" else ""
            raise InputError(
                f"{argument} must be {estimate}a posterior from sample or to_arviz, not {type(result).__name__}."
            )
        self.settings = Settings.from_json(self.table.attrs[arviz_compat.SETTINGS])
        self.weights = tuple(map(str, self.table["weight"].values))
        if problem is not None:
            check_match(problem, self.weights, list(self.table.data_vars), argument)

    def by_chain(self, name: str) -> np.ndarray:
        """(chain, draw, ...)."""
        if name not in self.table:
            raise InputError(f"{self._argument} lacks the variable {name!r}. Pass the whole posterior.")
        variable = self.table[name]
        absent = [dim for dim in ("chain", "draw") if dim not in variable.dims]
        return np.asarray(variable.expand_dims(absent).transpose("chain", "draw", ...))

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.by_chain(name)
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def directions(self, problem: Problem) -> np.ndarray:
        """(draws, q): θ with absolute values that sum to one, whatever the sign of a fixed weight did to it."""
        theta = self["theta"]
        flipped = (theta[:, [name not in problem.signed for name in self.weights]] < 0).any(1, keepdims=True)
        return np.where(flipped, -theta, theta) / np.abs(theta).sum(1, keepdims=True)

    def centre(self, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        """The mean weights and unconstrained parameters."""
        directions = self.directions(problem)
        # Each weight counts alike in the scale of a draw, so that a heavy-tailed one doesn't carry the mean.
        typical = np.median(np.abs(directions), axis=0) + 1e-300
        theta = (directions / (np.abs(directions) / typical).sum(1, keepdims=True)).mean(0)
        means = {name: self[name].mean(0) for name in problem.parameters}
        return theta, np.asarray(_unconstrained(problem, means)) if means else np.zeros(0)

    def check_data(self, study: Study) -> None:
        """Refuse data of other tasks than the posterior's."""
        theirs, ours = np.isfinite(self.by_chain("inputs")[0, 0, :, :, 0]).sum(1), study.recordings.horizons
        sizes = self.by_chain("inputs").shape[-1], self.by_chain("states").shape[-1]
        if not np.array_equal(theirs, ours) or sizes != (len(study.problem.inputs), len(study.problem.states)):
            raise InputError(
                f"{self._argument} is for other data or another system: its tasks have {theirs.tolist()[:8]} steps, "
                f"and these have {ours.tolist()[:8]}. Pass the data that were sampled."
            )

    def warm_start(self, study: Study) -> WarmStart:
        """The posterior mean."""
        self.check_data(study)
        inputs, states = self["inputs"].mean(0), self["states"].mean(0)
        rows = study.recordings.live.shape[1]
        padded = [np.pad(np.nan_to_num(part), ((0, 0), (0, rows - part.shape[1]), (0, 0))) for part in (inputs, states)]
        return WarmStart(*self.centre(study.problem), np.concatenate(padded, axis=2))

    def mean_noise(self) -> NoiseState:
        correlation = self["noise_correlation"].mean() if "noise_correlation" in self.table else np.float64(0.0)
        return NoiseState(self["noise_cov"].mean(0), correlation)


def check_match(problem: Problem, weights: tuple[str, ...], held: list[str], argument: str) -> None:
    """Refuse a result whose weights or parameters aren't the problem's."""
    if weights != problem.weights:
        raise InputError(
            f"{argument} has the weights {quoted(weights)}, but the problem has {quoted(problem.weights)}."
        )
    if missing := [name for name in problem.parameters if name not in held]:
        raise InputError(f"{argument} has no values for the problem's parameters {quoted(missing)}.")


def read_result(result: Any, problem: Problem) -> Estimate | Draws:
    """`result`, checked against the problem."""
    if not isinstance(result, Estimate):
        return Draws(result, problem)
    check_match(problem, result.weights, list(result.parameters), "result")
    return result


def joint_draws(result: Estimate | Draws, problem: Problem, count: int, seed: int) -> tuple[np.ndarray, dict[str, Any]]:
    """`count` draws of the weights' direction and of the parameters."""
    rng = np.random.default_rng(seed)
    if isinstance(result, Draws):
        directions = result.directions(problem)
        chosen = rng.choice(len(directions), count, replace=count > len(directions))
        return directions[chosen], {name: result[name][chosen] for name in problem.parameters}
    q, root = len(problem.weights), details_of(result).root
    stretch = (
        np.sqrt(details_of(result).dof / rng.chisquare(details_of(result).dof, (count, 1)))
        if np.isfinite(details_of(result).dof)
        else 1.0
    )
    drawn = (
        np.concatenate([details_of(result).direction, details_of(result).free])
        + stretch * rng.standard_normal((count, root.shape[1])) @ root.T
    )
    theta = np.where(details_of(result).signed, drawn[:, :q], np.maximum(drawn[:, :q], 0.0))
    theta = np.where(theta.any(1, keepdims=True), theta, details_of(result).direction)
    values = jax.tree.map(np.asarray, constrain_rows(problem, drawn[:, q:])) if problem.parameters else {}
    return theta / np.abs(theta).sum(1, keepdims=True), values
