"""What a result keeps of a population: draws of its unknowns, and the scales that give them their meaning."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.population import NOISE
from ioc_ppl._mcmc.sampler import parameter_dims
from ioc_ppl._model.levels import LevelLayout, LevelMap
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
        """What a posterior reports of the weights and the parameters."""
        traits = self.traits
        q = len(traits.signed)
        typical = traits.typical_values(self.latents)
        members = traits.values(self.latents.traits, self.latents.free)
        found: Variables = {"theta": (("weight",), np.asarray(scale.report(traits.theta(typical))))}
        found |= self._varying("theta", ("weight",), scale.report(traits.theta(members)), slice(q), (q,))
        differing = set(self.design.varying) & set(problem.parameters)
        own = named_values(problem, traits.free(members)) if differing else {}
        for name, values in named_values(problem, traits.free(typical)).items():
            found[name] = parameter_dims(problem, name), values
            if name in differing:
                columns = q + np.flatnonzero(np.array(free_names(problem)) == name)
                found |= self._varying(name, found[name][0], own[name], columns, problem.parameters[name].shape())
        return found

    def noise_variables(self, layout: LevelLayout, ratios: Float[Array, "q q"]) -> Variables:
        """What it reports of the expert's quantities, and of the factor on the recording noise."""
        traits = self.traits
        latents = self.latents
        levels = self.level_map.levels(latents.levels)
        members = traits.noise_scales(traits.values(latents.traits, latents.free))
        typical = layout.reported(layout.scaled(levels, traits.noise_scales(traits.typical_values(latents))), ratios)
        own = layout.reported(layout.scaled(levels[..., None, :], members), ratios)
        first = len(traits.origin) - len(traits.scaled)
        found: Variables = {}
        for quantity, entries in zip(layout.quantities, layout.split(np.arange(layout.own)).values(), strict=True):
            if quantity.name in typical:
                found[quantity.name] = quantity.dims, np.asarray(typical[quantity.name])
            if (varies := entries[traits.scaled[entries]]).size:
                # One trait scales all the weights' spreads.
                columns = np.full(len(entries), varies[0]) if quantity.kind == "weight variance" else entries
                found |= self._varying(quantity.name, quantity.dims, own[quantity.name], first + columns, entries.shape)
        return found | (self._varying(NOISE, (), members[..., -1], -1, ()) if traits.scaled[-1] else {})

    def _varying(
        self, name: str, dims: tuple[str, ...], own: Array, entries: Array | slice | int, shape: tuple[int, ...]
    ) -> Variables:
        """The `varying_names`, for the members' `own` values and these entries of their `values`."""
        names = varying_names(name, list(self.design.groups))
        spreads = np.moveaxis(np.asarray(self.traits.spread(self.latents)), -2, 0)
        changes = [self.traits.effect(self.latents, np.array(self.design.unit)), *spreads]
        found: Variables = {names[0]: (("member", *dims), np.asarray(own))}
        for variable, first, values in zip(names[1:], [("term",), *[()] * len(spreads)], changes, strict=True):
            part = np.asarray(values)[..., entries]
            if part.size == values[..., 0].size * np.prod(shape) > 0:
                found[variable] = (*first, *dims), part.reshape(values.shape[:-1] + shape)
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
        if "scaled" not in traits:
            traits |= _with_noise_scales(
                traits, len(level_map["base"]) and len(level_map["base"]) - math.comb(len(result.channels) + 1, 2)
            )
        latents = latents_from(draws, draws.get("free", np.zeros((len(draws["traits"]), 0))))
        scales = Places(**places), Traits(**traits), LevelMap(**level_map)
        return cls(Design(**frame["design"]), *scales, latents, np.array(frame.get("task_members", []), int))


def _with_noise_scales(traits: dict[str, np.ndarray], own: int) -> dict[str, np.ndarray]:
    """Format version 2 had one value for the noise, which scaled the expert's `own` levels too."""
    found = {
        name: np.concatenate([traits[name], traits[name][..., [-1] * own]], axis=-1) for name in ("origin", "loading")
    }
    return found | {"scaled": np.append(np.zeros(own, bool), traits["loading"][:, -1].any())}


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
