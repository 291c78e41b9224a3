"""Statistical tests of a fit's residuals. Each returns the channels that fail it, with the size of the effect.

The levels are strict, and are shared out among the channels: a warning that is often false is ignored.
"""

from functools import cached_property

import numpy as np
from scipy import special

from ioc_ppl._data.arrays import TINY
from ioc_ppl._data.observations import lagged
from ioc_ppl._findings.innovations import LEAST_FOR_KURTOSIS, kurtosis_tail, most_significant
from ioc_ppl._model.noise import NoiseModel
from ioc_ppl._model.whitening import NoiseState, factorize_noise, innovations, without_own_weights
from ioc_ppl._types import Array, Float

_MISFIT_LEVEL = 0.005
_PATTERN_LEVEL = 0.003
# Residuals below this share of a channel's spread are rounding, in the data or in the solver.
_NEGLIGIBLE = 1e-4
_CLIPPED = 3.0  # scales at which Student-t errors are cut off, since the tests assume Gaussian ones
_LEAST_REPEATS = 5  # for a variance to be estimated from them
_REPEATED_SHARE = 0.25  # of a channel's values that must be repeats, for their scatter to stand for the noise
_KNOWN_DOF = 1e9  # of a variance that is known
_LEAST_STEP_VARIANCE = 1e-4  # of the pooled one: a step whose repeats agree exactly would fail any t test
_LEAST_INDEPENDENT = 1e-3  # share of a demonstration's values
# Smaller departures leave the intervals about right, however significant they are.
_NOTABLE_CORRELATION = 0.1
_NOTABLE_KURTOSIS = 4.0
_NOTABLE_MEMORY = 0.2  # a correlation that AR(1) leaves over
_NOTABLE_UNEVENNESS = 1.6  # a ratio of two sds
_LAGS, _PHASES = 3, 3
_LEAST_FOR_ANY_TEST = 30  # values
_LEAST_FOR_MEMORY = 200  # values, below which a notable one is seldom significant
_DRIFTING = 0.5  # An AR(1) coefficient above this can absorb a misfit.


