"""The posterior of the AR(1) coefficient and of Λ's size on a grid, with the weights and the starts integrated out.

Λ's shape then follows from scoring.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ioc_ppl._data.arrays import TINY, inverse_roots
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._types import Float

from .columns import Products, TrialColumns

_ANGLES = 12  # nodes of the AR(1) coefficient, which have equal shares of its prior
_SIZES = 10.0 ** np.arange(-1, 7)  # nodes of Λ, as multiples of the variance that AR(1) noise gives a trial's estimate
_GRID_VALUES = 2**21  # at once
_SHARPEST = 2.0  # in log density: a steeper fall from one node to the next is tempered, so that their mean is accurate
_SCORING_STEPS = 2
_MOST_LEVERAGE = 0.75  # Where one trial has more of the information, none can be seen to differ.
# The prior on Λ has the first many degrees of freedom, or more, so that with the trials' own there are the second many.
_PRIOR_DOF, _LEAST_DOF = 0.5, 2.5
_LEAST_SIZE = 0.01


class Grid(NamedTuple):
    """For each size of Λ and each AR(1) coefficient. The weights are the first member's."""

    log_density: Float[np.ndarray, "sizes nodes"]
    variance: Float[np.ndarray, "sizes nodes"]  # the factor on Σ_U
    information: Float[np.ndarray, "sizes nodes k k"]  # at a factor of one
    step: Float[np.ndarray, "sizes nodes k"]
    values: Float[np.ndarray, " nodes"]  # from which that factor is estimated


