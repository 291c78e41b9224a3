"""The noise "auto" around a fit, with the plans taken as linear in the unknowns. It draws no random numbers.

A trial's errors are AR(1), plus J·δ for its own weights δ ~ N(0, Λ). Its likelihood needs only the inner products of
its slopes and its errors, which are simple functions of the AR(1) coefficient. So the posterior is found on a grid of
that coefficient and of Λ's size, with the weights and the starts integrated out. Λ's shape then follows from scoring.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY, inner, inverse_roots
from ioc_ppl._data.observations import predecessors
from ioc_ppl._data.repeats import deviation_columns
from ioc_ppl._model.noise import NoiseModel, NoiseRule, most_correlation
from ioc_ppl._model.whitening import NoiseState, TrialSlopes, combined, factorize_noise, innovations, whiten
from ioc_ppl._search.tangent import ROUNDING
from ioc_ppl._search.uncertainty import student_like
from ioc_ppl._types import Array, Float, Int

_ANGLES = 12  # nodes of the AR(1) coefficient, which have equal shares of its prior
_SIZES = 10.0 ** np.arange(-1, 7)  # nodes of Λ, as multiples of the variance that AR(1) noise gives a trial's estimate
_GRID_VALUES = 2**21  # at once
_SHARPEST = 2.0  # in log density: a steeper fall from one node to the next is tempered, so that their mean is accurate
_SCORING_STEPS = 2
_MOST_LEVERAGE = 0.75  # Where one trial has more of the information, none can be seen to differ.
# The prior on Λ has the first many degrees of freedom, or more, so that with the trials' own there are the second many.
_PRIOR_DOF, _LEAST_DOF = 0.5, 2.5
_LEAST_SIZE = 0.01
_AT_FLOOR = 1.0001  # allows for rounding


class _Products(NamedTuple):
    """Of each group's whitened columns: the slopes, then its mean's errors and its deviations, as single trials."""

    slopes: Float[np.ndarray, "... G slopes columns"]  # with all columns
    squares: Float[np.ndarray, "..."]  # of all errors
    log_det: Float[np.ndarray, "..."]  # of the whitening, and of integrating out the starts
    values: Float[np.ndarray, "..."]  # how many are left


class _Grid(NamedTuple):
    """For each size of Λ and each AR(1) coefficient. The weights are the first member's."""

    log_density: Float[np.ndarray, "sizes nodes"]
    variance: Float[np.ndarray, "sizes nodes"]  # the factor on Σ_U
    information: Float[np.ndarray, "sizes nodes k k"]  # at a factor of one
    step: Float[np.ndarray, "sizes nodes k"]
    values: Float[np.ndarray, " nodes"]  # from which that factor is estimated


class Scatter(NamedTuple):
    """A central value of the noise, and the posterior that it came from."""

    noise: NoiseState
    grid: _Grid | None = None  # None if no values were left to show the noise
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
    trials = _Trials(model, signals, slopes, basis.shape[1], members, factors)
    rule = model.rule._replace(pure=None)
    cov = trials.covariance(rule, 0.0, trials.errors)
    found = Scatter(model.independent(cov.diagonal())._replace(cov=cov), axes=np.zeros((basis.shape[1], 0)))
    # The channels are weighed by all of their scatter at first, and then by what the trials' own weights leave.
    for last in [False] * (len(cov) > 1) + [True]:
        if (posterior := _Posterior.of(trials, cov)) is None:
            return found
        correlation, variance, between, own = posterior.centre()
        if not last:
            left = trials.errors - combined(trials.slopes[..., : len(basis.T)], trials.folding.repeat(own))
            cov = trials.covariance(rule, correlation, left)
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


