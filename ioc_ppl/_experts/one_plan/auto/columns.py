"""The inner products of each trial's slopes and errors, as simple functions of the AR(1) coefficient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ioc_ppl._data.arrays import TINY, inner
from ioc_ppl._data.observations import predecessors
from ioc_ppl._data.repeats import deviation_columns
from ioc_ppl._model.noise import NoiseModel, NoiseRule, most_correlation
from ioc_ppl._model.whitening import NoiseState, factorize_noise, innovations, whiten
from ioc_ppl._types import Array, Float, Int

_AT_FLOOR = 1.0001  # allows for rounding


class Products(NamedTuple):
    """Of each group's whitened columns: the slopes, then its mean's errors and its deviations, as single trials."""

    slopes: Float[np.ndarray, "... G slopes columns"]  # with all columns
    squares: Float[np.ndarray, "..."]  # of all errors
    log_det: Float[np.ndarray, "..."]  # of the whitening, and of integrating out the starts
    values: Float[np.ndarray, "..."]  # how many are left


class TrialColumns:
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

    def products(self, cov: Float[np.ndarray, "C C"]) -> Callable[[np.ndarray], Products]:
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

        def at(correlations: np.ndarray) -> Products:
            carried = (lags > 0) * correlations[:, None] ** lags
            fresh = 1 - carried**2
            factors = np.stack([carried**0, -carried, -carried, carried**2], -1) / fresh[..., None]
            factors = factors.reshape(len(fresh), -1)
            slopes = (factors @ stacked.reshape(len(stacked), -1)).reshape(len(fresh), *stacked.shape[1:])
            found = Products(slopes, factors @ squares, -np.log(fresh) @ counts / 2, np.full(len(fresh), counts.sum()))
            return self._without_starts(found) if width > self.shared else found

        return at

    def _without_starts(self, found: Products) -> Products:
        """Each trial has a start of its own."""
        width = self.slopes.shape[3]
        starts = slice(self.shared, width)
        rows = found.slopes[..., starts, :]
        precision = rows[..., starts] + np.eye(width - self.shared)
        regression = np.linalg.solve(precision, rows)
        slopes = found.slopes[..., : self.shared, :] - rows[..., : self.shared].mT @ regression
        return Products(
            slopes=np.delete(slopes, starts, axis=-1),
            squares=found.squares - (rows * regression)[..., width:].sum((1, 2, 3)),
            log_det=found.log_det - np.linalg.slogdet(precision)[1] @ self.count / 2,
            values=found.values - np.trace(regression[..., starts], axis1=-2, axis2=-1) @ self.count,
        )
