"""A noise model on given recordings: its layout, its floor, its estimate and its prior."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._control.problem import signal_names
from .._data.recordings import Recordings
from .._errors import InputError, check_type, quoted
from .likelihood import (
    NoiseState,
    Observations,
    block_weights,
    condense,
    factorize,
    for_blocks,
    gaps,
    innovations,
    log_likelihood,
    observe,
)
from .options import Noise

# With each channel scaled by its spread, no sd falls below this share of the noisiest one's.
_RELATIVE_FLOOR = 1e-2
_ABSOLUTE_FLOOR = 1e-6
_PRIOR_DEMONSTRATIONS = 10
_LARGEST_BLOCK = 4000
_OUTLIER = 7.0  # median absolute residuals: about 4.7 standard deviations
_MOST_CORRELATION = 0.999


class NoisePrior(NamedTuple):
    """An inverse Wishart. For a diagonal covariance, `dof` is that of each variance on its own."""

    dof: Any
    scale: Any  # (W, W)


class NoiseModel:
    """A `Noise` checked against recordings.

    Attributes:
        each: the observations, with a group for each demonstration.
        grouped: the same, condensed where that loses nothing.
        known: the covariance, if it was given.
        channel_of: (W,), the channel of each entry of a block.
    """

    def __init__(self, noise: Noise, recordings: Recordings) -> None:
        check_type("noise", noise, Noise, "a Noise, such as Noise(cov='diagonal')")
        self.options, self.recordings = noise, recordings
        word = noise.cov if isinstance(noise.cov, str) else None
        self.diagonal = word == "diagonal"
        self.known: np.ndarray | None = None
        self.whole = word == "trajectory"
        entries = np.flatnonzero(recordings.seen.any(0))
        if word is None:
            self.whole, self.known = _known_part(noise.cov, recordings, entries)
        if self.whole:
            _check_whole(recordings, len(entries))
        self.each = observe(recordings, entries if self.whole else None, noise.autocorrelated, noise.heavy_tails)
        self.grouped = condense(recordings, self.each)
        count = len(recordings.channels)
        self.channel_of = entries % count if self.whole else np.arange(count)

    @cached_property
    def labels(self) -> list[str]:
        """A name for each entry of a block."""
        names = self.recordings.names
        return [f"{names[e % len(names)]}[{e // len(names)}]" for e in self.each.entries] if self.whole else names

    @cached_property
    def _recorded(self) -> np.ndarray:
        """(W,): in how many blocks each entry is recorded."""
        return np.bincount(self.each.pattern.ravel(), minlength=len(self.each.patterns)) @ self.each.patterns

    @property
    def _strength(self) -> float:
        """The prior's worth, in blocks."""
        if self.diagonal:
            return 0.5
        return len(self.channel_of) + (_PRIOR_DEMONSTRATIONS if self.whole else -0.5)

    def skip_outliers(self, signals: np.ndarray) -> None:
        """Let AR(1) errors remember the last value that is no outlier from the fitted `signals`.

        An outlier would otherwise spoil its successor's innovation too, and drag the coefficient to zero.
        """
        sizes = np.where(self.each.seen, np.abs(self.recordings.residuals(signals)), np.nan)
        trusted = sizes <= _OUTLIER * np.nanmedian(sizes, axis=(0, 1))
        self.each = self.grouped = replace(self.each, gap=gaps(self.each.seen, trusted))

    def floor(self, variances: np.ndarray) -> np.ndarray:
        """(C,): the least variance of each channel, given all their variances."""
        spread = self.recordings.spread**2
        return spread * max(_RELATIVE_FLOOR**2 * (variances / spread).max(), _ABSOLUTE_FLOOR**2)

    def by_channel(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` (W,) over each channel's recorded entries."""
        return np.bincount(self.channel_of, values * self._recorded) / np.bincount(self.channel_of, self._recorded)

    def independent(self, variances: np.ndarray) -> NoiseState:
        """Independent errors with these variances (C,)."""
        return NoiseState(np.diag(variances[self.channel_of]), np.float64(0.0))

    def _scatter(
        self, observations: Observations, errors: np.ndarray, last: NoiseState, correlation: float
    ) -> np.ndarray:
        """The sum of the innovations' outer products, with outliers of the state `last` weighted down."""
        blocks, weights = innovations(observations, correlation, errors), observations.count[:, None]
        if observations.heavy_tails:
            # The stationary variance holds still as the coefficient moves; that of the innovations would jump.
            matrices = factorize(observations, last).matrices
            weights, _ = block_weights(observations, for_blocks(observations, matrices, blocks))
        rows = (np.sqrt(weights)[..., None] * blocks[..., 0]).reshape(-1, blocks.shape[2])
        within = observations.scatter.reshape(-1, blocks.shape[2])
        return rows.T @ rows + within.T @ within

    def _covariance(self, scatter: np.ndarray) -> np.ndarray:
        """The mean outer product, shrunk towards independent channels, and floored."""
        if self.known is not None:
            return self.known
        variances = self.by_channel(np.diag(scatter) / self._recorded)
        lift = np.maximum(self.floor(variances) - variances, 0.0)
        if self.diagonal:
            return np.diag(variances + lift)
        size = np.sqrt(self._recorded + self._strength)
        shrunk = (scatter + np.diag(self._strength * variances[self.channel_of])) / size / size[:, None]
        return shrunk + np.diag(lift[self.channel_of])

    def estimate(self, observations: Observations, errors: np.ndarray, last: NoiseState) -> NoiseState:
        """One update of the noise state from `errors` (G, R, C, 1): the paper's step for Σ_U in TLS."""

        def given(correlation: float) -> NoiseState:
            cov = self._covariance(self._scatter(observations, errors, last, correlation))
            return NoiseState(cov, np.float64(correlation))

        if observations.gap is None:
            return given(0.0)
        from scipy.optimize import minimize_scalar

        def badness(stretched: float) -> float:
            whitener = factorize(observations, given(np.tanh(stretched)))
            return -log_likelihood(observations, whitener, errors).sum()

        limit = np.arctanh(_MOST_CORRELATION)
        best = minimize_scalar(badness, bounds=(-limit, limit), method="bounded", options={"xatol": 1e-7})
        return given(np.tanh(best.x))

    def leverage(self, distances: np.ndarray) -> np.ndarray:
        """How much each block, at these squared whitened lengths, has shrunk its own residual through `estimate`."""
        if self.known is not None or self.diagonal or len(self.channel_of) == 1:
            return np.zeros_like(distances)
        return np.minimum(distances / (self._recorded.max() + self._strength), 0.9)

    def pure_error(self, signals: np.ndarray, last: NoiseState, fitted: int) -> NoiseState:
        """The noise apart from any misfit: from the scatter between repeats, and from the residuals elsewhere.

        Args:
            signals: (T, R, signals), fitted with `fitted` degrees of freedom.
        """
        recordings = self.recordings
        repeats, total = recordings.repeats[recordings.owner], recordings.seen.sum()
        if total <= fitted and self.known is None:
            return self.independent((0.1 * recordings.spread) ** 2)
        errors = recordings.residuals(signals) * np.sqrt(total / max(total - fitted, 1))
        # Outliers pull on a plain mean, and few repeats say too little.
        if not self.each.heavy_tails and total - np.count_nonzero(recordings.repeats) >= 5 * len(recordings.channels):
            scatter = recordings.deviations * np.sqrt(repeats / np.maximum(repeats - 1, 1))
            errors = np.where(repeats > 1, scatter, errors)
        return self.estimate(self.each, errors[..., None], last)

    def prior(self, pilot: NoiseState, given: Any) -> NoisePrior:
        """The inverse Wishart `given`, or else a weak one around the pilot's variances, with the floor in it."""
        width = len(self.channel_of)
        if given is not None:
            if self.known is not None:
                raise InputError("The noise covariance is given as known, so it can't have a prior too.")
            if given.shape() != (width, width):
                raise InputError(f"The noise prior must be for a {width} × {width} matrix, not {given.shape()}.")
            dof = float(given.concentration) - (width - 1) * self.diagonal
            return NoisePrior(np.float64(dof), np.asarray(given.scale_matrix, dtype=float))
        variances = self.by_channel(np.diag(pilot.cov))
        # A channel at its floor has no scatter of its own, so the prior stands in for it.
        lacking = np.where(variances < 1.0001 * self.floor(variances), variances, 0.0)
        scale = self._strength * variances[self.channel_of] + self._recorded * lacking[self.channel_of]
        return NoisePrior(np.float64(self._strength), np.diag(scale))


def _check_whole(recordings: Recordings, width: int) -> None:
    if len(set(recordings.horizons)) > 1:
        raise InputError(
            "A whole-trajectory covariance needs tasks of one length, but these have "
            f"{recordings.horizons.min()} to {recordings.horizons.max()} steps. Use Noise(autocorrelated=True)."
        )
    if width > _LARGEST_BLOCK:
        raise InputError(
            f"A whole-trajectory covariance would be {width:,} × {width:,}, and the limit is {_LARGEST_BLOCK:,}. "
            "Use Noise(autocorrelated=True)."
        )


def _known_part(cov: np.ndarray, recordings: Recordings, entries: np.ndarray) -> tuple[bool, np.ndarray]:
    """Whether a known matrix is for a whole trajectory, and its part for what is recorded.

    It may also have rows for columns of the recordings that are all NaN.
    """
    channels, inputs = recordings.channels, len(recordings.problem.inputs)
    total, horizon = len(signal_names(recordings.problem)), recordings.horizons.max()
    wanted = entries // len(channels) * total + channels[entries % len(channels)]
    layouts = [(False, channels, channels), (False, recordings.offered, channels)]
    for signals in (channels, recordings.offered):
        cells = (np.arange(horizon + 1)[:, None] * total + signals).ravel()
        layouts.append((True, cells[(cells < horizon * total) | (cells % total >= inputs)], wanted))
    for whole, rows, needed in [*layouts, (True, wanted, wanted)]:
        if len(rows) == len(cov):
            index = np.searchsorted(rows, needed)
            return whole, cov[np.ix_(index, index)]
    raise InputError(
        f"The known cov has {len(cov)} rows, but must have {len(channels)}, for the channels "
        f"{quoted(recordings.names)}, or {len(layouts[2][1])}, for a whole trajectory step by step."
    )
