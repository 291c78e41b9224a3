"""A point estimate with its uncertainty, and `load`."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from html import escape
from os import PathLike
from typing import TYPE_CHECKING, cast

import numpy as np

from .._control.trajectory import Trajectory
from .._display import counted, label_index
from .._errors import check_level, quoted
from .._model.options import AutoNoise, NoiseChoice
from .._model.settings import Scale, denominator
from .._model.variants import choices_in
from .._report import Report, as_html
from .._types import Array, Float, Scalar
from . import intervals, netcdf
from .details import Candidate, Details, Intervals, Method, ParameterValues, entry_names, parameter_entries
from .files import as_path, write_atomically
from .intervals import shared_tables, summary_rows

if TYPE_CHECKING:
    import pandas as pd

    from .._experts.feedback.arguments import Feedback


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
    def noise(self) -> NoiseChoice:
        noise = self._details.settings.noise
        return "auto" if isinstance(noise, AutoNoise) else noise

    @property
    def version(self) -> str | None:
        """Of the ioc-ppl that fitted it, or None before 0.2.0."""
        return self._details.version

    @property
    def slack(self) -> float | str:
        return self._details.settings.slack

    @property
    def without(self) -> tuple[str, ...]:
        """The weights that were held at zero."""
        return self._details.settings.without

    @property
    def demonstrator(self) -> "Feedback | None":
        """A `Feedback` with the estimates filled in; None for an expert who follows one plan."""
        best = self._intervals.candidates[0]
        found: dict[str, dict[str, float]] = {}
        for index, quantity, label in self._intervals.estimated:
            found.setdefault(quantity.name, {})[label] = float(quantity.shown(best.levels[index]))
        return cast("Feedback | None", self._details.settings.expert.filled_in(found, best.variant))

    @property
    def theta(self) -> Float[np.ndarray, " q"]:
        """(q,): the weights, in the scale that `fix` sets. If the fixed one came out as zero, others are infinite."""
        return self._with_fixed(self._weight_moments(self._intervals.candidates[0])[0], self.fix or {})

    def interval(self, level: float = 0.9) -> Float[np.ndarray, "q 2"]:
        """(q, 2): the lower and upper end of each weight's interval, infinite where the data set no bound."""
        return self._rows(level)[1][: len(self.weights), 2:]

    def summary(self, level: float = 0.9) -> "pd.DataFrame":
        """A row for each weight, parameter, estimated source of scatter and inferred delay, with its interval.

        The columns are `estimate`, `sd`, `lower` and `upper`. Its `attrs["intervals"]` names the intervals' source.
        A population also has rows like `spread[effort]`, `effect[load[heavy], effort]` and `member_theta[A, effort]`.
        """
        import pandas as pd

        names, rows = self._rows(level)
        table = pd.DataFrame(rows, index=label_index(names), columns=["estimate", "sd", "lower", "upper"])
        table.attrs["intervals"] = self._intervals.method
        return table

    @property
    def _intervals(self) -> Intervals:
        return self._details.intervals

    def _rows(self, level: float) -> tuple[list[str], Float[np.ndarray, "rows 4"]]:
        check_level(level)
        if self._intervals.tables:
            return summary_rows(self._intervals.tables, level)
        width = intervals.quantile(level, self._intervals.dof)
        constants = [entry for name, value in self.parameters.items() for entry in entry_names(name, np.shape(value))]
        own = self._level_rows(width) | self._choice_rows()
        rows = self._weight_rows(width), self._parameter_rows(width), *own.values()
        return [*self.weights, *constants, *own], np.vstack(rows)

    def _weight_rows(self, width: float) -> Float[np.ndarray, "q 4"]:
        candidates = self._intervals.candidates
        sd = self._error([self._weight_moments(each) for each in candidates])
        ends = _spanning([self._weight_ends(each, width) for each in candidates])
        if candidates[0].profiled is not None:  # A flat direction that bends has no slope to go by.
            near = self._weight_ends(candidates[0], 1.0)
            sd = np.maximum(sd, np.diff(np.where(np.isfinite(near).all(1, keepdims=True), near, 0.0))[:, 0] / 2)
        sd = self._with_fixed(sd, dict.fromkeys([*(self.fix or {}), *self.without], 0.0))
        return np.column_stack([self.theta, sd, self._with_fixed(ends, dict.fromkeys(self.without, 0.0))])

    def _parameter_rows(self, width: float) -> Float[np.ndarray, "entries 4"]:
        rows = [(each.constants, *each.parameter_rows.T) for each in self._intervals.candidates]
        ends = [intervals.bounded(centre, width * sd, lower, upper) for centre, sd, lower, upper in rows]
        for index, each in enumerate(self._intervals.candidates):
            if each.profiled is not None:
                ends[index] = each.profiled.ends_at(width)[len(self.weights) :]
        sd = self._error([row[:2] for row in rows])
        return np.column_stack([parameter_entries(self.parameters), sd, _spanning(ends)])

    def _level_rows(self, width: float) -> dict[str, Float[np.ndarray, "4"]]:
        """Those of the expert's own levels that were estimated, by name."""
        layout = self._intervals.layout
        if not layout.own:
            return {}
        present = ~np.isin(self.weights, self.without)
        ratios = present[:, None] * Scale.of(self.weights, self.fix).log_ratios(present & ~self._details.signed)
        candidates = [
            each._replace(
                levels=np.asarray(layout.for_ratios(each.levels, ratios)),
                level_root=np.asarray(layout.for_ratios(each.level_root.T, ratios)).T,
            )
            for each in self._intervals.candidates
        ]
        errors = [np.linalg.norm(each.level_root, axis=1) for each in candidates]

        def ends_of(each: Candidate, sd: Float[np.ndarray, " levels"]) -> Float[np.ndarray, "levels 2"]:
            moved = each.levels_moved(np.outer([-width, width], sd), layout.variances, np.inf).T
            return np.where(layout.of_weights[:, None], intervals.of_scatter(each.levels, sd, width), moved)

        ends = _spanning(list(map(ends_of, candidates, errors)))
        best = candidates[0]
        profiled = np.isin(np.arange(len(best.levels)), best.level_profiles[:, 0])
        above = np.where(profiled, best.levels_moved(errors[0], layout.variances, np.inf), best.levels + errors[0])
        rows = np.column_stack([best.levels, above, ends])
        estimated = layout.for_ratios(1.0 * self._intervals.open, ratios) > 0
        found = {}
        for index, (quantity, label) in enumerate(layout.entries):
            if estimated[index]:
                row = np.asarray(quantity.shown(rows[index]))
                found[quantity.row(label)] = row - [0, row[0], 0, 0]
        return found

    def _choice_rows(self) -> dict[str, Float[np.ndarray, "4"]]:
        """An interval spans the candidates that the data leave open."""
        expert = self._details.settings.expert
        chosen = choices_in(np.array([each.variant for each in self._intervals.candidates]), expert.open_choices)
        errors = {
            name: self._error([(value, 0 * value) for value in values[:, None]]) for name, values in chosen.items()
        }
        shown = (item for item in chosen.items() if item[0] in expert.in_question)
        return {name: np.array([own[0], *errors[name], own.min(), own.max()]) for name, own in shown}

    def _with_fixed(self, values: Float[np.ndarray, "q ..."], fixed: dict[str, float]) -> Float[np.ndarray, "q ..."]:
        """`values`, with the fixed weights' entries set exactly rather than up to rounding."""
        for name, value in fixed.items():
            values[self.weights.index(name)] = value
        return values

    def _weight_ends(self, found: Candidate, width: float) -> Float[np.ndarray, "q 2"]:
        divisor = denominator(self.weights, self.fix, found.direction)
        q = len(self.weights)
        ends = intervals.fieller(found.direction, found.root[:q], divisor, width)
        ends = ends if found.profiled is None else found.profiled.ends_at(width)[:q]
        if divisor @ found.direction >= 0:
            ends = np.where(self._details.signed[:, None], ends, np.maximum(ends, 0.0))
        return self._with_fixed(ends, self.fix) if self.fix else np.clip(ends, -1.0, 1.0)

    def _weight_moments(self, found: Candidate) -> tuple[np.ndarray, np.ndarray]:
        divisor = denominator(self.weights, self.fix, found.direction)
        sd = intervals.ratio_sd(found.direction, found.root[: len(self.weights)], divisor)
        return reported(found.direction, divisor @ found.direction), sd

    def _error(self, moments: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
        """The RMS error of the best candidate's values, from each candidate's values and standard errors."""
        if len(moments) == 1:
            return moments[0][1]
        values, sds = np.moveaxis(np.array(moments), 1, 0)
        with np.errstate(invalid="ignore"):
            squares = np.nan_to_num(sds**2 + (values - values[0]) ** 2, nan=np.inf, posinf=np.inf)
        return np.sqrt(np.array([each.probability for each in self._intervals.candidates]) @ squares)

    def _shown(self) -> "pd.DataFrame":
        """The summary, without the rows of many members."""
        shared = sum(len(table.labels) for table in shared_tables(self._intervals.tables).values())
        return self.summary().iloc[: shared or None]

    def save(self, path: str | PathLike[str]) -> None:
        """Write a netCDF file that `load` reads back. An older file is replaced only once the new one is whole."""
        write_atomically(as_path("path", path), file_of(self, {}))

    def _title(self) -> str:
        subject = counted(len(self.trajectories), "task")
        if members := self._intervals.tables.get("member_theta"):
            subject += f" of {counted(len(members.labels) // len(self.weights), 'member')}"
        subject += self._details.settings.expert.title(self._intervals.candidates[0].variant)
        subject += f", without {quoted(self.without)}" * bool(self.without)
        state = "" if self.converged else ", NOT CONVERGED"
        return f"{self.method.upper()} estimate from {subject}{state}; 90% intervals from {self._intervals.method}"

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format="{:.4g}".format)
        findings = [repr(Report(self._details.findings))] if self._details.findings else []
        return "\n".join([self._title(), table, *findings])

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format="{:.4g}".format, classes="tex2jax_ignore mathjax_ignore")
        findings = as_html(self._details.findings) if self._details.findings else ""
        return f"<div><b class='tex2jax_ignore mathjax_ignore'>{escape(self._title())}</b>{table}{findings}</div>"


def _spanning(ends: list[Float[np.ndarray, "rows 2"]]) -> Float[np.ndarray, "rows 2"]:
    return np.column_stack([np.min(ends, axis=0)[:, 0], np.max(ends, axis=0)[:, 1]])


def details_of(estimate: Estimate) -> Details:
    """What is no part of the public interface, for the package's own use."""
    return estimate._details


def file_of(estimate: Estimate, attributes: dict[str, str]) -> bytes:
    """The estimate's file, with these further attributes."""
    contents = netcdf.Contents(*(getattr(estimate, field.name) for field in fields(Estimate)))
    return netcdf.to_bytes(contents, estimate.theta, estimate.interval(netcdf.LEVEL), attributes)


def reported(values: Array, divisor: Scalar) -> Float[np.ndarray, "..."]:
    """values / divisor, where zero stays zero even if the divisor is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(values == 0, 0.0, np.divide(values, divisor))


def load(path: str | PathLike[str]) -> Estimate:
    """Read the `Estimate` that `Estimate.save` wrote. Nothing in the file is run.

    Raises:
        InputError: the file is missing, damaged, of another kind, or of a newer format.
    """
    return Estimate(*netcdf.read(as_path("path", path)))
