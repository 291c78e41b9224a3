"""Joint draws of all that a result is unsure of."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np

from .._control.problem import Problem, signal_names
from .._data.recordings import Data, stack
from .._demonstrator.feedback import Sources, entry_names, lookaheads
from .._demonstrator.levels import recording_cov, source_count, variance_count
from .._errors import InputError, quoted
from .._model.noise import NoiseModel
from .._model.options import Noise
from .._model.parameters import constrain_rows
from .._model.study import Study
from .._model.weights import normalized
from .._types import Array, Float, Int
from .details import Details
from .draws import Draws, Sampled, hierarchy_of, settings_of
from .estimate import Estimate, details_of
from .expert import Candidate, shifted_variances
from .hierarchy import Hierarchy

_LEAST_NOISE = 0.01  # of its estimate, for a channel's variance: with none, a recording could have no density
_MOST_NAMED = 5  # channels in a message


class Drawn(NamedTuple):
    theta: Float[np.ndarray, "draws q"]  # with absolute values that sum to one
    parameters: dict[str, np.ndarray]
    cov: Float[np.ndarray, "draws W W"]
    correlation: Float[np.ndarray, " draws"]
    deviations: Float[np.ndarray, "draws sources"]  # zero for the expert who follows one plan
    lookahead: Int[np.ndarray, " draws"]


def joint_draws(result: Estimate | Draws, problem: Problem, count: int, seed: int, member: object = None) -> Drawn:
    """`member` is a population's: a label, or values of its table's columns or None for a new one."""
    rng = np.random.default_rng(seed)
    if hierarchy_of(result) is not None:
        return _of_member(problem, *population_draws(result, problem, count, rng), member, rng)
    if member is not None:
        raise InputError("member needs a result of sample or fit_map for a Population. This one has no members.")
    if isinstance(result, Draws):
        total = len(result["theta"])
        return draws_at(result, problem, rng.choice(total, count, replace=count > total))
    details = details_of(result)
    if details.expert is None:
        theta, values, _ = _around(problem, details, details, count, rng)
        cov, correlation = (
            np.broadcast_to(result.noise_cov, (count, *result.noise_cov.shape)),
            details.noise_correlation,
        )
        none = np.zeros((count, source_count(problem)))
        return Drawn(theta, values, cov, np.full(count, correlation), none, np.zeros(count, int))
    candidates = details.expert.candidates
    chosen = rng.choice(len(candidates), count, p=[candidate.probability for candidate in candidates])
    each = [_under(problem, details, candidate, count, rng) for candidate in candidates]
    return jax.tree.map(lambda *options: np.array(options)[chosen, np.arange(count)], *each)


def population_draws(
    result: Estimate | Draws, problem: Problem, count: int, rng: np.random.Generator
) -> tuple[Hierarchy, Drawn]:
    """Some of a population's draws, and the same for its typical member with the mean noise level."""
    hierarchy = hierarchy_of(result)
    assert hierarchy is not None
    total = len(hierarchy.latents.traits)
    chosen = rng.choice(total, count, replace=count > total)
    hierarchy = hierarchy.at(chosen)
    if isinstance(result, Draws):
        return hierarchy, draws_at(result, problem, chosen)
    traits, level_map, latents = hierarchy.traits, hierarchy.level_map, hierarchy.latents
    cov, deviations = (
        np.broadcast_to(result.noise_cov, (count, *result.noise_cov.shape)),
        np.zeros((count, source_count(problem))),
    )
    if level_map.base.size:
        levels = np.asarray(level_map.levels(latents.levels))
        cov, deviations = np.asarray(recording_cov(problem, levels)), np.sqrt(levels[:, : source_count(problem)])
    correlation, lookahead = (
        np.full(count, details_of(result).noise_correlation),
        np.asarray(level_map.lookaheads)[latents.candidate],
    )
    return hierarchy, Drawn(
        *_at_values(problem, hierarchy, traits.typical_values(latents)), cov, correlation, deviations, lookahead
    )


def _at_values(problem: Problem, hierarchy: Hierarchy, values: Array) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    named = constrain_rows(problem, hierarchy.traits.free(values)) if problem.parameters else {}
    return np.asarray(normalized(hierarchy.traits.theta(values))), {
        name: np.asarray(rows) for name, rows in named.items()
    }


def _of_member(
    problem: Problem, hierarchy: Hierarchy, typical: Drawn, member: object, rng: np.random.Generator
) -> Drawn:
    design, new = hierarchy.design, member is None or isinstance(member, Mapping)
    places = design.place_at(member if isinstance(member, Mapping) else {})
    mean, cov = hierarchy.member_priors(places, np.array([-1 if new else design.position(member)]))
    traits = mean + new * (np.linalg.cholesky(cov) @ rng.standard_normal((*mean.shape, 1)))[..., 0]
    values = hierarchy.traits.values(traits, hierarchy.latents.free)[:, 0]
    (theta, parameters), factor = _at_values(problem, hierarchy, values), np.exp(values[:, -1:])
    noise, deviations = typical.cov * factor[..., None] ** 2, typical.deviations * factor
    return Drawn(theta, parameters, noise, typical.correlation, deviations, typical.lookahead)


