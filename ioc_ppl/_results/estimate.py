"""A point estimate with its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from .._control.trajectory import Trajectory
from .._demonstrator.feedback import Feedback
from .._display import counted, label_index
from .._errors import check_level, quoted
from .._model.options import Noise
from .._model.reporting import denominator
from .._types import Array, Float, Scalar
from . import intervals, netcdf
from .details import Details, Method, ParameterValues, entry_names
from .expert import Candidate
from .files import as_path, write_atomically
from .hierarchy import summary_rows
from .report import Report, as_html

if TYPE_CHECKING:
    import pandas as pd
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """What `fit_map`, `fit_tls` and `fit_kkt` return.

    Attributes:
        method: "map", "tls" or "kkt".
        weights: the weights' names.
        parameters: {name: value}.
        trajectories: the fitted `Trajectory` of each task; for MAP, it may miss the optimum as the slack allows.
            For an expert who reacts, it is the closed-loop motion without any noise.
        noise_cov: Σ_U, between the channels or, for a whole trajectory, between all recorded values.
        converged: whether the search ended at an optimum, and each plan that it rests on is a certified minimum.
    """

    method: Method
    weights: tuple[str, ...]
    parameters: ParameterValues
    trajectories: list[Trajectory]
    noise_cov: Float[np.ndarray, "channel channel"]
    converged: bool
    _details: Details

    @property
    def fix(self) -> dict[str, float] | None:
        return self._details.settings.fix

    @property
    def noise(self) -> Noise:
        return self._details.settings.noise

    @property
    def slack(self) -> float | str:
        return self._details.settings.slack

    @property
    def without(self) -> tuple[str, ...]:
        """The weights that were held at zero."""
        return self._details.settings.without

    @property
    def demonstrator(self) -> Feedback | None:
        """The expert, with the estimates filled in; None for one who follows one plan."""
        given, expert = self._details.settings.demonstrator, self._details.expert
        return None if given is None or expert is None else expert.filled_in(given)

    @property
    def theta(self) -> Float[np.ndarray, " q"]:
        """(q,): the weights, in the scale that `fix` sets. If the fixed one came out as zero, others are infinite."""
        return self._with_fixed(
            reported(self._details.direction, self._denominator @ self._details.direction), self.fix or {}
        )

    @property
    def _denominator(self) -> Float[np.ndarray, " q"]:
        return denominator(self.weights, self.fix, self._details.direction)

    def _with_fixed(self, values: Float[np.ndarray, "q ..."], fixed: dict[str, float]) -> Float[np.ndarray, "q ..."]:
        """`values`, with the fixed weights' entries set exactly rather than up to rounding."""
        for name, value in fixed.items():
            values[self.weights.index(name)] = value
        return values

    def interval(self, level: float = 0.9) -> Float[np.ndarray, "q 2"]:
        """(q, 2): the lower and upper end of each weight's interval, infinite where the data set no bound."""
        if self._details.members is not None:
            return self._rows(level)[1][: len(self.weights), 2:]
        return self._with_fixed(
            _spanning([self._weight_ends(each, level) for each in self._candidates]), dict.fromkeys(self.without, 0.0)
        )

    @property
    def _candidates(self) -> Sequence[Details | Candidate]:
        """The estimate under each lookahead that the data don't rule out."""
        return [self._details] if self._details.expert is None else self._details.expert.candidates

    def _weight_ends(self, found: Details | Candidate, level: float) -> Float[np.ndarray, "q 2"]:
        divisor = denominator(self.weights, self.fix, found.direction)
        ends = intervals.fieller(found.direction, found.root[: len(self.weights)], divisor, self._critical_value(level))
        if divisor @ found.direction >= 0:
            ends = np.where(self._details.signed[:, None], ends, np.maximum(ends, 0.0))
        return self._with_fixed(ends, self.fix) if self.fix else np.clip(ends, -1.0, 1.0)

    def _weight_moments(self, found: Details | Candidate) -> tuple[np.ndarray, np.ndarray]:
        divisor = denominator(self.weights, self.fix, found.direction)
        sd = intervals.ratio_sd(found.direction, found.root[: len(self.weights)], divisor)
        return reported(found.direction, divisor @ found.direction), sd

    def _error(self, moments: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """The RMS error of the best candidate's values, from each candidate's values and standard errors."""
        if (expert := self._details.expert) is None or len(moments) == 1:
            return moments[0][1]
        values, sds = np.moveaxis(np.array(moments), 1, 0)
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num(sds**2 + (values - values[0]) ** 2, nan=np.inf, posinf=np.inf)
        return np.sqrt(np.array([each.probability for each in expert.candidates]) @ squares)

    def _critical_value(self, level: float) -> float:
        check_level(level)
        return intervals.quantile(level, self._details.dof)

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """A row for each weight, parameter and estimated source of scatter, with its interval.

        The columns are `estimate`, `sd`, `lower` and `upper`. Its `attrs["intervals"]` names the intervals' source.
        A population also has rows like `spread[effort]`, `effect[load[heavy], effort]` and `member_theta[A, effort]`.
        """
        import pandas as pd

        names, rows = self._rows(level)
        table = pd.DataFrame(rows, index=label_index(names), columns=["estimate", "sd", "lower", "upper"])
        table.attrs["intervals"] = self._details.interval_method
        return table

    def _rows(self, level: float) -> tuple[list[str], Float[np.ndarray, "rows 4"]]:
        check_level(level)
        if self._details.members is not None:
            return summary_rows(self._details.members.tables, level)
        sd = self._with_fixed(
            self._error([self._weight_moments(each) for each in self._candidates]),
            dict.fromkeys([*(self.fix or {}), *self.without], 0.0),
        )
        weights = np.column_stack([self.theta, sd, self.interval(level)])
        values = np.concatenate([np.zeros(0), *map(np.ravel, self.parameters.values())])
        width, expert = self._critical_value(level), self._details.expert
        centres = [values] if expert is None else [each.constants for each in expert.candidates]
        rows = [(centre, *each.parameter_rows.T) for centre, each in zip(centres, self._candidates, strict=True)]
        ends = [intervals.bounded(centre, width * sd, lower, upper) for centre, sd, lower, upper in rows]
        constants = np.column_stack([values, self._error([row[:2] for row in rows]), _spanning(ends)])
        scatter = {} if expert is None else expert.rows(width)
        names = [
            *self.weights,
            *(n for name, v in self.parameters.items() for n in entry_names(name, np.shape(v))),
            *scatter,
        ]
        return names, np.vstack([weights, constants, *scatter.values()])

    def _shown(self) -> "pd.DataFrame":
        """The summary, without the rows of a population's many members."""
        table, members = self.summary(), self._details.members
        return table if members is None else table.iloc[: members.shared_rows]

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` reads back. An older file is replaced only once the new one is whole."""
        write_atomically(as_path("path", path), netcdf.to_bytes(dataset_of(self)))

    def _title(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        tasks, expert = counted(len(self.trajectories), "task"), self.demonstrator
        if (members := self._details.members) is not None:
            tasks += f" of {counted(len(members.hierarchy.design.members), 'member')}"
        if expert is not None:
            tasks += " with feedback" + (f" and a lookahead of {expert.lookahead}" if expert.lookahead else "")
        tasks += f", without {quoted(self.without)}" * bool(self.without)
        return f"{self.method.upper()} estimate from {tasks}{state}; 90% intervals from {self._details.interval_method}"

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format="{:.4g}".format)
        return "\n".join(
            [self._title(), table, *([repr(Report(self._details.findings))] if self._details.findings else [])]
        )

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format="{:.4g}".format, classes="tex2jax_ignore mathjax_ignore")
        findings = as_html(self._details.findings) if self._details.findings else ""
        return f"<div><b class='tex2jax_ignore mathjax_ignore'>{escape(self._title())}</b>{table}{findings}</div>"


def _spanning(ends: list[Float[np.ndarray, "rows 2"]]) -> Float[np.ndarray, "rows 2"]:
    return np.column_stack([np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]])


def details_of(estimate: Estimate) -> Details:
    """What is no part of the public interface, for the package's own use."""
    return estimate._details


def dataset_of(estimate: Estimate) -> "xarray.Dataset":
    """The estimate as its file holds it."""
    contents = netcdf.Contents(*(getattr(estimate, field.name) for field in fields(Estimate)))
    return netcdf.to_dataset(contents, estimate.theta, estimate.interval(netcdf.LEVEL))


def reported(values: Array, divisor: Scalar) -> Float[np.ndarray, "..."]:
    """values / divisor, where zero stays zero even if the divisor is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, np.divide(values, divisor))
