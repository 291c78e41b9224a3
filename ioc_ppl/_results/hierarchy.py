"""What a result keeps of a population: draws of its unknowns, and the scales that give them their meaning."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

import jax
import numpy as np

from .._control.problem import Problem
from .._data.design import Design, Places
from .._data.population import NOISE
from .._demonstrator.feedback import KINDS, split_sources
from .._demonstrator.levels import recording_cov
from .._model.parameters import constrain_rows, free_names
from .._model.reporting import Scale
from .._model.traits import Latents, LevelMap, Traits
from .._types import Array, Float, Int
from .arviz_compat import Variables

_CERTAIN = 1e-10  # the variance of a known member's traits around each of its draws
_UNTABULATED = "noise_cov", "noise_correlation", "lookahead"


def safe_name(column: str) -> str:
    """A column's name as part of a variable's, which netCDF must be able to hold."""
    return re.sub(r"[/\x00-\x1f\ud800-\udfff]", "_", column)


def varying_names(name: str, groups: Sequence[str]) -> list[str]:
    """The variables of something that varies: each member's value, the effects, and the spreads."""
    own = "" if name == "theta" else f"{name}_"
    return [f"member_{name}", f"{own}effect", f"{own}spread", *(f"{safe_name(group)}_{own}spread" for group in groups)]


class Hierarchy(NamedTuple):
    design: Design
    places: Places
    traits: Traits
    level_map: LevelMap
    latents: Latents  # with leading axes of draws

    def at(self, chosen: Int[np.ndarray, " draws"]) -> "Hierarchy":
        return self._replace(latents=jax.tree.map(lambda leaf: leaf[chosen], self.latents))

    def member_priors(
        self, places: Places, known: Int[np.ndarray, " M"]
    ) -> tuple[Float[np.ndarray, "draws M d"], Float[np.ndarray, "draws M d d"]]:
        """The mean and covariance of some members' traits under each draw.

        Args:
            known: each one's position among the fitted members, or −1 for a new one.
        """
        new = np.column_stack([np.ones(len(known)), places.groups < 0]) * (known < 0)[:, None]
        cov = np.einsum("ml,nlab->nmab", new, self.traits.roots(self.latents.spreads, 2.0))
        mean = np.where((known < 0)[:, None], self.traits.expected(self.latents, places), self.latents.traits[:, known])
        return mean, cov + _CERTAIN * np.eye(mean.shape[2])

    def variables(self, problem: Problem, scale: Scale, sources: Sequence[str]) -> Variables:
        """What a posterior reports, but for the noise of the paper's expert."""
        traits, latents, design, q = self.traits, self.latents, self.design, len(self.traits.signed)
        typical, members = traits.typical_values(latents), traits.values(latents.traits, latents.free)
        changes = [
            traits.effect(latents, np.array(design.unit)),
            *np.moveaxis(np.asarray(traits.spread(latents)), -2, 0),
        ]
        found: Variables = {}

        def add(
            name: str, dims: tuple[str, ...], own: Array, entries: Array | slice | int, shape: tuple[int, ...]
        ) -> None:
            names, leading = varying_names(name, list(design.groups)), [("term",), *[()] * (len(changes) - 1)]
            found[names[0]] = ("member", *dims), np.asarray(own)
            for variable, first, values in zip(names[1:], leading, changes, strict=True):
                part = np.asarray(values)[..., entries]
                if part.size == values[..., 0].size * np.prod(shape) > 0:
                    found[variable] = (*first, *dims), part.reshape(values.shape[:-1] + shape)

        found["theta"] = ("weight",), np.asarray(scale.report(traits.theta(typical)))
        add("theta", ("weight",), scale.report(traits.theta(members)), slice(q), (q,))
        varying = _constants(problem, traits.free(members)) if set(design.varying) - {NOISE} else {}
        for name, values in _constants(problem, traits.free(typical)).items():
            shape = problem.parameters[name].shape()
            found[name] = tuple(f"{name}_dim_{axis}" for axis in range(len(shape))), values
            if name in design.varying:
                add(
                    name,
                    found[name][0],
                    varying[name],
                    q + np.flatnonzero(np.array(free_names(problem)) == name),
                    shape,
                )
        if NOISE in design.varying:
            add(NOISE, (), np.exp(members[..., -1]), -1, ())
        return found | (self._of_expert(problem, sources) if self.level_map.base.size else {})

    def _of_expert(self, problem: Problem, sources: Sequence[str]) -> Variables:
        levels, lookaheads = np.asarray(self.level_map.levels(self.latents.levels)), self.level_map.lookaheads
        deviations = split_sources(problem, np.sqrt(np.abs(levels)))
        found: Variables = {n: ((getattr(KINDS, n),), getattr(deviations, n)) for n in sources}
        if len(lookaheads) > 1:
            found["lookahead"] = (), np.asarray(lookaheads)[self.latents.candidate]
        return found | {"noise_cov": (("channel", "other_channel"), np.asarray(recording_cov(problem, levels)))}

    def frame(self) -> dict[str, object]:
        """All but the draws, as JSON can hold it."""
        parts = {name: getattr(self, name)._asdict() for name in ("places", "traits", "level_map")}
        return {"design": self.design._asdict(), **jax.tree.map(_listed, parts)}

    def draws(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(values) for name, values in self.latents._asdict().items() if np.size(values)}

    @classmethod
    def of(cls, frame: Mapping[str, Any], draws: Mapping[str, np.ndarray]) -> "Hierarchy":
        """The inverse of `frame` and `draws`."""
        places, traits, level_map = (
            {field: np.array(values, kind).reshape(shape) for field, (kind, shape, values) in frame[name].items()}
            for name in ("places", "traits", "level_map")
        )
        leading, d = draws["candidate"].shape, len(traits["loading"])
        absent = {
            "offsets": np.zeros((*leading, 0, d)),
            "free": np.zeros((*leading, 0)),
            "levels": np.zeros((*leading, 0)),
        }
        latents: dict[str, Any] = {**absent, **draws, "candidate": draws["candidate"].astype(int)}
        return cls(
            Design(**frame["design"]), Places(**places), Traits(**traits), LevelMap(**level_map), Latents(**latents)
        )


