"""The noise "auto" around a fit, with the plans taken as linear in the unknowns. It draws no random numbers.

A trial's errors are AR(1), plus J·δ for its own weights δ ~ N(0, Λ).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY
from ioc_ppl._model.noise import NoiseModel
from ioc_ppl._model.whitening import NoiseState, TrialSlopes, combined
from ioc_ppl._search.uncertainty import student_like
from ioc_ppl._types import Array, Bool, Float, Int

from .columns import TrialColumns
from .grid import Grid, NoisePosterior

_BY_CHANCE = 1.5  # times the largest variance that noise alone would give to the trials' own estimates


class Scatter(NamedTuple):
    """A central value of the noise, and the posterior that it came from."""

    noise: NoiseState
    grid: Grid | None = None  # None if no values were left to show the noise
    axes: Float[np.ndarray, "j k"] = np.zeros((0, 0))  # from the grid's coordinates to the slopes'

    def student(self) -> tuple[Float[np.ndarray, "j k"], float]:
        """The root and the degrees of freedom of a Student-t like the posterior of the weights, centred on the fit."""
        grid = self.grid
        if grid is None or not self.axes.size:
            return self.axes[:, :0], np.inf
        covariances = grid.variance[..., None, None] * np.linalg.inv(grid.information)
        covariances += grid.step[..., None] * grid.step[..., None, :]
        chances = special.softmax(grid.log_density).ravel()
        scale, dof = student_like(chances, np.concatenate(covariances), float(grid.values.min()))
        return self.axes @ np.linalg.cholesky(scale), dof


def scatter_of(
    model: NoiseModel,
    signals: Float[Array, "T R signals"],
    slopes: Float[Array, "T R signals j+starts"],
    basis: Float[np.ndarray, "q+f j"],
    members: Int[np.ndarray, " T"] | None = None,
    factors: Float[Array, " T"] | None = None,
) -> Scatter:
    """The noise of the recordings around these signals.

    Args:
        slopes: in the shared unknowns and then in each task's start, for about one prior sd of each.
        basis: the shared unknowns' directions in the weights and the free parameters.
        members: for each task, the set of those that share their weights. By default all do.
        factors: on each task's sds.
    """
    trials = TrialColumns(model, signals, slopes, basis.shape[1], members, factors)
    rule = model.rule._replace(pure=None)
    cov = trials.covariance(rule, 0.0, trials.errors)
    found = Scatter(model.independent(cov.diagonal())._replace(cov=cov), axes=np.zeros((basis.shape[1], 0)))
    # The channels are weighed by all of their scatter at first, and then by what the trials' own weights leave.
    posterior = NoisePosterior.of(trials, cov)
    if posterior is not None and len(cov) > 1:
        correlation, _, _, own = posterior.centre()
        left = trials.errors - combined(trials.slopes[..., : len(basis.T)], trials.folding.repeat(own))
        cov = trials.covariance(rule, correlation, left)
        posterior = NoisePosterior.of(trials, cov)
    if posterior is None:
        return found
    correlation, variance, between, _ = posterior.centre()
    variances = variance * cov.diagonal()
    cov = variance * cov + np.diag(np.maximum(rule.floor(variances) - variances, 0.0))
    noise = model.complete(NoiseState(cov, np.float64(correlation)))
    if noise.along is not None:
        axes, root = between
        unused = model.directions - len(root)
        axes = np.pad(axes, ((0, 0), (0, unused)))
        along = TrialSlopes(slopes[..., : len(axes)] @ axes, basis @ axes, np.float64(posterior.dof))
        noise = noise._replace(spread=np.pad(root, (0, unused)), along=along)
    return Scatter(noise, posterior.grid, posterior.axes)


def evident_axes(noise: NoiseState, trials: int) -> Bool[np.ndarray, " k"]:
    """The axes of a `Scatter`'s noise along which so many trials differ by more than chance."""
    sds = np.zeros(0) if noise.spread is None else np.linalg.norm(noise.spread, axis=0)
    return np.asarray(1 + sds**2 > _BY_CHANCE * (1 + np.sqrt(len(sds) / (trials - 1 + TINY))) ** 2)
