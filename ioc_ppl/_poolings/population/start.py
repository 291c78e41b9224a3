"""A population's fits from no knowledge of the weights. They begin at a pooled fit, which sets the model's scales."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ioc_ppl._data.population import NOISE, Population, members_of
from ioc_ppl._experts.mode import PooledMode
from ioc_ppl._model.settings import Scale
from ioc_ppl._model.weights import Calibration, normalized
from ioc_ppl._search.local_fit import LocalFit
from ioc_ppl._search.starts import typical_shares
from ioc_ppl._types import Array, Float

from .design import Design, Places
from .members import MemberLikelihoods
from .search import PopulationFit, population_mode
from .traits import Latents, Traits, traits_of

_ZERO = 1e-8  # A pooled share below this ...
_FROM_ZERO = 1e-2  # ... starts here instead, since a member's weights are positive.
_RULED_OUT = 12.0  # A variant this far below the best in log density would never be drawn.


class MemberGuess(NamedTuple):
    """An earlier result for the same members, in the user's own terms."""

    theta: Float[np.ndarray, "M q"]
    free: Float[np.ndarray, "M f"]


def calibration_at(pooled: LocalFit) -> Calibration:
    """With the prior of the starts centred on the fitted ones."""
    return pooled.goal.calibration._replace(start_centre=pooled.unknowns.x0)


def _lifted(pooled: LocalFit) -> Float[np.ndarray, " q"]:
    shares = pooled.unknowns.shares
    return np.asarray(
        normalized(np.where(pooled.study.present & ~pooled.study.signed & (shares < _ZERO), _FROM_ZERO, shares))
    )


def _first_latents(pooled: LocalFit, traits: Traits, places: Places, guess: MemberGuess | None) -> Latents:
    """The members are all alike, unless there is a guess. The typical one is where any priors allow."""
    study, calibration, shares = pooled.study, pooled.goal.calibration, _lifted(pooled)
    free = np.asarray(pooled.free)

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
    pilots: Sequence[PooledMode], design: Design, fix: dict[str, float] | None, guess: MemberGuess | None
) -> list[PopulationFit]:
    """A fit for each of the pilots' variants that the data don't rule out, with the best first."""
    best, study = pilots[0], pilots[0].study
    expert = best.likelihood(scaled=NOISE in design.varying)
    level_map, levels = best.level_map(pilots)
    noise = best.pure_noise
    scale, calibration = Scale.of(study.problem.weights, fix), calibration_at(best.fit)
    traits = traits_of(
        study, design, scale, calibration.weight_scale, _lifted(best.fit), expert.noise_prior(noise) is not None
    )
    places = design.places_of(cast(Population, study.origin))
    member = members_of(study.origin, study.recordings.labels)
    likelihoods = MemberLikelihoods(expert, calibration, traits, level_map, member, len(places.rows))

    def start(index: int, guess: MemberGuess | None) -> PopulationFit:
        pilot = pilots[index].fit
        latents = _first_latents(pilot, traits, places, guess)._replace(levels=levels, candidate=index)
        starts = study.evidence.start_offset(calibration, pilot.unknowns.x0)
        first = likelihoods.measure(latents, starts, noise, best.situation.warm)
        usable = guess is None or first.measured.solved.all()
        return PopulationFit(likelihoods, places, first) if usable else start(index, None)

    fits = [population_mode(start(index, guess)) for index in range(len(pilots))]
    solved = sorted((fit for fit in fits if np.isfinite(fit.value)), key=lambda fit: -fit.evidence)
    return [fit for fit in solved if fit.evidence > solved[0].evidence - _RULED_OUT] or fits[:1]
