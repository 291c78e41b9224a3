"""The NumPyro model for an expert who reacts, with all that a chain needs to start."""

import jax
import numpy as np
from scipy import special

from .._data.arrays import inverse_roots
from .._errors import InputError
from .._model.reacting_network import ReactingData, reacting_network
from .._model.reporting import Scale, Settings
from .._mpec.population_start import level_errors, level_map_of
from .._mpec.scored import ScoredFit
from .._mpec.scored_uncertainty import spread_of
from .._mpec.tangent import ROUNDING
from .adaptation import initial_tuning
from .build_guide import acting_part, prior_precision
from .reacting_sweep import Density, Gaussians, Position, ReactingScheme, ReactingState
from .state import signs_of

_TEMPERING = 2.0  # of the candidates' chances, which Laplace's method gives only roughly
_LEAST_CHANCE = 1e-6


class PreparedReacting:
    """Calling it runs the NumPyro model.

    Attributes:
        fits: the MAP fit under each candidate lookahead, with the best first.
        spread: the best one's.
    """

    def __init__(self, fits: list[ScoredFit], settings: Settings) -> None:
        self.fits, self.settings, best = fits, settings, fits[0]
        self.study, self.problem, self.spread = best.study, best.study.problem, spread_of(best)
        model = best.model
        least = np.min([model.floors(fit.levels) for fit in fits] + [fit.levels for fit in fits], axis=0)
        model = model.sharing_if(all(fit.judged.clear.all() for fit in fits))
        self.data = ReactingData(
            evidence=self.study.evidence._replace(observations=self.study.noise.each),
            calibration=best.goal.calibration,
            observer=model.observer,
            trials=model.trials,
            level_map=level_map_of(fits, least)[0],
            failures=best.judged.failures,
            scale=Scale.of(self.problem.weights, settings.fix),
            shown=model.sources,
        )
        guide = jax.tree.map(
            lambda *parts: np.array(parts), *(_gaussian(fit, self.data, level_errors(best)) for fit in fits)
        )
        evidence = guide.log_volume - [fit.value for fit in fits]
        chance = special.softmax(evidence / _TEMPERING) + _LEAST_CHANCE
        self.guide: Gaussians = guide._replace(chance=chance / chance.sum())

    def __call__(self) -> None:
        reacting_network(self.problem, self.data)

    def scheme(self, resolve: bool) -> ReactingScheme:
        if not resolve:
            raise InputError(
                "The paper's moves belong to the expert who follows one plan. With Feedback, use resolve=True."
            )
        return ReactingScheme(self.study.start_count > 0)

    def initial_state(self, warmup: int) -> ReactingState:
        """A chain at the mode. Its first sweep finds the density there."""
        size, starts = self.guide.centre.shape[1], self.guide.start_centre[0]
        position = Position(np.zeros((), int), np.zeros(size), np.zeros_like(starts))
        density = Density(np.zeros(()), np.zeros(len(starts)), np.zeros(len(self.data.trials.values)))
        return ReactingState(position, density, initial_tuning(size, len(starts)), np.zeros((), int), np.array(warmup))


def _gaussian(fit: ScoredFit, data: ReactingData, errors: np.ndarray) -> Gaussians:
    """One candidate's, without its chance."""
    quadratic, shares, level_map = fit.quadratic, np.asarray(fit.unknowns.shares), data.level_map
    size, first = len(quadratic.prior_gradient), len(shares) + len(fit.free)
    units, above = level_map.units.sum(1), (fit.levels - level_map.base)[fit.model.open]
    centre = np.concatenate([shares, fit.free, np.where(level_map.squared, np.sqrt(np.abs(above) / units), above)])
    # The slope of a square vanishes at zero, so it is taken where a variance near zero usually lies.
    slopes = np.where(level_map.squared, 2 * np.sqrt((np.abs(above) + errors / 3) * units), units)
    stretch = np.diag(np.append(np.ones(first), slopes))
    signs = np.asarray(signs_of(fit.study.beliefs, shares))
    tangent = acting_part(shares, signs, size)

    information, basis = np.asarray(quadratic.information), stretch @ tangent
    _, inverse = inverse_roots(information[:, size:, size:] + np.eye(fit.study.start_count))
    coupling = inverse @ information[:, size:, :size] @ basis
    seen = (basis.T @ information[:, :size, :size] @ basis - coupling.mT @ coupling).sum(0)
    slope = (quadratic.descent[:, :size].sum(0) + quadratic.prior_gradient) @ tangent
    pressed = np.pad(shares == 0, (0, size - len(shares)))
    precision = prior_precision(fit, tangent, signs, pressed * slope, level_map.prior_sd / level_map.squared.clip(1e-9))
    precision += np.diag(np.pad(2 * level_map.squared * units * np.maximum(-slope[first:], 0.0), (first, 0)))
    eigenvalues, axes = np.linalg.eigh(
        seen / (scale := np.sqrt(precision.diagonal() + np.abs(seen.diagonal()))) / scale[:, None]
    )
    seen = (axes * np.maximum(eigenvalues, 10 * ROUNDING)) @ axes.T * scale * scale[:, None]
    root = inverse_roots(seen + precision)[1].T
    volume = np.log(root.diagonal()).sum() + np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum()
    start = fit.study.evidence.start_offset(fit.goal.calibration, fit.unknowns.x0)
    return Gaussians(signs, centre, root, start, -inverse.mT @ coupling, inverse.mT, volume, np.zeros(()))
