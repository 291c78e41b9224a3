"""The parts of an estimate that both `Estimate` and its file format know."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._control.problem import Problem
from .._model import parameters
from .._model.levels import LevelLayout, Quantity
from .._model.settings import Settings
from .._report import Finding
from .._types import Array, Bool, Float
from .._version import __version__
from .intervals import Table

Method: TypeAlias = Literal["map", "tls", "kkt"]

ParameterValues: TypeAlias = dict[str, float | Float[np.ndarray, "..."]]
"""Each unknown constant's value: a float, or an array of its prior's shape."""


class Profiled(NamedTuple):
    """What takes the place of a candidate's Student-t, where the likelihood has another shape."""

    widths: Float[np.ndarray, " K"]  # in standard errors
    ends: Float[np.ndarray, "q+entries K 2"]  # of the reported weights' and the parameters' intervals, at each width
    draws: Float[np.ndarray, "draws q+f+levels"]  # of θ in the scale of `root`, of `free`, and of the levels' shifts

    def ends_at(self, width: float) -> Float[np.ndarray, "q+entries 2"]:
        above = int(np.clip(np.searchsorted(self.widths, width * (1 - 1e-9)), 1, len(self.widths) - 1))
        near, far = self.ends[:, above - 1], self.ends[:, above]
        share = (width - self.widths[above - 1]) / (self.widths[above] - self.widths[above - 1])
        with np.errstate(invalid="ignore"):
            return np.where(np.isfinite(far), near + share * (far - near), far)


class Candidate(NamedTuple):
    """The estimate under one of the expert's variants."""

    direction: Float[np.ndarray, " q"]  # θ with absolute values that sum to one
    free: Float[np.ndarray, " f"]  # the parameters, unconstrained
    root: Float[np.ndarray, "q+f factors"]  # root·rootᵀ is the covariance of `direction` and `free`
    parameter_rows: Float[np.ndarray, "entries 3"]  # the sd, and the least and greatest possible value
    constants: Float[np.ndarray, " entries"]  # the parameters' values
    levels: Float[np.ndarray, " levels"]
    level_root: Float[np.ndarray, "levels factors"]  # further rows of `root`
    variant: int = 0
    probability: float = 1.0
    level_profiles: Float[np.ndarray, "nodes 3"] = np.zeros((0, 3))  # a level's position, a height and its value there
    profiled: Profiled | None = None

    def levels_moved(
        self, shifts: Float[np.ndarray, "... levels"], in_logs: Bool[np.ndarray, " levels"], beyond: float | None = None
    ) -> Float[np.ndarray, "... levels"]:
        """A level follows its profile, if it has one.

        Args:
            in_logs: the variances to move on the scale of their log, which is made linear below their error.
            beyond: the value above the end of a profile, if that isn't the last.
        """
        errors = np.linalg.norm(self.level_root, axis=1)
        bent = in_logs & (errors > 0)
        above = np.where(bent, self.levels + errors, 1.0)
        moved = np.where(bent, np.maximum(above * np.exp(bent * shifts / above) - errors, 0.0), self.levels + shifts)
        for index in np.unique(self.level_profiles[:, 0]).astype(int):
            _, heights, values = self.level_profiles[self.level_profiles[:, 0] == index].T
            # The cube root of a variance is nearly linear in the height (Wilson and Hilferty).
            roots = np.interp(shifts[..., index] / errors[index], heights, np.cbrt(values), right=beyond)
            moved[..., index] = roots**3
        return moved


class Latent(NamedTuple):
    """Draws of a pooling's own unknowns, from which it makes new members."""

    frame: dict[str, Any]  # what gives them their meaning, as JSON can hold it
    draws: dict[str, np.ndarray]


class Intervals(NamedTuple):
    """What an estimate's intervals come from: its `tables` of draws if it has any, and else its candidates."""

    candidates: list[Candidate]  # those that the data don't rule out, with the best first
    dof: float  # of their Student's t
    method: str  # completes "90% intervals from ..."
    layout: LevelLayout = LevelLayout()
    open: Bool[np.ndarray, " levels"] = np.zeros(0, bool)  # which levels were estimated
    slack: float = 0.0  # zero for TLS, and the value that was used if it was learned
    tables: dict[str, Table] = {}
    latent: Latent | None = None

    @property
    def estimated(self) -> list[tuple[int, Quantity, str]]:
        """The position, the quantity and the label of each of the expert's own levels that was estimated."""
        return [(index, *entry) for index, entry in enumerate(self.layout.entries) if self.open[index]]


class Details(NamedTuple):
    """What an estimate keeps for the package's own use."""

    intervals: Intervals
    signed: Bool[np.ndarray, " q"]  # which weights may be negative
    noise_correlation: float
    settings: Settings
    findings: list[Finding]
    channels: tuple[str, ...] = ()  # the rows of the noise covariance; format version 1 may lack them
    digest: str | None = None  # of the data that were fitted; format versions 1 and 2 lack it
    trial_root: Float[np.ndarray, "q+f k"] | None = None  # as `Result.noise_at` gives a noise's `spread`
    version: str | None = __version__  # of the package that fitted it; format versions 1 and 2 lack it


def candidate_at(
    problem: Problem, direction: np.ndarray, free: Array, root: Float[np.ndarray, "q+f k"], levels: np.ndarray
) -> Candidate:
    """The candidate with these values, whose levels are certain."""
    values, slopes = parameters.values_and_slopes(problem, free)
    rows = [np.zeros((0, 3))]
    for name, prior in problem.parameters.items():
        sd = np.linalg.norm(slopes[name] @ root[len(direction) :], axis=-1)
        rows.append(np.stack([sd, *parameters.support_bounds(prior)], -1).reshape(-1, 3))
    constants = parameter_entries({name: values[name] for name in problem.parameters})
    level_root = np.zeros((len(levels), root.shape[1]))
    return Candidate(direction, np.asarray(free), root, np.vstack(rows), constants, levels, level_root)


def parameter_entries(values: ParameterValues) -> Float[np.ndarray, " entries"]:
    """The inverse of `named_parameters`."""
    return np.concatenate([np.zeros(0), *map(np.ravel, values.values())])


def named_parameters(shapes: Mapping[str, Sequence[int]], constants: Float[np.ndarray, " entries"]) -> ParameterValues:
    """The parameters of these shapes, from all their entries."""
    parts = np.split(constants, np.cumsum([math.prod(shape) for shape in shapes.values()], dtype=int))
    return {
        name: part.reshape(shapes[name]) if shapes[name] else part.item()
        for name, part in zip(shapes, parts, strict=False)
    }


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a parameter."""
    return [f"{name}[{', '.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]
