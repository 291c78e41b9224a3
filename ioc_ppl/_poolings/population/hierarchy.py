"""What a result keeps of a population: draws of its unknowns, and the scales that give them their meaning."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.population import NOISE
from ioc_ppl._mcmc.sampler import parameter_dims
from ioc_ppl._model.levels import LevelMap
from ioc_ppl._model.parameters import free_names, named_values
from ioc_ppl._model.settings import Scale
from ioc_ppl._results.arviz_compat import Variables
from ioc_ppl._results.details import Latent
from ioc_ppl._results.result import Result
from ioc_ppl._types import Array, Float, Int

from .design import Design, Places
from .traits import Latents, Traits

_CERTAIN = 1e-10  # the variance of a known member's traits around each of its draws


def safe_name(column: str) -> str:
    """A column's name as part of a variable's, which netCDF must be able to hold."""
    return re.sub(r"[/\x00-\x1f\ud800-\udfff]", "_", column)


def varying_names(name: str, groups: Sequence[str]) -> list[str]:
    """The variables of something that varies: each member's value, the effects, and the spreads."""
    own = "" if name == "theta" else f"{name}_"
    return [f"member_{name}", f"{own}effect", f"{own}spread", *(f"{safe_name(group)}_{own}spread" for group in groups)]


class Hierarchy(NamedTuple):
    """The design and the scales, with the draws."""

    design: Design
    places: Places
    traits: Traits
    level_map: LevelMap
    latents: Latents  # with leading axes of draws
    task_members: Int[Array, " T"]  # results before format version 3 have none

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

    def variables(self, problem: Problem, scale: Scale) -> Variables:
        """What a posterior reports, but for the expert's own variables."""
        traits = self.traits
        latents = self.latents
        design = self.design
        q = len(self.traits.signed)
        typical = traits.typical_values(latents)
        members = traits.values(latents.traits, latents.free)
        spreads = np.moveaxis(np.asarray(traits.spread(latents)), -2, 0)
        changes = [traits.effect(latents, np.array(design.unit)), *spreads]
        found: Variables = {}

        def add(
            name: str, dims: tuple[str, ...], own: Array, entries: Array | slice | int, shape: tuple[int, ...]
        ) -> None:
            names = varying_names(name, list(design.groups))
            leading = [("term",), *[()] * (len(changes) - 1)]
            found[names[0]] = ("member", *dims), np.asarray(own)
            for variable, first, values in zip(names[1:], leading, changes, strict=True):
                part = np.asarray(values)[..., entries]
                if part.size == values[..., 0].size * np.prod(shape) > 0:
                    found[variable] = (*first, *dims), part.reshape(values.shape[:-1] + shape)

        found["theta"] = ("weight",), np.asarray(scale.report(traits.theta(typical)))
        add("theta", ("weight",), scale.report(traits.theta(members)), slice(q), (q,))
        varying = named_values(problem, traits.free(members)) if set(design.varying) - {NOISE} else {}
        for name, values in named_values(problem, traits.free(typical)).items():
            shape = problem.parameters[name].shape()
            found[name] = parameter_dims(problem, name), values
            if name in design.varying:
                columns = q + np.flatnonzero(np.array(free_names(problem)) == name)
                add(name, found[name][0], varying[name], columns, shape)
        if NOISE in design.varying:
            add(NOISE, (), np.exp(members[..., -1]), -1, ())
        return found

    def stored(self) -> Latent:
        """As a result keeps it."""
        parts = {name: getattr(self, name)._asdict() for name in ("places", "traits", "level_map")}
        parts["level_map"]["lookaheads"] = parts["level_map"].pop("variants")
        draws = {name: np.asarray(values) for name, values in self.latents._asdict().items() if np.size(values)}
        frame = {"design": self.design._asdict(), "task_members": self.task_members.tolist()}
        return Latent(frame | jax.tree.map(_listed, parts), draws)

    @classmethod
    def of(cls, result: Result) -> "Hierarchy":
        """The inverse of `stored`."""
        frame, draws = cast(Latent, result.latent)
        places, traits, level_map = (
            {field: np.array(values, kind).reshape(shape) for field, (kind, shape, values) in frame[name].items()}
            for name in ("places", "traits", "level_map")
        )
        level_map["variants"] = level_map.pop("lookaheads")
        latents = latents_from(draws, draws.get("free", np.zeros((len(draws["traits"]), 0))))
        scales = Places(**places), Traits(**traits), LevelMap(**level_map)
        return cls(Design(**frame["design"]), *scales, latents, np.array(frame.get("task_members", []), int))


def latents_from(draws: Mapping[str, np.ndarray], free: Float[np.ndarray, "... f"]) -> Latents:
    """From draws by name, among which those with no entries are missing."""
    leading = free.shape[:-1]
    return Latents(
        coefficients=draws["coefficients"],
        offsets=draws.get("offsets", np.zeros((*leading, 0, draws["traits"].shape[-1]))),
        traits=draws["traits"],
        spreads=draws["spreads"],
        free=free,
        levels=draws.get("levels", np.zeros((*leading, 0))),
        candidate=draws.get("candidate", np.zeros(leading)).astype(int),
    )


def _listed(values: Array) -> list[object]:
    return [values.dtype.name, values.shape, values.ravel().tolist()]