class _Trials:
    """The columns of each group. Arrays over `folding`'s whole recordings have G entries."""

    def __init__(
        self,
        model: NoiseModel,
        signals: Array,
        slopes: Array,
        shared: int,
        members: Int[np.ndarray, " T"] | None,
        factors: Float[Array, " T"] | None,
    ) -> None:
        recordings = model.recordings
        self.model = model
        self.shared = shared
        self.observations = observations = model.grouped
        self.folding = recordings.folding if model.condensed else recordings.trial_folding
        self.count = np.asarray(self.folding.first(observations.count))
        tasks = np.arange(len(recordings.labels)) if model.condensed else recordings.owner
        self.member = 0 * tasks if members is None else np.unique(members[tasks], return_inverse=True)[1]
        self.most = float(most_correlation(recordings.horizons.max()))
        factor = 1.0 if factors is None else self.folding.repeat(factors[tasks])[:, None, None, None]
        mean = np.sqrt(observations.count)[:, None, None, None] * observations.errors(signals)
        self.errors = np.concatenate([mean, deviation_columns(recordings, observations)], axis=3) / factor
        # A trial's own weights vary with its factor too.
        self.slopes = observations.seen[..., None] * observations.seen_part(slopes)

    def by_member(self, values: np.ndarray) -> np.ndarray:
        """Sum the third axis from the end, over each member's groups."""
        return np.add.reduceat(values, np.searchsorted(self.member, np.arange(self.member[-1] + 1)), axis=-3)

    def covariance(self, rule: NoiseRule, correlation: float, errors: np.ndarray) -> Float[np.ndarray, "C C"]:
        rows = np.asarray(innovations(self.observations, correlation, errors)).mT.reshape(-1, errors.shape[2])
        return np.asarray(rule.covariance(rows.T @ rows))

    def products(self, cov: Float[np.ndarray, "C C"]) -> Callable[[np.ndarray], _Products]:
        """As a function of AR(1) coefficients. Gaps of about one length are taken together."""
        observations = self.observations
        gap = np.asarray(observations.gap)
        width = self.slopes.shape[3]
        whitener = factorize_noise(observations, NoiseState(cov, 0.0))
        white = np.asarray(whiten(observations, whitener, np.concatenate([self.slopes, self.errors], axis=3)))
        earlier = np.asarray(predecessors(gap, white))
        # A channel at its floor has no noise, and so says nothing of the others'.
        noisy = cov.diagonal() > _AT_FLOOR * self.model.rule.floor(cov.diagonal())
        counted = observations.count[:, None, None] * observations.seen * noisy
        binned = np.exp2(np.round(np.log2(gap + TINY))).astype(int)
        lags = np.flatnonzero(np.bincount(binned.ravel()))
        counts = np.bincount(binned.ravel(), counted.ravel())[lags]
        parts = []
        squares = []
        for lag in lags:
            now, before = (values * (binned == lag)[..., None] for values in (white, earlier))
            for left, right in (now, now), (now, before), (before, now), (before, before):
                parts.append(self.folding.gather(inner(left[..., :width], right)))
                squares.append(np.vdot(left[..., width:], right[..., width:]))
        stacked = np.array(parts)

        def at(correlations: np.ndarray) -> _Products:
            carried = (lags > 0) * correlations[:, None] ** lags
            fresh = 1 - carried**2
            factors = (np.stack([carried**0, -carried, -carried, carried**2], -1) / fresh[..., None]).reshape(
                len(fresh), -1
            )
            slopes = (factors @ stacked.reshape(len(stacked), -1)).reshape(len(fresh), *stacked.shape[1:])
            found = _Products(slopes, factors @ squares, -np.log(fresh) @ counts / 2, np.full(len(fresh), counts.sum()))
            return self._without_starts(found) if width > self.shared else found

        return at

    def _without_starts(self, found: _Products) -> _Products:
        """Each trial has a start of its own."""
        width = self.slopes.shape[3]
        starts = slice(self.shared, width)
        rows = found.slopes[..., starts, :]
        precision = rows[..., starts] + np.eye(width - self.shared)
        regression = np.linalg.solve(precision, rows)
        slopes = found.slopes[..., : self.shared, :] - rows[..., : self.shared].mT @ regression
        return _Products(
            slopes=np.delete(slopes, starts, axis=-1),
            squares=found.squares - (rows * regression)[..., width:].sum((1, 2, 3)),
            log_det=found.log_det - np.linalg.slogdet(precision)[1] @ self.count / 2,
            values=found.values - np.trace(regression[..., starts], axis1=-2, axis2=-1) @ self.count,
        )


class _Posterior:
    """Its coordinates are the directions that the data inform, with a mean trial's information of one in each.

    Attributes:
        axes: those directions in the slopes' coordinates.
        varying: how many of them, from the first, trials may differ in.
        dof: of the prior on Λ.
    """

    def __init__(self, trials: _Trials, products: Callable[[np.ndarray], _Products], first: _Products) -> None:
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
        batches = np.array_split(
            sizes, min(1 + len(sizes) * first.slopes[..., : len(axes)].size // _GRID_VALUES, len(sizes))
        )
        grids = [self._on(self._turned(first), batch) for batch in batches]
        self.grid = _Grid(
            *(np.concatenate(parts) for parts in zip(*(grid[:-1] for grid in grids), strict=True)), grids[0].values
        )

    @classmethod
    def of(cls, trials: _Trials, cov: Float[np.ndarray, "C C"]) -> "_Posterior | None":
        """None if no values are left to show the noise."""
        products = trials.products(cov)
        first = products(trials.most * np.sin(_angles()) ** 2)
        found = cls(trials, products, first) if first.values.min() > 1 else None
        return found if found and found.grid.values.min() >= 1 else None

    def _turned(self, found: _Products) -> _Products:
        rows = self.axes.T @ found.slopes
        shared = len(self.axes)
        return found._replace(slopes=np.concatenate([rows[..., :shared] @ self.axes, rows[..., shared:]], axis=-1))

    def _unit(self, found: _Products) -> Float[np.ndarray, " nodes"]:
        """The variance of a mean trial's estimate."""
        count = self._trials.count
        traces = np.trace(found.slopes[..., : self.varying, : self.varying], axis1=-2, axis2=-1)
        return self.varying * count.sum() / (traces @ count + TINY)

    def _on(self, found: _Products, sizes: Float[np.ndarray, " sizes"]) -> _Grid:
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
        return _Grid(
            log_density, squares / np.maximum(values, 1.0), information[:, :, 0], solved[:, :, 0, :, k], values
        )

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