class NoisePosterior:
    """Its coordinates are the directions that the data inform, with a mean trial's information of one in each.

    Attributes:
        axes: those directions in the slopes' coordinates.
        varying: how many of them, from the first, trials may differ in.
        dof: of the prior on Λ.
    """

    def __init__(self, trials: TrialColumns, products: Callable[[np.ndarray], Products], first: Products) -> None:
        self._trials = trials
        self._products = products
        count = trials.count[:, None, None]
        each = first.slopes[0, :, :, : trials.shared]
        information, axes = np.linalg.eigh((count * each).sum(0))
        informed = information > 1 + ROUNDING * information.max(initial=0.0)
        informed[: max(len(informed) - trials.model.directions, 0)] = False
        axes = axes[:, informed] / np.sqrt(information[informed])
        each = axes.T @ each @ axes
        own = np.linalg.solve((trials.by_member(count * each) + axes.T @ axes)[trials.member], each)
        leverages, turn = np.linalg.eigh((count * each @ own).sum(0))
        self.axes = axes @ turn * np.sqrt(count.sum())
        self.varying = int((leverages < _MOST_LEVERAGE).sum())
        spare = (trials.member[-1] + 1) * (1 / (leverages[: self.varying].max(initial=0.0) + TINY) - 1)
        self.dof = max(_PRIOR_DOF, _LEAST_DOF - spare)
        sizes = _SIZES if self.varying else _SIZES[:1]
        parts = min(1 + len(sizes) * first.slopes[..., : len(axes)].size // _GRID_VALUES, len(sizes))
        grids = [self._on(self._turned(first), batch) for batch in np.array_split(sizes, parts)]
        joined = map(np.concatenate, zip(*(grid[:-1] for grid in grids), strict=True))
        self.grid = Grid._make([*joined, grids[0].values])

    @classmethod
    def of(cls, trials: TrialColumns, cov: Float[np.ndarray, "C C"]) -> "NoisePosterior | None":
        """None if no values are left to show the noise."""
        products = trials.products(cov)
        first = products(trials.most * np.sin(_angles()) ** 2)
        found = cls(trials, products, first) if first.values.min() > 1 else None
        return found if found and found.grid.values.min() >= 1 else None

    def _turned(self, found: Products) -> Products:
        rows = self.axes.T @ found.slopes
        shared = len(self.axes)
        return found._replace(slopes=np.concatenate([rows[..., :shared] @ self.axes, rows[..., shared:]], axis=-1))

    def _unit(self, found: Products) -> Float[np.ndarray, " nodes"]:
        """The variance of a mean trial's estimate."""
        count = self._trials.count
        traces = np.trace(found.slopes[..., : self.varying, : self.varying], axis1=-2, axis2=-1)
        return self.varying * count.sum() / (traces @ count + TINY)

    def _on(self, found: Products, sizes: Float[np.ndarray, " sizes"]) -> Grid:
        trials = self._trials
        k = self.axes.shape[1]
        bends, turn = np.linalg.eigh(found.slopes[..., : self.varying, : self.varying])
        rows = turn.mT @ found.slopes[..., : self.varying, :]
        between = (sizes[:, None] * self._unit(found))[..., None, None]
        stretch = 1 + between * np.maximum(bends, 0.0)
        taken = between / stretch
        squares = found.squares - (taken * (rows[..., k:] ** 2).sum(-1)).sum((2, 3))
        # The mean of a group weighs its slopes as many times as it has trials.
        weight = np.where(np.arange(k + 1) < k, trials.count[:, None, None], np.sqrt(trials.count)[:, None, None])
        left = found.slopes[..., : k + 1] - (rows[..., :k].mT * taken[..., None, :]) @ rows[..., : k + 1]
        form = trials.by_member(weight * left)
        information = form[..., :k] + self.axes.T @ self.axes
        solved = np.linalg.solve(information, form)
        squares = np.maximum(squares - (form[..., k] * solved[..., k]).sum((2, 3)), ROUNDING * found.squares + TINY)
        values = found.values - np.trace(solved[0], axis1=-2, axis2=-1).sum(1)
        log_dets = np.log(stretch).sum(3) @ trials.count + np.linalg.slogdet(information)[1].sum(2)
        log_density = found.log_det - (log_dets + values * np.log(squares) + self.dof * np.log(sizes)[:, None]) / 2
        # Where a prior holds some unknown, the number of values differs a little between the nodes.
        log_density += (values - values[0]) * np.log(squares) / 2
        return Grid(log_density, squares / np.maximum(values, 1.0), information[:, :, 0], solved[:, :, 0, :, k], values)

    def centre(self) -> tuple[float, float, tuple[np.ndarray, np.ndarray], Float[np.ndarray, "G j columns"]]:
        """The AR(1) coefficient; the factor on Σ_U; directions, with a root of Λ in them; and each trial's own weights.

        Along those directions, the AR(1) noise gives a mean trial's estimate a variance of one.
        """
        log_density = self.grid.log_density - self.grid.log_density.max()
        row, best = np.unravel_index(log_density.argmax(), log_density.shape)
        fall = -log_density[row, max(best - 1, 0) : best + 2].min()
        chances = np.exp(log_density / max(fall / _SHARPEST, 1.0))
        correlation = self._trials.most * np.sin(chances.sum(0) @ _angles() / chances.sum()) ** 2
        found = self._turned(self._products(np.array([correlation])))
        size = _SIZES[row : row + 1]
        variance = float(self._on(found, size).variance[0, 0])
        between, own = self._scored(found.slopes[0] / variance, size[0] * variance * self._unit(found)[0])

        count = self._trials.count
        inner_part = slice(self.varying)
        mean = np.tensordot(count, found.slopes[0, :, inner_part, inner_part], 1) / count.sum() / variance
        lower, inverse = inverse_roots(mean)
        variances, turn = np.linalg.eigh(lower.T @ between[inner_part, inner_part] @ lower)
        axes = self.axes[:, inner_part] @ inverse.T @ turn
        # Λ must stay positive definite, since a chain begins there.
        root = np.diag(np.sqrt(np.maximum(variances, _LEAST_SIZE)))
        return float(correlation), variance, (axes, root), self.axes @ own

    def _scored(self, products: Float[np.ndarray, "G k columns"], size: float) -> tuple[np.ndarray, np.ndarray]:
        """Λ by Fisher's scoring of the restricted likelihood, from this size; and the trials' own weights."""
        trials = self._trials
        count = trials.count[:, None, None]
        k = self.axes.shape[1]
        inner_part = slice(self.varying)
        between = size * np.diag(np.arange(k) < self.varying)
        for step in range(_SCORING_STEPS + 1):
            shrunk = np.linalg.solve(np.eye(k) + products[..., :k] @ between, products)
            weights = shrunk[..., :k]
            scores = shrunk[..., k:]
            cov = np.linalg.inv(trials.by_member(count * weights) + self.axes.T @ self.axes)
            shift = np.sqrt(count) * (cov @ trials.by_member(np.sqrt(count) * scores[..., :1]))[trials.member]
            scores[..., :1] -= weights @ shift
            if step == _SCORING_STEPS or not self.varying:
                break
            expected = (count * (weights - weights @ cov[trials.member] @ weights)).sum(0)[inner_part, inner_part]
            excess = (scores @ scores.mT).sum(0)[inner_part, inner_part] - expected
            lower, inverse = inverse_roots((count * weights).sum(0)[inner_part, inner_part] / count.sum())
            unevenness = (count * (inverse @ weights[:, inner_part, inner_part] @ inverse.T) ** 2).sum() / count.sum()
            spare = np.trace(inverse @ expected @ inverse.T) * unevenness / self.varying**2
            moved = lower.T @ between[inner_part, inner_part] @ lower + inverse @ excess @ inverse.T / spare
            variances, turn = np.linalg.eigh(moved)
            root = inverse.T @ turn * np.sqrt(np.maximum(variances, 0.0))
            between[inner_part, inner_part] = root @ root.T
        own = between @ scores
        own[..., :1] += shift
        return between, own


def _angles() -> Float[np.ndarray, " nodes"]:
    return (np.arange(_ANGLES) + 0.5) / _ANGLES * np.pi / 2