def _listed(values: Array) -> list[object]:
    return [values.dtype.name, values.shape, values.ravel().tolist()]


def _constants(problem: Problem, free: Float[Array, "... f"]) -> dict[str, np.ndarray]:
    named = constrain_rows(problem, free.reshape(-1, free.shape[-1])) if problem.parameters else {}
    return {n: np.asarray(named[n]).reshape(free.shape[:-1] + named[n].shape[1:]) for n in problem.parameters}


class Table(NamedTuple):
    """One variable's rows."""

    labels: list[tuple[str, ...]]  # each row's coordinates
    draws: Float[np.ndarray, "draws rows"]
    estimate: Float[np.ndarray, " rows"]

    def names(self, variable: str) -> list[str]:
        if variable == "theta":
            return [label[0] for label in self.labels]
        return [f"{variable}[{', '.join(label)}]" if label else variable for label in self.labels]


def tables(
    variables: Variables,
    coords: Mapping[str, Sequence[object]],
    mode: Variables | None = None,
    whole: Sequence[str] = (),
) -> dict[str, Table]:
    """The weights, the variables that are kept `whole`, and whatever else isn't known. Each has one leading axis.

    Without a `mode` the estimates are the medians.
    """
    found = {}
    for name, (dims, values) in variables.items():
        draws = values.reshape(len(values), -1)
        kept = (np.ptp(draws, axis=0) > 0) | (name in ("theta", "member_theta", *whole))
        if kept.any() and (name in whole or name not in _UNTABULATED):
            axes = [coords.get(dim, range(size)) for dim, size in zip(dims, values.shape[1:], strict=True)]
            labels = [
                tuple(str(axis[i]) for axis, i in zip(axes, index, strict=True))
                for index in np.ndindex(values.shape[1:])
            ]
            estimate = np.median(draws, axis=0) if mode is None else mode[name][1].ravel()
            found[name] = Table([labels[row] for row in np.flatnonzero(kept)], draws[:, kept], estimate[kept])
    # The members' own rows are the most, so they go last.
    return dict(sorted(found.items(), key=lambda item: "member" in variables[item[0]][0]))


def summary_rows(found: Mapping[str, Table], level: float) -> tuple[list[str], Float[np.ndarray, "rows 4"]]:
    """Each row's name; and its estimate, its sd and the ends of its interval."""
    draws, estimate = (np.hstack([getattr(table, part) for table in found.values()]) for part in ("draws", "estimate"))
    draws = np.ascontiguousarray(draws)  # The order of the sums then doesn't depend on where they were stored.
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    sd = np.where(np.ptp(draws, axis=0) > 0, draws.std(0), 0.0)
    return [name for variable, table in found.items() for name in table.names(variable)], np.column_stack(
        [estimate, sd, *ends]
    )


class Members(NamedTuple):
    """What an estimate keeps."""

    hierarchy: Hierarchy
    tables: dict[str, Table]

    @property
    def shared_rows(self) -> int:
        """How many rows come before the members' own."""
        return sum(len(self.tables[name].labels) for name in takewhile("member_theta".__ne__, self.tables))

    def stored(self) -> tuple[dict[str, object], dict[str, np.ndarray]]:
        """The part for JSON, and the arrays."""
        texts = self.hierarchy.frame() | {"labels": {name: table.labels for name, table in self.tables.items()}}
        rows = {
            part: np.hstack([getattr(table, part) for table in self.tables.values()]) for part in ("draws", "estimate")
        }
        return texts, self.hierarchy.draws() | rows

    @classmethod
    def of(cls, texts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Members":
        """The inverse of `stored`."""
        found, first = {}, 0
        for name, labels in texts["labels"].items():
            rows, first = slice(first, first + len(labels)), first + len(labels)
            found[name] = Table(list(map(tuple, labels)), arrays["draws"][:, rows], arrays["estimate"][rows])
        return cls(Hierarchy.of(texts, {name: arrays[name] for name in Latents._fields if name in arrays}), found)