class ResidualTests:
    """The residuals of the predicted `signals` (T, R, signals), with any modelled correlation taken out.

    Under "auto" it stays in, unless the tests are `whitened`.
    """

    def __init__(
        self, model: NoiseModel, signals: Float[Array, "T R signals"], noise: NoiseState, *, whitened: bool = False
    ) -> None:
        self._model = model
        self._signals = signals
        self._noise = noise = NoiseState(noise.cov, 0.0) if model.automatic and not whitened else noise
        recordings = self._recordings = model.recordings
        raw = model.recorded.errors(signals)
        if whitened:
            raw = without_own_weights(model.each, factorize_noise(model.each, noise), raw)
        errors = innovations(model.each, noise.correlation, raw)[..., 0]
        self._variances = model.rule.by_channel(np.diag(noise.cov))
        if model.each.heavy_tails:
            errors = np.clip(errors, *np.sqrt(self._variances) * [[-_CLIPPED], [_CLIPPED]])
        self._errors = errors * recordings.seen
        self._means = recordings.pooled(self._errors) / np.maximum(recordings.repeats, 1)
        self._deviations = (self._errors - self._means[recordings.piece]) * recordings.seen
        self._cells = np.count_nonzero(recordings.repeats, axis=(0, 1))
        self._total = recordings.repeats.sum((0, 1))
        self._matters = (raw**2).sum((0, 1, 3)) / self._total > (_NEGLIGIBLE * recordings.spread) ** 2
        self.repeated = self._total - self._cells >= np.maximum(_LEAST_REPEATS, _REPEATED_SHARE * self._total)

    def beyond(self, noise: NoiseState) -> "ResidualTests":
        """The tests of what this value of the noise "auto" leaves over."""
        return ResidualTests(self._model, self._signals, noise, whitened=True)

    def _failing(self, p_values: np.ndarray, level: float, effect: np.ndarray) -> dict[str, float]:
        failing = self._matters & (p_values < level / len(effect))
        return {self._recordings.names[c]: float(effect[c]) for c in np.flatnonzero(failing)}

    @cached_property
    def lack_of_fit(self) -> dict[str, float]:
        """The F test of the mean residual against the noise. The effect is its RMS in standard errors."""
        between = (self._recordings.repeats * self._means**2).sum((0, 1)) / self._cells
        dof = np.maximum(self._total - self._cells, 1)
        within = (self._deviations**2).sum((0, 1)) / dof
        if self._model.known is None:
            ratio = np.where(self.repeated, between / np.maximum(within, self._model.rule.floor(within)), 0.0)
        else:
            ratio = between / self._variances
            dof = np.full(len(dof), _KNOWN_DOF)
        independent = self._independent_share() if self._model.whole else 1.0
        if self._model.automatic:  # Satterthwaite's share for AR(1) noise
            squared = self._lag_one[0] ** 2
            independent = np.maximum(
                (1 - squared) / (1 + squared), self._recordings.repeats.any(1).sum(0) / self._cells
            )
        p_values = special.fdtrc(self._cells * independent, dof * independent, ratio)
        found = self._failing(p_values, _MISFIT_LEVEL, np.sqrt(ratio))
        return found | self._step_by_step(within) if self._model.whole and self._model.known is None else found

    def _step_by_step(self, pooled: np.ndarray) -> dict[str, float]:
        """The t test of each mean residual against its own scatter, for noise whose size varies in time."""
        repeats = self._recordings.repeats
        squares = self._recordings.pooled(self._deviations**2)
        least = np.maximum(_LEAST_STEP_VARIANCE * pooled, self._model.rule.floor(pooled))
        variances = np.maximum(squares / np.maximum(repeats - 1, 1), least)
        scores = np.where(repeats >= _LEAST_REPEATS, np.abs(self._means) * np.sqrt(repeats / variances), 0.0)
        p_values = 2 * self._cells * special.stdtr(np.maximum(repeats - 1, 1), -scores).min((0, 1))
        return self._failing(p_values, _MISFIT_LEVEL, np.sqrt((scores**2).sum((0, 1)) / self._cells))

    def _independent_share(self) -> np.ndarray:
        """(C,): Satterthwaite's share of a demonstration's values that count as independent."""
        shares = []
        for channel in range(len(self._cells)):
            if self._model.known is None:
                cov = self._deviations[:, :, channel].T @ self._deviations[:, :, channel]
            else:
                cov = self._model.known[np.ix_(*[self._model.channel_of == channel] * 2)]
            shares.append(np.trace(cov) ** 2 / max((cov**2).sum() * np.count_nonzero(np.diag(cov)), TINY))
        return np.maximum(shares, _LEAST_INDEPENDENT)

    @cached_property
    def _pure(self) -> tuple[np.ndarray, np.ndarray]:
        """The errors free of misfit where repeats allow it, and the share of them that is independent."""
        repeats = self._recordings.repeats[self._recordings.piece]
        deviations = self._deviations * np.sqrt(repeats / np.maximum(repeats - 1, 1))
        errors = np.where(self.repeated, deviations, self._errors)
        scattered = (errors**2).sum((0, 1)) / self._total > (_NEGLIGIBLE * self._recordings.spread) ** 2
        return errors * scattered, np.where(self.repeated, 1 - self._cells / self._total, 1.0)

    @cached_property
    def _lag_one(self) -> tuple[np.ndarray, np.ndarray]:
        """The correlation of each error with its channel's next, and the number of such pairs."""
        errors = self._pure[0]
        products = errors * lagged(self._recordings, errors, 1)[0]
        pairs = np.maximum(np.count_nonzero(products, axis=(0, 1)), 1)
        count = np.count_nonzero(errors, axis=(0, 1))
        correlation = products.sum((0, 1)) / pairs * count / np.maximum((errors**2).sum((0, 1)), TINY)
        return np.clip(correlation, -1.0, 1.0), pairs

    @cached_property
    def autocorrelation(self) -> dict[str, float]:
        """The correlation of each error with its channel's next."""
        correlation, pairs = self._lag_one
        p_values = 2 * special.ndtr(-np.abs(correlation) * np.sqrt(pairs * self._pure[1]))
        # A fit makes its own residuals anticorrelated, so without repeats only a positive one counts.
        notable = np.where(self.repeated, np.abs(correlation), correlation) > _NOTABLE_CORRELATION
        return self._failing(np.where(notable, p_values, 1.0), _PATTERN_LEVEL, correlation)

    @cached_property
    def memory(self) -> dict[str, float]:
        """The largest correlation of each channel's errors with any channel's last few.

        A push shows first in one channel and later in the others, which a recording's own noise never does.
        """
        errors, independent = self._pure
        earlier = lagged(self._recordings, errors, _LAGS)
        sizes = np.sqrt((errors**2).sum((0, 1)) / self._total)
        products, pairs, squares = (
            np.einsum("drc,ldre->lec", kind(errors), kind(earlier), optimize=True)
            for kind in (np.asarray, lambda values: 1.0 * (values != 0), np.square)
        )
        scores = np.vstack(np.abs(products) * np.sqrt(independent / (squares + TINY)))
        effect = most_significant(np.vstack(products / (pairs * np.outer(sizes, sizes) + TINY)), scores)
        p_values = 2 * len(scores) * special.ndtr(-np.max(scores, axis=0))
        return self._failing(np.where(np.abs(effect) > _NOTABLE_MEMORY, p_values, 1.0), _PATTERN_LEVEL, effect)

    @cached_property
    def unevenness(self) -> dict[str, float]:
        """Bartlett's test of the errors' size early, midway and late. The effect is the largest sd over the least."""
        errors, independent = self._pure
        recordings = self._recordings
        lengths = recordings.horizons[recordings.owner[recordings.trial], None] + 1
        phase = _PHASES * recordings.steps[recordings.piece] // lengths
        within = 1.0 * (phase[..., None] == np.arange(_PHASES))
        counts, squares = (np.einsum("drp,drc->pc", within, values) for values in (errors != 0, errors**2))
        pooled = squares.sum(0) / np.maximum(counts.sum(0), 1) + TINY
        ratios = np.where(counts > 0, squares / np.maximum(counts, 1) / pooled, 1.0)
        # Heavy tails make variances vary more: this is Box's correction.
        kurtosis = ((errors**2 / pooled) ** 2).sum((0, 1)) / np.maximum(counts.sum(0), 1)
        statistic = -(counts * np.log(ratios)).sum(0) * independent * 2 / np.maximum(kurtosis - 1, 2)
        effect = np.sqrt(ratios.max(0) / ratios.min(0))
        p_values = np.where(effect > _NOTABLE_UNEVENNESS, special.chdtrc(_PHASES - 1, statistic), 1.0)
        return self._failing(p_values, _PATTERN_LEVEL, effect)

    @property
    def untested_drift(self) -> dict[str, float]:
        """A large AR(1) coefficient, where there are no repeats and too few values to test it."""
        coefficient = float(self._noise.correlation)
        untested = ~self.repeated & (self._total < _LEAST_FOR_MEMORY) & (coefficient > _DRIFTING)
        return self._failing(1.0 - untested, _PATTERN_LEVEL, np.full(len(untested), coefficient))

    @cached_property
    def heavy_tails(self) -> dict[str, float]:
        """The kurtosis, which is 3 for Gaussian errors."""
        errors, independent = self._pure
        count = np.count_nonzero(errors, axis=(0, 1))
        squares = errors**2 / np.maximum((errors**2).sum((0, 1)), TINY)
        kurtosis = count * (squares**2).sum((0, 1))
        p_values = kurtosis_tail(kurtosis, np.maximum(count * independent, LEAST_FOR_KURTOSIS))
        notable = (count >= LEAST_FOR_KURTOSIS) & (kurtosis > _NOTABLE_KURTOSIS)
        return self._failing(np.where(notable, p_values, 1.0), _PATTERN_LEVEL, kurtosis)

    @property
    def suspicious(self) -> bool:
        """Whether a better fit may exist."""
        unrepeated = {name for name, flag in zip(self._recordings.names, self.repeated, strict=True) if not flag}
        few = self._total < _LEAST_FOR_ANY_TEST
        drifting = abs(float(self._noise.correlation)) > _DRIFTING
        untested = (~self.repeated & self._matters & (few | drifting)).any()
        return bool(self.lack_of_fit or untested or (unrepeated and unrepeated & set(self.autocorrelation)))
