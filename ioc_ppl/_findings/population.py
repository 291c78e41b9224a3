"""The findings for a population."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from .._data.arrays import TINY
from .._data.design import Design
from .._errors import quoted
from .._model.parameters import free_names
from .._model.residual_tests import ResidualTests
from .._mpec.fit import Fit
from .._mpec.members import Crowd, Standing
from .._mpec.nested import eliminate
from .._mpec.population import PopulationFit, scaled_errors
from .._mpec.search import Status
from .._mpec.task_likelihoods import Reactions
from .._mpec.uncertainty import AnyFit
from .._results.report import Finding
from .._types import Bool, Float
from .convergence import left_out, model_fault
from .misfit import misfit
from .reacting import innovation_misfit, open_lookahead, unfinished_scoring
from .shifts import with_shifts

_MOST_NAMED = 5  # members in a message
_PLAUSIBLE = 3.0  # in log density, for a lookahead
_VAGUE = 1e-2  # the precision, in the traits' units, that stands in for none
_MOVES = 0.3  # A weight moves along a direction if its log changes by this share of the most that any does.
# The data put a weight at zero if that is within the first many standard errors of their own estimate, and fits better
# than the population's value by the second, in log density.
_NEAR_ZERO, _BETTER_AT_ZERO = 2.5, 3.0
_LEAST_SPARE = 2  # members or groups beyond the terms, for a spread to rest on the data


def population_findings(fits: list[PopulationFit], pooled: AnyFit, design: Design, *, reported: bool) -> list[Finding]:
    """Everything that can be told from the candidates' modes, with the best first.

    Args:
        reported: whether the result is that mode. If not, the mode only guides a chain, which has tests of its own.
    """
    best = fits[0]
    findings = [*_unfinished(best, pooled, design, reported), *_too_few(best, design)]
    findings += list(_undetermined(best)) + list(_at_zero(best, design))
    steps = [
        int(best.crowd.level_map.lookaheads[fit.latents.candidate])
        for fit in fits
        if fit.evidence > best.evidence - _PLAUSIBLE
    ]
    findings += open_lookahead(best.crowd.study.weights, steps, reported)
    return findings + member_misfit(best.crowd, best.standing)


def named_members(members: Sequence[str], marked: Bool[np.ndarray, " M"]) -> str:
    names = [member for member, named in zip(members, marked, strict=True) if named]
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"the member{'s' * (len(names) > 1)} {quoted(names[:_MOST_NAMED])}{more}"


def _unfinished(fit: PopulationFit, pooled: AnyFit, design: Design, reported: bool) -> Iterator[Finding]:
    weights, stuck = fit.crowd.study.weights, fit.stuck
    if isinstance(pooled, Fit):
        yield from left_out(pooled)
        if cause := model_fault(pooled, doubtful=not fit.converged):
            yield Finding("convergence", weights, f"{cause.message} So {quoted(weights)} may be off.", cause.advice)
    elif pooled.failures:
        yield from unfinished_scoring(replace(pooled, status=Status.CONVERGED))
    if stuck.any() or (reported and not fit.converged):
        where = f" for {named_members(design.members, stuck)}" if stuck.any() else ""
        message = f"The search stopped short of an optimum{where}. So {quoted(weights)} may be off."
        advice = (
            "Fit those members alone, which says why." if stuck.any() else "Use sample, and see that its chains mix."
        )
        yield Finding("convergence", weights, message, advice)


def _too_few(fit: PopulationFit, design: Design) -> Iterator[Finding]:
    weights, terms = fit.crowd.study.weights, len(design.terms)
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
    return fit.crowd.forms(fit.standing.measured, bent=False)[1]


def _undetermined(fit: PopulationFit) -> Iterator[Finding]:
    """Where all members together leave a weight open by a factor of e, or a parameter as open as its prior."""
    study, loading, latents = fit.crowd.study, fit.crowd.traits.loading, fit.latents
    q, d, f = len(study.weights), len(loading), len(latents.free)
    order = np.r_[d + f : d + f + len(latents.levels), : q - 1, d : d + f]
    size = np.concatenate([np.ones(len(order) - f), study.parameter_prior.spread])
    information = _own_forms(fit).sum(0)[np.ix_(order, order)] * size * size[:, None]
    precisions, axes = np.linalg.eigh(
        eliminate(np.pad(information + _VAGUE * np.eye(len(size)), (0, 1)), len(latents.levels))[1][:-1, :-1]
    )
    weak = axes[:, precisions < 1]
    if not weak.size:
        return
    # In the traits' units, and against the weight that most of the others move with.
    signed, loading = study.signed[study.present], loading[: q - 1, np.flatnonzero(study.present)]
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
    crowd, d = fit.crowd, len(fit.crowd.traits.loading)
    forms, slopes = _own_forms(fit), crowd.vanishing(fit.standing.measured)
    solved = np.linalg.solve(forms[:, :d, :d] + _VAGUE * np.eye(d), slopes.mT)
    # In units of the member's fitted weight.
    own, sd = 1 - (forms[:, :d, -1:] * solved).sum(1), np.sqrt((slopes.mT * solved).sum(1)) + TINY
    expected = np.exp((slopes @ (fit.prior.mean - fit.latents.traits)[..., None])[..., 0])
    with np.errstate(over="ignore", invalid="ignore"):
        zero = (own < _NEAR_ZERO * sd) & (((expected - own) / sd) ** 2 - (own / sd) ** 2 > 2 * _BETTER_AT_ZERO)
    for name, marked in zip(crowd.study.problem.weights, zero.T, strict=True):
        if marked.any():
            yield Finding(
                "identifiability",
                (name,),
                f"The data of {named_members(design.members, marked)} put {name!r} at zero. A member's weight is "
                "positive in this model, so the value reported there is drawn up by the others, and only its upper "
                "bound comes from the data. It widens that weight's spread too.",
                "Fit those members alone to see the zero. If they are a kind of their own, mark them in a column "
                "of effects.",
            )


def member_misfit(crowd: Crowd, standing: Standing) -> list[Finding]:
    """The tests of the residuals around each member's own fit, or of the innovations."""
    study = crowd.study
    if isinstance(crowd.expert, Reactions):
        return list(innovation_misfit(crowd.expert.model, crowd.expert.judged(crowd.at(standing)).standardized))
    signals, model = standing.measured.signals, copy(study.noise)
    assert signals is not None and standing.noise is not None
    # The tests take one noise level, so each member's residuals are brought to that.
    shift = scaled_errors(crowd, standing) - model.each.errors(signals)
    model.each = replace(model.each, values=model.each.values + shift[..., 0])
    return with_shifts(list(misfit(study, ResidualTests(model, signals, standing.noise))), study)
