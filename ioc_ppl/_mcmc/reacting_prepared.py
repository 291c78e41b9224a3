"""The NumPyro model for an expert who reacts, with all that a chain needs to start."""

import jax
import numpy as np
from scipy import special

from .._data.arrays import inverse_roots
from .._demonstrator.levels import softened_log
from .._errors import InputError
from .._model.reacting_network import ReactingData, reacting_network
from .._model.reporting import Scale, Settings
from .._mpec.scored import ScoredFit
from .._mpec.scored_uncertainty import spread_of
from .._mpec.tangent import ROUNDING
from .adaptation import initial_tuning
from .build_guide import acting_part, prior_precision
from .reacting_sweep import Density, Gaussians, Position, ReactingScheme, ReactingState
from .state import signs_of

_LARGEST = 1e4  # of a variance, as a multiple of what it disturbs or of its estimate
_LOG_REACH = 2.0  # It bounds the proposals of a variance's log where the data say nothing.
_AT_BOUND = 1e-6  # in that log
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
        model, varies = best.model, best.model.variances[best.model.open]
        index = np.flatnonzero(model.open & model.variances)
        resolution = np.linalg.norm(self.spread.modelled[len(self.spread.modelled) - len(varies) :], axis=1)[varies]
        resolution = np.minimum(resolution, np.maximum(best.levels, model.sizes)[index])
        least = np.min([model.floors(fit.levels) for fit in fits] + [fit.levels for fit in fits], axis=0)[index]
        largest = _LARGEST * np.max([model.sizes, *(fit.levels for fit in fits)], axis=0)[index]
        model = model.sharing_if(all(fit.judged.clear.all() for fit in fits))
        self.data = ReactingData(
            evidence=self.study.evidence._replace(observations=self.study.noise.each),
            calibration=best.goal.calibration,
            observer=model.observer,
            trials=model.trials,
            lookaheads=np.array([fit.model.lookahead for fit in fits]),
            known=model.known,
            estimated=np.flatnonzero(model.open),
            resolution=resolution,
            ends=softened_log(np.array([least, largest]), resolution),
            failures=best.judged.failures,
            scale=Scale.of(self.problem.weights, settings.fix),
            shown=model.sources,
        )
        guide = jax.tree.map(lambda *parts: np.array(parts), *(_gaussian(fit, self.data) for fit in fits))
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


def _gaussian(fit: ScoredFit, data: ReactingData) -> Gaussians:
    """One candidate's, without its chance."""
    quadratic, shares, count = fit.quadratic, np.asarray(fit.unknowns.shares), len(data.resolution)
    size, first = len(quadratic.prior_gradient), len(shares) + len(fit.free)
    centre, stretch = np.concatenate([shares, fit.unknowns.free]), np.eye(size)
    logs = np.arange(first, first + count)
    centre[logs] = np.clip(softened_log(centre[logs], data.resolution), data.ends[0] + _AT_BOUND, data.ends[1])
    stretch[logs, logs] = np.exp(centre[logs])
    signs = np.asarray(signs_of(fit.study.beliefs, shares))
    tangent = acting_part(shares, signs, size)

    information, basis = np.asarray(quadratic.information), stretch @ tangent
    _, inverse = inverse_roots(information[:, size:, size:] + np.eye(fit.study.start_count))
    coupling = inverse @ information[:, size:, :size] @ basis
    seen = (basis.T @ information[:, :size, :size] @ basis - coupling.mT @ coupling).sum(0)
    pressed = np.zeros(size, bool)
    pressed[: len(shares)], pressed[logs] = shares == 0, centre[logs] <= data.ends[0] + 2 * _AT_BOUND
    slope = (quadratic.descent[:, :size].sum(0) + quadratic.prior_gradient) @ basis
    reach = np.concatenate([np.full(count, _LOG_REACH), np.full(size - first - count, np.inf)])
    precision = prior_precision(fit, tangent, signs, pressed * slope, reach)
    eigenvalues, axes = np.linalg.eigh(
        seen / (scale := np.sqrt(precision.diagonal() + np.abs(seen.diagonal()))) / scale[:, None]
    )
    seen = (axes * np.maximum(eigenvalues, 10 * ROUNDING)) @ axes.T * scale * scale[:, None]
    root = inverse_roots(seen + precision)[1].T
    volume = np.log(root.diagonal()).sum() + np.log(np.diagonal(inverse, axis1=1, axis2=2)).sum()
    start = fit.study.evidence.start_offset(fit.goal.calibration, fit.unknowns.x0)
    return Gaussians(signs, centre, root, start, -inverse.mT @ coupling, inverse.mT, volume, np.zeros(()))
