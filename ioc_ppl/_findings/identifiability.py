"""Weights and parameters that the data leave open."""

from collections.abc import Iterator

import numpy as np

from .._data.arrays import TINY
from .._errors import quoted
from .._model.parameters import free_names
from .._report import Finding
from .._results.intervals import quantile
from .._search.local_fit import LocalFit
from .._search.support import Uncertainty
from .._search.ties import STEADY_PARAMETER, steady_weights
from .._search.uncertainty import spare_values

# A weight may be zero if its 95% interval holds zero; it isn't if it lies this many standard errors away.
_SIGN_LEVEL, _SURE = 0.95, 3.0


def identifiability(fit: LocalFit, uncertainty: Uncertainty, fix: dict[str, float] | None) -> list[Finding]:
    """The findings of this kind. A fixed weight that is already among the undetermined isn't named again."""
    findings = list(_collapsed(fit)) or list(_undetermined(fit, uncertainty)) or list(_vanishing(fit, uncertainty))
    named = {name for finding in findings for name in finding.weights}
    return findings + [f for f in _unsafe_fix(fit, uncertainty, fix) if not named.issuperset(f.weights)]


def _sureness(fit: LocalFit, uncertainty: Uncertainty) -> np.ndarray:
    """Each weight, in its standard errors."""
    shares = fit.unknowns.shares
    return np.asarray(shares) / (np.linalg.norm(uncertainty.root[: len(shares)], axis=1) + TINY)


def _loose_weights(fit: LocalFit, weak: np.ndarray) -> np.ndarray:
    """Which of `study.weights` move against the determined ones. One weight alone determines nothing."""
    steady = steady_weights(fit, weak)[fit.study.present]
    return ~steady if steady.sum() > 1 or len(steady) == 1 else np.ones_like(steady)


def _collapsed(fit: LocalFit) -> Iterator[Finding]:
    """Given weights that lack an essential set. No search ends there."""
    calibration = fit.calibration
    weights = np.array(fit.study.problem.weights, dtype=object)
    if names := tuple(weights[calibration.essential[calibration.essential_shares(fit.unknowns.shares) == 0].any(0)]):
        yield Finding(
            "identifiability",
            fit.study.weights,
            f"With {quoted(names)} at zero the cost has no single optimum, so these values of "
            f"{quoted(fit.study.weights)} don't explain the trajectories.",
            "Fit again with fit_tls, which keeps away from such a cost.",
        )


def _vanishing(fit: LocalFit, uncertainty: Uncertainty) -> Iterator[Finding]:
    """An essential set that the data press against its floor."""
    weights = np.array(fit.study.problem.weights, dtype=object)
    vanishing = fit.on_floor & (np.abs(_sureness(fit, uncertainty)) < _SURE)
    if names := tuple(weights[vanishing]):
        yield Finding(
            "identifiability",
            names,
            f"The data can't tell {quoted(names)} from zero, where the cost would have no single optimum. "
            "The value reported is just large enough to keep one, and only its upper bound is known.",
            "Record tasks in which the inputs are costly to use, or give a prior that excludes zero, such as a "
            "LogNormal, to sample or fit_map.",
        )


def _cause(fit: LocalFit, names: tuple[str, ...]) -> str:
    study = fit.study
    size = fit.study.shared_count
    inputs = study.input_count
    if round(fit.active_share * inputs) > inputs - 2 * size > 0:
        return "The inputs are at their limits nearly throughout, so record a task in which they aren't."
    if min(inputs, int(np.count_nonzero(study.recordings.repeats))) <= 2 * size:
        cure = "give x0 if you know it, or " * bool(study.start_count)
        return f"There are too few values for so many unknowns, so {cure}record more steps or other starts or goals."
    alone = fit.calibration.essential.sum(1) == 1
    if needed := [name for name in names if name in np.array(study.problem.weights, dtype=object)[alone]]:
        return (
            f"Keep {quoted(needed)} in the cost, which needs that for a single optimum. Add tasks (other starts or "
            "goals) in which it matters, give it a prior, or let it share a weight with another feature."
        )
    return (
        "Add tasks (other starts or goals) that tell them apart, or give them priors. Drop a feature that repeats "
        "another or that no input moves, and give a known constant as context. A terminal weight that has no upper "
        "bound is better written as one of the terminal_equalities."
    )


def _undetermined(fit: LocalFit, uncertainty: Uncertainty) -> Iterator[Finding]:
    """Directions in which the data say less than the prior."""
    study = fit.study
    shares = fit.unknowns.shares
    problem = study.problem
    weak = uncertainty.weak
    everything = study.weights + tuple(problem.parameters)
    if spare_values(fit) <= 0:
        yield Finding(
            "identifiability",
            everything,
            f"There are no more recorded values than unknowns, so {quoted(everything)} can't be checked.",
            "Record more, or give the noise as Noise(cov=matrix).",
        )
    if not weak.size:
        return
    loose = np.array(study.weights, dtype=object)[_loose_weights(fit, weak)]
    open_parameters = np.linalg.norm(weak[len(shares) :], axis=1) > STEADY_PARAMETER * study.parameter_prior.spread
    names = tuple(dict.fromkeys([*loose, *np.array(free_names(problem), dtype=object)[open_parameters]])) or everything
    message = f"The data don't determine {quoted(names)}: very different values fit about equally well."
    yield Finding("identifiability", names, message, _cause(fit, names))


def _unsafe_fix(fit: LocalFit, uncertainty: Uncertainty, fix: dict[str, float] | None) -> Iterator[Finding]:
    """A fixed weight that may be zero, or have the other sign."""
    weights = fit.study.problem.weights
    shares = fit.unknowns.shares
    sureness = _sureness(fit, uncertainty)
    for name, value in (fix or {}).items():
        if np.sign(value) * sureness[weights.index(name)] < min(quantile(_SIGN_LEVEL, uncertainty.dof), _SURE):
            # A weight that may be negative can set the scale only with its own sign.
            best = int(np.argmax(np.abs(sureness)))
            advice = f"Use fix={{{weights[best]!r}: {np.sign(shares[best]):.0f}}}, which the data do determine."
            if weights[best] == name or abs(sureness[best]) < _SURE:
                advice = "No weight is sure enough to set the scale, so record more trials or other tasks."
            yield Finding(
                "identifiability",
                (name,),
                f"fix holds {name!r} at {value:g}, but that weight may be zero"
                f"{' or of the other sign' if name in fit.study.problem.signed else ''}, "
                "so the other weights' ratios to it are unbounded.",
                advice,
            )
