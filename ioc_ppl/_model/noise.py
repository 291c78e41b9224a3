"""A noise model on given recordings: its layout, its estimate from residuals, and its prior."""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._control.labels import axes_of, positions
from .._control.linalg import namespace
from .._control.problem import signal_names
from .._data.arrays import diagonal, repeat
from .._data.observations import Observations, gaps, observe
from .._data.recordings import Recordings
from .._data.repeats import condense, with_deviations
from .._errors import InputError, check_type, quoted
from .._runtime import require_memory
from .._types import Array, Bool, Float, Scalar, Whole
from .options import AutoNoise, Noise
from .parameters import free_names
from .whitening import (
    NoiseState,
    TrialSlopes,
    block_weights,
    factorize_noise,
    innovations,
    log_likelihood,
    times_pattern,
    whitened_errors,
)

# With each channel scaled by its spread, no sd falls below the first as a share of the noisiest one's, nor below
# the second. A channel without scatter would otherwise have infinite weight.
_RELATIVE_FLOOR = 1e-2
_ABSOLUTE_FLOOR = 1e-6
_MOST_CORRELATION = 0.999  # The innovations vanish at one.
_MOST_LEVERAGE = 0.9  # A block that alone decides the covariance would otherwise be inflated without bound.
_LEAST_DECAY = 0.3  # of an AR(1) error's log, over the longest task
_GOLDEN = (math.sqrt(5) - 1) / 2
_SECTIONS = 34  # They narrow the AR(1) coefficient's bracket to 1e-6.

if TYPE_CHECKING:
    from numpyro.distributions import InverseWishart

# The default prior's worth in blocks, beyond the W − 1 below which an inverse Wishart is improper. That of a whole
# trajectory is worth more, since there are seldom enough demonstrations to estimate it.
_BARELY_PROPER = 0.5
_TRAJECTORY_PRIOR = 11
_LARGEST_BLOCK = 4000  # A sweep is cubic in it.
_COVARIANCES = 6  # matrices for each pattern: its scatter, its covariance, their factors and copies
_OUTLIER = 7.0  # median absolute residuals: about 4.7 standard deviations
_LEAST_REPEATS = 5  # values per channel beyond the means, for the scatter between repeats to be of use
_GUESSED_NOISE = 0.1  # of a channel's spread, where no value is left to estimate the noise from
_AT_FLOOR = 1.0001  # allows for rounding


class NoiseRule(NamedTuple):
    """How Σ_U is estimated. The kind of covariance is data, so that one compiled search serves all kinds."""

    membership: Float[Array, "W C"]  # one where an entry of a block belongs to a channel
    recorded: Float[Array, " W"]  # in how many blocks each entry is recorded
    spread: Float[Array, " C"]  # each channel's sd over all recordings
    shrinkage: Scalar  # the worth, in blocks, of the pull towards independent entries
    linked: Bool[Array, "W W"]  # the pairs of entries that may be correlated
    known: Float[Array, "W W"]  # Σ_U if it was given, and else zero
    pure: Float[Array, "W W"] | None = None  # the covariance between repeats, or zero if they are too few

    def by_channel(self, values: Float[Array, " W"]) -> Float[Array, " C"]:
        """The mean of `values` over each channel's recorded entries."""
        counts = self.membership * self.recorded[:, None]
        return (counts * values[:, None]).sum(0) / counts.sum(0)

    def by_entry(self, values: Float[Array, " C"]) -> Float[Array, " W"]:
        return (self.membership * values).sum(1)

    def floor(self, variances: Float[Array, " C"]) -> Float[Array, " C"]:
        """The least variance of each channel, given all their variances."""
        largest = (variances / self.spread**2).max()
        return self.spread**2 * namespace(variances).maximum(_RELATIVE_FLOOR**2 * largest, _ABSOLUTE_FLOOR**2)

    def covariance(self, scatter: Float[Array, "W W"]) -> Float[Array, "W W"]:
        """The mean outer product, shrunk towards independent channels, and floored."""
        xp = namespace(scatter)
        unit = np.eye(len(scatter))
        variances = self.by_channel(diagonal(scatter) / self.recorded)
        lacking = xp.maximum(self.floor(variances) - variances, 0.0)
        size = xp.sqrt(self.recorded + self.shrinkage)
        shrunk = (scatter + unit * self.shrinkage * self.by_entry(variances)) / size / size[:, None]
        if self.pure is not None:
            # A misfit adds to a channel's variance, but must not pass for a correlation with another.
            own = diagonal(self.pure)
            kept = xp.sqrt(xp.minimum(variances / xp.where(own > 0, own, 1.0), 1.0))
            shrunk = xp.where(own.any(), xp.where(unit, variances, self.pure * kept * kept[:, None]), shrunk)
        cov = xp.where(
            self.linked.any(), (self.linked + unit) * shrunk, unit * self.by_entry(variances)
        ) + unit * self.by_entry(lacking)
        return xp.where(self.known[0, 0] > 0, self.known, cov)

    def leverage(self, distances: Float[Array, "G blocks"]) -> Float[Array, "G blocks"]:
        """How far each block, at these squared whitened lengths, has shrunk its own residual through Σ_U."""
        xp = namespace(distances)
        correlated = self.linked.any() & (self.known[0, 0] == 0)
        return correlated * xp.minimum(distances / (self.recorded.max() + self.shrinkage), _MOST_LEVERAGE)


