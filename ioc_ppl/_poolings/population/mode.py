"""The mode of a population, and what its data leave open."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ioc_ppl._data.arrays import TINY
from ioc_ppl._errors import quoted
from ioc_ppl._experts.mode import PLAUSIBLE, Mode, PooledMode
from ioc_ppl._findings.convergence import stopped_short, the_named, unreliable
from ioc_ppl._model.parameters import free_names
from ioc_ppl._model.settings import Settings
from ioc_ppl._model.situation import Played, Situation
from ioc_ppl._model.study import Study
from ioc_ppl._report import Finding
from ioc_ppl._types import Bool, Float

from .design import Design
from .nested import eliminate
from .sampler import PopulationSampler
from .search import PopulationFit

_VAGUE = 1e-2  # the precision, in the traits' units, that stands in for none
_MOVES = 0.3  # A weight moves along a direction if its log changes by this share of the most that any does.
# The data put a weight at zero if that is within the first many standard errors of their own estimate, and fits better
# than the population's value by the second, in log density.
_NEAR_ZERO, _BETTER_AT_ZERO = 2.5, 3.0
_LEAST_SPARE = 2  # members or groups beyond the terms, for a spread to rest on the data


@dataclass(frozen=True, eq=False)
class PopulationMode(Mode):
    """Where the search ended that began at the `pilot`."""

    fit: PopulationFit
    pilot: PooledMode
    design: Design

    @property
    def study(self) -> Study:
        return self.pilot.study

    @cached_property
    def situation(self) -> Situation:
        return self.fit.likelihoods.at(self.fit.point)

    @property
    def solved(self) -> bool:
        return bool(np.isfinite(self.fit.value))

    @property
    def finished(self) -> bool:
        return self.fit.converged and not self.fit.stuck.any() and not self.pilot.failing.any()

    @cached_property
    def courses(self) -> Played:
        return self.fit.likelihoods.expert.courses(self.situation)

    def rivals(self, best: Self) -> bool:
        return self.fit.evidence > best.fit.evidence - PLAUSIBLE

    def faults(self, reported: bool) -> Iterator[Finding]:
        yield from self.pilot.lost_plans(doubtful=not self.fit.converged)
        if self.fit.stuck.any():
            reason = f"The search stopped short of an optimum for {named_members(self.design, self.fit.stuck)}."
            yield unreliable(self.study, reason, "Fit those members alone, which says why.")
        elif reported and not self.fit.converged:
            yield stopped_short(self.study)

    def identifiability(self, fix: dict[str, float] | None) -> list[Finding]:
        own = *_too_few(self.fit, self.design), *_undetermined(self.fit), *_at_zero(self.fit, self.design)
        return [*own, *self.pilot.confusions()]

    def misfit(self, reported: bool) -> list[Finding]:
        return self.fit.likelihoods.expert.misfit(self.situation)

    def sampler(self, modes: Sequence[Self], settings: Settings) -> PopulationSampler:
        return PopulationSampler([mode.fit for mode in modes], self.design, settings, exact=True)


def named_members(design: Design, marked: Bool[np.ndarray, " M"]) -> str:
    """Words that name the marked members."""
    return the_named("member", [design.members[index] for index in np.flatnonzero(marked)])


def _too_few(fit: PopulationFit, design: Design) -> Iterator[Finding]:
    weights = fit.likelihoods.study.weights
    terms = len(design.terms)
    counts = {"members": len(design.members) - terms} | {f"groups of {n!r}": len(g) for n, g in design.groups.items()}
    for what in (what for what, count in counts.items() if count <= _LEAST_SPARE):
        yield Finding(
            "identifiability",
            weights,
            f"There are too few {what} to tell how much they differ, so their spread rests mostly on its prior, and "
            f"so do the intervals of the typical {quoted(weights)} and of any effect.",
            "Record more." + " Or name that column in effects." * (what != "members"),
        )


def _own_forms(fit: PopulationFit) -> Float[np.ndarray, "M d+p+1 d+p+1"]:
    return fit.likelihoods.forms(fit.point.measured, bent=False)[1]


def _undetermined(fit: PopulationFit) -> Iterator[Finding]:
    """Where all members together leave a weight open by a factor of e, or a parameter as open as its prior."""
    study = fit.likelihoods.study
    loading = fit.likelihoods.traits.loading
    q = len(study.weights)
    d = len(loading)
    f = len(fit.latents.free)
    order = np.r_[d + f : d + f + len(fit.latents.levels), : q - 1, d : d + f]
    size = np.concatenate([np.ones(len(order) - f), study.parameter_prior.spread])
    information = _own_forms(fit).sum(0)[np.ix_(order, order)] * size * size[:, None]
    _, rest = eliminate(np.pad(information + _VAGUE * np.eye(len(size)), (0, 1)), len(fit.latents.levels))
    precisions, axes = np.linalg.eigh(rest[:-1, :-1])
    weak = axes[:, precisions < 1]
    if not weak.size:
        return
    # In the traits' units, and against the weight that most of the others move with.
    signed = study.signed[study.present]
    loading = loading[: q - 1, np.flatnonzero(study.present)]
    changes = (loading / np.where(signed, np.abs(loading).max(0, initial=0.0), 1.0)).T @ weak[: q - 1]
    changes -= ~signed[:, None] * np.median(changes[~signed], axis=0)
    moved = np.linalg.norm(np.vstack([changes, weak[q - 1 :]]), axis=1)
    everything = np.array([*study.weights, *free_names(study.problem)], dtype=object)
    names = tuple(dict.fromkeys(everything[moved > _MOVES * moved.max()]))
    yield Finding(
        "identifiability",
        names,
        f"The data don't determine {quoted(names)}: very different values fit all the members about equally well, and "
        "zero may be one of them. Their spreads and effects then rest on the priors.",
        "Add tasks (other starts or goals) in which they matter, or drop a feature that has no effect.",
    )


def _at_zero(fit: PopulationFit, design: Design) -> Iterator[Finding]:
    """By each member's own likelihood, taken as Gaussian in the weight itself and not in its log."""
    d = len(fit.likelihoods.traits.loading)
    forms = _own_forms(fit)
    slopes = fit.likelihoods.vanishing(fit.point.measured)
    solved = np.linalg.solve(forms[:, :d, :d] + _VAGUE * np.eye(d), slopes.mT)
    # In units of the member's fitted weight.
    own = 1 - (forms[:, :d, -1:] * solved).sum(1)
    sd = np.sqrt((slopes.mT * solved).sum(1)) + TINY
    expected = np.exp((slopes @ (fit.prior.mean - fit.latents.traits)[..., None])[..., 0])
    with np.errstate(over="ignore", invalid="ignore"):
        zero = (own < _NEAR_ZERO * sd) & (((expected - own) / sd) ** 2 - (own / sd) ** 2 > 2 * _BETTER_AT_ZERO)
    for name, marked in zip(fit.likelihoods.study.problem.weights, zero.T, strict=True):
        if marked.any():
            yield Finding(
                "identifiability",
                (name,),
                f"The data of {named_members(design, marked)} put {name!r} at zero. A member's weight is "
                "positive in this model, so the value reported there is drawn up by the others, and only its upper "
                "bound comes from the data. It widens that weight's spread too.",
                "Fit those members alone to see the zero. If they are a kind of their own, mark them in a column "
                "of effects.",
            )