def draws_at(result: Sampled, problem: Problem, chosen: Int[np.ndarray, " draws"]) -> Drawn:
    """Some of a posterior's own draws."""
    expert, count = result.settings.demonstrator, len(chosen)
    correlation = result["noise_correlation"][chosen] if result.settings.noise.autocorrelated else np.zeros(count)
    sources = [
        result[source][chosen] if expert and source in result else np.zeros((count, len(names)))
        for source, names in zip(Sources._fields, entry_names(problem), strict=True)
    ]
    steps = lookaheads(expert) if expert else [0]
    lookahead = (
        result["lookahead"][chosen].astype(int) if expert and "lookahead" in result else np.full(count, steps[0])
    )
    values = {name: result[name][chosen] for name in problem.parameters}
    cov = result["noise_cov"][chosen] if "noise_cov" in result else np.zeros((count, 0, 0))
    return Drawn(result.directions(problem)[chosen], values, cov, correlation, np.hstack(sources), lookahead)


def _around(
    problem: Problem, details: Details, centre: Details | Candidate, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray], Float[np.ndarray, "draws factors"]]:
    """The weights and the parameters, and the standard draws behind them."""
    q, dof = len(problem.weights), details.dof
    stretch = np.sqrt(dof / rng.chisquare(dof, (count, 1))) if np.isfinite(dof) else 1.0
    standard = stretch * rng.standard_normal((count, centre.root.shape[1]))
    drawn = np.concatenate([centre.direction, centre.free]) + standard @ centre.root.T
    theta = np.where(details.signed, drawn[:, :q], np.maximum(drawn[:, :q], 0.0))
    theta = np.where(theta.any(1, keepdims=True), theta, centre.direction)
    values = constrain_rows(problem, drawn[:, q:]) if problem.parameters else {}
    return np.asarray(normalized(theta)), {name: np.asarray(rows) for name, rows in values.items()}, standard


def _under(problem: Problem, details: Details, candidate: Candidate, count: int, rng: np.random.Generator) -> Drawn:
    theta, values, standard = _around(problem, details, candidate, count, rng)
    sources, variances = source_count(problem), variance_count(problem, len(candidate.levels))
    shifts, errors = standard @ candidate.level_root.T, np.linalg.norm(candidate.level_root, axis=1)
    levels = candidate.levels + shifts
    levels[:, :variances] = shifted_variances(candidate.levels[:variances], errors[:variances], shifts[:, :variances])
    levels[:, sources:variances] = levels[:, sources:variances].clip(_LEAST_NOISE * candidate.levels[sources:variances])
    cov = np.asarray(recording_cov(problem, levels))
    return Drawn(theta, values, cov, np.zeros(count), np.sqrt(levels[:, :sources]), np.full(count, candidate.lookahead))


def noise_labels(result: Estimate | Draws, problem: Problem, likely: list[str] | None = None) -> list[str]:
    """The name of each row of the result's noise covariance.

    Raises:
        InputError: an estimate from the first release, which didn't keep them, leaves them in doubt.
    """
    if isinstance(result, Draws):
        return list(map(str, result.table["channel"].values))
    if channels := details_of(result).channels:
        return list(channels)
    kinds = [names for names in (problem.inputs, problem.states, problem.outputs) if names]
    options = [likely] if likely else [list(sum(some, ())) for size in (1, 2, 3) for some in combinations(kinds, size)]
    fitting = [labels for labels in options if len(labels) == len(result.noise_cov)]
    if len(fitting) != 1:
        raise InputError(
            "This estimate was saved without the names of the channels that its noise is for. Fit it again."
        )
    return fitting[0]


def noise_shape(result: Estimate | Draws, problem: Problem, data: Data | None = None) -> Noise:
    """The result's kind of noise, for any of its channels, and with the covariance left open."""
    noise = settings_of(result).noise
    if isinstance(noise.cov, str):
        return noise
    unlabelled = isinstance(result, Estimate) and not details_of(result).channels
    likely = NoiseModel(noise, stack(problem, data)).labels if unlabelled and data is not None else None
    whole = not set(noise_labels(result, problem, likely)) <= set(signal_names(problem))
    return replace(noise, cov="trajectory" if whole else "step")


def noise_rows(result: Estimate | Draws, study: Study) -> list[int]:
    """The rows of the result's noise covariance that are the study's.

    Raises:
        InputError: the study records something that the result didn't.
    """
    ours = study.noise.labels
    theirs = {label: row for row, label in enumerate(noise_labels(result, study.problem, ours))}
    if missing := [label for label in ours if label not in theirs]:
        raise InputError(
            f"These data record {quoted(missing[:_MOST_NAMED])}, but the result was fitted without that, and so knows "
            "nothing of its noise. Set it to NaN."
        )
    return [theirs[label] for label in ours]