def estimate_noise(
    rule: NoiseRule, observations: Observations, errors: Float[Array, "G R C 1"], last: NoiseState
) -> NoiseState:
    """Step (B) of the paper's alternation around eq:kktlspre: Σ_U from the residuals.

    With heavy tails it is one round of reweighting, in which the outliers are those of the state `last`. Under "auto"
    it takes the errors as independent in time, which is all that least squares needs.
    """
    xp = namespace(errors)
    # The stationary variance holds still as the AR(1) coefficient moves, so it judges outliers for any of them.
    matrices = factorize_noise(observations, last).matrices if observations.heavy_tails else None
    within = observations.scatter.reshape(-1, len(last.cov))

    def given(correlation: Scalar) -> NoiseState:
        blocks = observations.as_blocks(innovations(observations, correlation, errors))
        white = blocks if matrices is None else times_pattern(observations, matrices, blocks)
        rows = xp.sqrt(block_weights(observations, white[..., 0]))[..., None] * blocks[..., 0]
        rows = xp.concatenate([rows.reshape(-1, len(last.cov)), within])
        return last._replace(cov=rule.covariance(rows.T @ rows), correlation=correlation)

    if observations.gap is None:
        return given(last.correlation)
    if observations.automatic:
        return given(np.float64(0.0))._replace(spread=None if last.spread is None else 0 * last.spread)

    def section(bracket: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        """A golden-section step in arctanh(coefficient). The best point so far lies nearer to the end `near`."""
        near, far, best, height = bracket
        probe = far + _GOLDEN * (near - far) * _GOLDEN
        whitener = factorize_noise(observations, given(xp.tanh(probe)))
        reached = log_likelihood(observations, whitened_errors(observations, whitener, errors)).sum()
        better = reached > height
        return tuple(xp.where(better, *pair) for pair in ((best, probe), (far, near), (probe, best), (reached, height)))

    # The first point lies outside the range with a height of −∞, so the first probe replaces it.
    end = math.atanh(_MOST_CORRELATION)
    bracket: tuple[Scalar, ...] = tuple(map(np.float64, (end - 2 * end / _GOLDEN, end, -end, -np.inf)))
    return given(xp.tanh(repeat(xp, _SECTIONS, section, bracket)[2]))


class NoisePrior(NamedTuple):
    """The paper's IW(W_U, m_U). For a diagonal covariance, `dof` is that of each variance on its own."""

    dof: Scalar
    scale: Float[Array, "W W"]
    of_innovations: Bool[Array, " W"]  # where it is a prior on what is new in AR(1) noise, and not on all of it

    def scale_at(self, correlation: Scalar) -> Float[Array, "W W"]:
        """That of the prior on the stationary covariance."""
        return self.scale / (1 - self.of_innovations * correlation**2)


def most_correlation(horizon: Whole) -> Scalar:
    """The largest AR(1) coefficient under "auto". An error that lasts still longer can't be told from an offset."""
    return 1 - _LEAST_DECAY / horizon


class NoiseModel:
    """A `Noise` checked against recordings.

    Attributes:
        each: the observations, with a group for each demonstration.
        grouped: the same, `condensed` where that loses nothing.
        recorded: `each`, before any part of them was set aside.
        whole: whether a block is a whole demonstration.
        automatic: whether errors may be AR(1), and trials may differ as their own weights would make them.
        known: the covariance, if it was given.
        apart: whether the last channel is a duration, whose errors are independent of the others', which may be linked.
        channel_of: (W,), the channel of each entry of a block.
    """

    def __init__(self, noise: Noise, recordings: Recordings) -> None:
        check_type("noise", noise, Noise, "a Noise, such as Noise(cov='diagonal')")
        self.options = noise
        self.recordings = recordings
        word = noise.cov if isinstance(noise.cov, str) else None
        self.diagonal = word == "diagonal" or (word == "step" and recordings.timed and len(recordings.channels) == 2)
        self.apart = word == "step" and recordings.timed and len(recordings.channels) > 2
        self.whole = word == "trajectory"
        self.known: np.ndarray | None = None
        entries = np.flatnonzero(recordings.seen.any(0))
        if word is None:
            self.whole, self.known = _known_part(np.asanyarray(noise.cov), recordings, entries)
        if self.whole:
            _check_whole(recordings, len(entries))
        self.automatic = isinstance(noise, AutoNoise) and noise.autocorrelated
        forms = noise.autocorrelated, noise.heavy_tails, self.automatic
        self.each = observe(recordings, entries if self.whole else None, *forms)
        require_memory(
            len(self.each.patterns),
            "patterns of gaps, each with a covariance of its own,",
            _COVARIANCES * self.each.patterns.shape[1] ** 2,
            "Use fewer demonstrations, or a covariance for one step with Noise(autocorrelated=True).",
        )
        self.recorded = self.each
        self.grouped = condense(recordings, self.each)
        self.condensed = self.grouped is not self.each
        count = len(recordings.channels)
        patterns = self.each.patterns
        self.channel_of = entries % count if self.whole else np.arange(count)
        width = len(self.channel_of)
        joint = np.arange(width) < (not self.diagonal) * (width - self.apart)
        beyond_improper = _TRAJECTORY_PRIOR if self.whole else _BARELY_PROPER
        self.rule = NoiseRule(
            membership=np.eye(count)[self.channel_of],
            recorded=np.bincount(self.each.pattern.ravel(), minlength=len(patterns)) @ patterns.astype(float),
            spread=recordings.spread,
            shrinkage=np.float64(beyond_improper + max(joint.sum() - 1, 0)),
            linked=np.outer(joint, joint) & ~np.eye(width, dtype=bool),
            known=np.zeros((width, width)) if self.known is None else self.known,
        )
        if self.automatic and width > 1:
            self.rule = self.rule._replace(pure=self._between_repeats())

    def _between_repeats(self) -> Float[np.ndarray, "C C"]:
        recordings = self.recordings
        spare = recordings.seen.sum((0, 1)) - np.count_nonzero(recordings.repeats, axis=(0, 1))
        rows = recordings.deviations.reshape(-1, len(spare))
        scatter = rows.T @ rows
        shrunk = (scatter + np.diag(self.rule.shrinkage * scatter.diagonal() / np.maximum(spare, 1))) / np.sqrt(
            np.outer(*2 * [spare + self.rule.shrinkage])
        )
        return shrunk * (spare >= _LEAST_REPEATS).all()

    @cached_property
    def directions(self) -> int:
        """In how many a trial may have weights and parameters of its own."""
        problem = self.recordings.problem
        return self.automatic * (len(problem.weights) - 1 + len(free_names(problem)))

    @cached_property
    def for_chains(self) -> Observations:
        """`grouped`, with all that the noise's own moves need."""
        found = self.grouped
        if found.gap is not None:
            found = replace(found, consecutive=bool(found.gap.max() <= 1 and found.head is None))
        return with_deviations(self.recordings, found, self.directions) if self.automatic and self.condensed else found

    def complete(self, noise: NoiseState) -> NoiseState:
        """The same, in the shapes that compiled code takes. A spread that is portable is left out."""
        if noise.along is not None or not (k := self.directions):
            return noise
        slopes = np.zeros((*self.recordings.live.shape, len(signal_names(self.recordings.problem)), k))
        return noise._replace(spread=np.zeros((k, k)), along=TrialSlopes(slopes, np.zeros((k + 1, k)), np.float64(1.0)))

    @cached_property
    def labels(self) -> list[str]:
        """A name for each entry of a block."""
        names = self.recordings.names
        entries = self.each.entries
        return names if entries is None else [f"{names[e % len(names)]}[{e // len(names)}]" for e in entries]

    @property
    def has_partial_blocks(self) -> bool:
        """Whether a block of correlated entries is only partly recorded."""
        patterns = self.each.patterns
        return bool((patterns.any(1) & ~patterns.all(1)).any()) and not self.diagonal

    @property
    def has_repeats(self) -> bool:
        """Whether there are enough for their scatter to stand for the noise."""
        repeats = self.recordings.repeats
        return bool(repeats.sum() - np.count_nonzero(repeats) >= _LEAST_REPEATS * repeats.shape[2])

    def skipping_outliers(self, signals: Float[Array, "T R signals"]) -> "NoiseModel":
        """This model, with each AR(1) error following the last value that is no outlier from the fitted `signals`.

        An outlier would otherwise spoil its successor's innovation too, and drag the coefficient to zero.
        """
        sizes = np.where(self.each.seen, np.abs(self.each.errors(signals)[..., 0]), np.nan)
        trusted = sizes <= _OUTLIER * np.nanmedian(sizes, axis=(0, 1))
        model = copy(self)
        model.each = model.grouped = model.recorded = replace(self.each, gap=gaps(self.recordings, trusted))
        return model

    def setting_aside(self, misfit: Float[np.ndarray, "T R signals"]) -> "NoiseModel":
        """This model, for the recordings less this misfit."""
        model = copy(self)
        vars(model).pop("for_chains", None)
        model.each, model.grouped = (
            replace(each, values=each.values - each.seen * each.seen_part(misfit[..., None])[..., 0])
            for each in (self.each, self.grouped)
        )
        return model

    def independent(self, variances: Float[np.ndarray, " C"]) -> NoiseState:
        """Independent errors with these variances."""
        return self.complete(NoiseState(np.diag(variances[self.channel_of]), np.float64(0.0)))

    def pure_error(self, signals: Float[Array, "T R signals"], last: NoiseState, fitted: int) -> NoiseState:
        """The noise apart from any misfit: from the scatter between repeats, and from the residuals elsewhere.

        Args:
            signals: fitted with `fitted` degrees of freedom.
        """
        recordings = self.recordings
        repeats = recordings.repeats[recordings.piece]
        total = recordings.seen.sum()
        if total <= fitted and self.known is None:
            return self.independent((_GUESSED_NOISE * recordings.spread) ** 2)
        errors = self.each.errors(signals)[..., 0] * np.sqrt(total / max(total - fitted, 1))
        # Outliers pull on a plain mean, so with heavy tails the scatter around it is no guide.
        if self.has_repeats and not self.each.heavy_tails:
            scatter = recordings.deviations * np.sqrt(repeats / np.maximum(repeats - 1, 1))
            errors = np.where(repeats > 1, scatter, errors)
        return estimate_noise(self.rule, self.each, errors[..., None], last)

    def prior(self, pilot: NoiseState, given: "InverseWishart | None") -> NoisePrior | None:
        """The prior `given`, or else a weak one around the pilot's variances. None if the covariance is known."""
        width = len(self.channel_of)
        rule = self.rule
        lasting = (self.channel_of < len(self.recordings.channels) - 1) | (not self.recordings.timed)
        if self.known is not None:
            if given is not None:
                raise InputError("The noise covariance is given as known, so it can't have a prior too.")
            return None
        if given is not None:
            if given.shape() != (width, width):
                raise InputError(f"The noise prior must be for a {width} × {width} matrix, not {given.shape()}.")
            dof = float(given.concentration) - (width - 1) * self.diagonal - self.apart
            return NoisePrior(np.float64(dof), np.asarray(given.scale_matrix, dtype=float), False & lasting)
        variances = rule.by_channel(np.diag(pilot.cov))
        # A channel at its floor has no scatter of its own, so the prior stands in for it.
        lacking = np.where(variances < _AT_FLOOR * rule.floor(variances), variances, 0.0)
        scale = rule.shrinkage * rule.by_entry(variances) + rule.recorded * rule.by_entry(lacking)
        return NoisePrior(rule.shrinkage, np.diag(scale * (1 - lasting * pilot.correlation**2)), lasting)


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
    channels = recordings.channels
    inputs = len(recordings.problem.inputs)
    total = len(signal_names(recordings.problem))
    horizon = recordings.horizons.max()
    wanted = entries // len(channels) * total + channels[entries % len(channels)]
    layouts = [(False, channels, channels), (False, recordings.offered, channels)]
    for signals in (channels, recordings.offered):
        cells = (np.arange(horizon + 1)[:, None] * total + signals).ravel()
        layouts.append((True, cells[(cells < horizon * total) | (cells % total >= inputs)], wanted))
    layouts.append((True, wanted, wanted))
    fitting = [(whole, rows, needed) for whole, rows, needed in layouts if len(rows) == len(cov)]
    if (named := _named_part(cov, recordings, wanted, [rows for _, rows, _ in fitting])) is not None:
        return named
    for whole, rows, needed in fitting:
        index = np.searchsorted(rows, needed)
        return whole, np.asarray(cov)[np.ix_(index, index)]
    raise InputError(
        f"The known cov has {len(cov)} rows, but must have {len(channels)}, for the channels "
        f"{quoted(recordings.names)}, or {len(layouts[2][1])}, for a whole trajectory step by step."
    )


def _named_part(
    cov: np.ndarray, recordings: Recordings, wanted: np.ndarray, layouts: list[np.ndarray]
) -> tuple[bool, np.ndarray] | None:
    """What `_known_part` returns, by the matrix's labels. None if they are none of ours, or agree with their positions.

    Args:
        wanted: the recorded values of a whole trajectory, numbered step by step over all signals.
        layouts: what the rows may stand for by position, numbered likewise.
    """
    axis = axes_of(cov)[0]
    names = signal_names(recordings.problem)
    if not axis.labels:
        return None
    steps = [f"{names[cell % len(names)]}[{cell // len(names)}]" for cell in wanted]
    whole = any(map(set(steps).intersection, axis.labels))
    if not whole:
        given = [(label, i) for row in axis.labels for i, label in enumerate(row) if label in names]
        if not given or (layouts and all(label == names[layouts[0][i] % len(names)] for label, i in given)):
            return None
    index = positions("The known cov", axis, steps if whole else recordings.names, "recorded channels", others=names)
    return whole, np.asarray(cov)[np.ix_(index, index)]
