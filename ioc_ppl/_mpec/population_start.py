"""A population's fits from no knowledge of the weights. They begin at a pooled fit, which sets the model's scales."""

from typing import NamedTuple

import numpy as np

from .._data.design import Design, Places
from .._data.population import NOISE
from .._demonstrator.whitening import NoiseState
from .._model.reacting import PAIR_SPREAD
from .._model.reporting import Scale
from .._model.traits import Latents, LevelMap, Traits, traits_of
from .._model.weights import Calibration, normalized
from .._types import Array, Float
from .fit import Fit
from .members import Crowd
from .mode import typical_shares
from .population import PopulationFit, search
from .scored import ScoredFit
from .scored_uncertainty import spread_of
from .task_likelihoods import AnyExpert, Planning, Reactions
from .uncertainty import AnyFit

_ZERO, _FROM_ZERO = 1e-8, 1e-2  # A pooled share below the first starts at the second.
_LEVEL_SD = 10.0  # of the prior on a source's sd, as a multiple of the pooled one
_RULED_OUT = 12.0  # A lookahead this far below the best in log density would never be drawn.


class MemberGuess(NamedTuple):
    """An earlier result for the same members, in the user's own terms."""

    theta: Float[np.ndarray, "M q"]
    free: Float[np.ndarray, "M f"]


def expert_of(pooled: AnyFit, varying: list[str]) -> AnyExpert:
    if isinstance(pooled, Fit):
        return Planning(pooled.study)
    model = pooled.model
    scaled = np.flatnonzero((NOISE in varying) & model.variances & (model.known > 0))
    return Reactions(model, np.asarray(pooled.judged.failures), np.union1d(model.differentiated, scaled))


def calibration_at(pooled: AnyFit) -> Calibration:
    return pooled.goal.calibration._replace(start_centre=pooled.unknowns.x0)


def level_errors(fit: ScoredFit) -> Float[np.ndarray, " open"]:
    """Each open level's standard error, but no more than its estimate or what it disturbs."""
    errors = np.linalg.norm(spread_of(fit).modelled[fit.study.shared_count :], axis=1)
    return np.minimum(errors, np.maximum(fit.levels, fit.model.sizes)[fit.model.open])


def level_map_of(fits: list[ScoredFit], floors: np.ndarray) -> tuple[LevelMap, Float[np.ndarray, " open"]]:
    """The map, and the pooled levels in it."""
    best, model = fits[0], fits[0].model
    squared, pooled = model.variances[model.open], best.levels[model.open]
    floors = np.where(model.variances & model.open, floors, 0.0)
    sizes = np.where(squared, pooled + level_errors(best), 1.0)
    level_map = LevelMap(
        base=model.known + floors,
        units=sizes[:, None] * np.eye(len(model.open))[model.open],
        squared=squared,
        prior_sd=np.where(squared, _LEVEL_SD, PAIR_SPREAD),
        lookaheads=np.array([fit.model.lookahead for fit in fits]),
    )
    return level_map, np.where(squared, 1.0, pooled)


def _lifted(pooled: AnyFit) -> Float[np.ndarray, " q"]:
    shares = pooled.unknowns.shares
    return np.asarray(
        normalized(np.where(pooled.study.present & ~pooled.study.signed & (shares < _ZERO), _FROM_ZERO, shares))
    )


def _first_latents(pooled: AnyFit, traits: Traits, places: Places, guess: MemberGuess | None) -> Latents:
    """The members are all alike, unless there is a guess. The typical one is where any priors allow."""
    study, calibration, shares = pooled.study, pooled.goal.calibration, _lifted(pooled)
    free = np.asarray(pooled.unknowns.free[: len(study.parameter_prior.centre)])

    def near(theta: Array, frees: Array) -> np.ndarray:
        return traits.nearest(np.atleast_2d(theta), np.pad(np.atleast_2d(frees - free), ((0, 0), (0, 1))))

    members = near(*guess) if guess else np.repeat(near(calibration.theta(shares), free), len(places.rows), axis=0)
    typical = typical_shares(study.beliefs, calibration, shares) if study.beliefs.named else shares
    coefficients, scales = np.zeros_like(traits.coefficient_sd), traits.coefficient_sd[0]
    coefficients[0] = near(calibration.theta(typical), free)[0] / np.where(scales > 0, scales, 1.0)
    spreads = np.zeros((1 + places.groups.shape[1], len(traits.spread_axes)))
    offsets = np.zeros((len(traits.grouping), len(traits.loading)))
    return Latents(coefficients, offsets, members, spreads, free, np.zeros(0), 0)


def fit_population(
    pooled: Fit | list[ScoredFit], design: Design, fix: dict[str, float] | None, guess: MemberGuess | None = None
) -> list[PopulationFit]:
    """A fit for each lookahead that the data don't rule out, with the best first. The paper's expert has one."""
    pilots: list[AnyFit] = [pooled] if isinstance(pooled, Fit) else list(pooled)
    best, study = pilots[0], pilots[0].study
    assert study.population is not None
    noise: NoiseState | None = None
    near, level_map, levels = None, LevelMap.none(), np.zeros(0)
    if not isinstance(pooled, Fit):
        # The pooled fit takes the members' differences for noise, so its floors may be too high.
        level_map, levels = level_map_of(pooled, pooled[0].model.floors(0 * pooled[0].levels))
    if isinstance(best, Fit):
        near = best.response.behaviour.start
        noise = study.noise.pure_error(best.signals, best.point.noise, study.fitted_count)
    scale, weight_scale = Scale.of(study.problem.weights, fix), best.goal.calibration.weight_scale
    traits = traits_of(
        study, design, scale, weight_scale, _lifted(best), noise is not None and study.noise.known is None
    )
    places = design.places_of(study.population)
    crowd = Crowd(
        expert_of(best, design.varying), calibration_at(best), traits, level_map, study.members, len(places.rows)
    )

    def start(index: int, guess: MemberGuess | None) -> PopulationFit:
        latents = _first_latents(pilots[index], traits, places, guess)._replace(levels=levels, candidate=index)
        starts = study.evidence.start_offset(crowd.calibration, pilots[index].unknowns.x0)
        first = crowd.stand(latents, starts, noise, near)
        return (
            PopulationFit(crowd, places, first) if guess is None or first.measured.solved.all() else start(index, None)
        )

    fits = [search(start(index, guess)) for index in range(len(pilots))]
    solved = sorted((fit for fit in fits if np.isfinite(fit.value)), key=lambda fit: -fit.evidence)
    return [fit for fit in solved if fit.evidence > solved[0].evidence - _RULED_OUT] or fits[:1]
