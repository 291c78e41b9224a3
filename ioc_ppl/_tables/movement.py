"""When a trial is moving."""

from itertools import permutations

import numpy as np

from .._errors import InputError
from .noise import noise_level
from .request import Request
from .trials import Trials

_THRESHOLD = 0.05  # of the peak speed
_CLEAR = 4.5  # standard deviations, which the noise of a resting hand hardly ever reaches
_WIDEST = 0.15  # of a trial's rows, on each side: a slope over more would blur the movement
_GROWTH = 1.3  # of the window, between tries
_RATE = 0.9  # the correlation above which one recording is taken for another's rate of change
_FEWEST = 3  # rows


def moving_span(trials: Trials, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """For each trial, when its speed first and last passes 5% of its peak."""
    positions = _positions(trials, request)
    spans = np.empty((2, len(trials.first)))
    for d, (first, last) in enumerate(zip(trials.first, trials.last, strict=True)):
        time, values = trials.time[first : last + 1], positions[first : last + 1]
        values = values[:, ~np.isnan(values).all(0)]
        whole = ~np.isnan(values).any(1)
        time, values = time[whole], values[whole]
        speed, noise = _speed(time, values) if len(time) >= _FEWEST and values.size else (np.zeros(1), 0.0)
        if speed.max() <= 2 * _CLEAR * noise:
            cause = "this trial has no movement that stands out from its noise. Remove it, or give another window."
            raise trials.error(d, cause)
        level = max(_THRESHOLD * speed.max(), _CLEAR * noise)
        if level > 2 * _THRESHOLD * speed.max():
            request.warn_once(
                "moving",
                f"{trials.place(d)}: this trial is too noisy to show 5% of its peak speed, "
                f"so its window is where the speed passes {level / speed.max():.0%}. Event columns would be surer.",
            )
        spans[:, d] = _crossing(time, speed, level), _crossing(time[::-1], speed[::-1], level)
    return spans[0], spans[1]


def _positions(trials: Trials, request: Request) -> np.ndarray:
    """The recorded states and outputs, less those that are another's rate, and less angles if others remain."""
    problem = request.problem
    keys = [("signal", name, 0) for name in problem.states + problem.outputs]
    signals = {key[1]: trials.values(key) for key in keys if key in trials.table.numbers}
    signals = {name: values for name, values in signals.items() if not np.isnan(values).all()}
    if not signals:
        raise InputError("window='moving' needs a recorded state or output. Give the window as times or as columns.")
    for name in signals.keys() & set(problem.angles):
        seen = ~np.isnan(signals[name])
        signals[name][seen] = np.unwrap(signals[name][seen])
    rates = {b for a, b in permutations(signals, 2) if _is_rate(trials, signals[a], signals[b])}
    names = [name for name in signals if name not in rates] or list(signals)
    return np.column_stack([signals[name] for name in [n for n in names if n not in problem.angles] or names])


def _is_rate(trials: Trials, values: np.ndarray, rate: np.ndarray) -> bool:
    """Whether `values` change as the integral of `rate` does, over stretches long enough to rise above noise."""
    lag = max(int(np.median(trials.last - trials.first) * _WIDEST), 1)
    integral = np.concatenate([[0], np.nancumsum(np.diff(trials.time) * (rate[1:] + rate[:-1]))])
    change, expected = values[lag:] - values[:-lag], integral[lag:] - integral[:-lag]
    usable = (trials.trial[lag:] == trials.trial[:-lag]) & ~np.isnan(change)
    change, expected = change[usable], expected[usable]
    if len(change) < _FEWEST or not change.std() or not expected.std():
        return False
    return bool(np.corrcoef(change, expected)[0, 1] > _RATE)


def _speed(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The speed and its noise, from lines through as few neighbours as bring the noise below the threshold."""
    sigma, count, half = max(map(noise_level, values.T)), len(time), 1
    t, x = (time - time.mean())[:, None], values - values[0]
    sums = [np.cumsum(np.vstack([np.zeros_like(term[:1]), term]), 0) for term in (np.ones_like(t), t, t * t, x, t * x)]
    while True:
        low = np.clip(np.arange(count) - half, 0, count - 2 * half - 1)
        n, st, stt, sx, stx = (total[low + 2 * half + 1] - total[low] for total in sums)
        spread = np.maximum(stt - st**2 / n, np.finfo(float).tiny)
        speed = np.linalg.norm((stx - st * sx / n) / spread, axis=1)
        noise = sigma / float(np.sqrt(np.median(spread)))
        half = int(np.ceil(half * _GROWTH))
        if _CLEAR * noise <= _THRESHOLD * speed.max() or half > _WIDEST * count:
            return speed, noise


def _crossing(time: np.ndarray, speed: np.ndarray, level: float) -> float:
    i = int(np.argmax(speed > level))
    return float(np.interp(level, speed[i - 1 : i + 1], time[i - 1 : i + 1])) if i else time[0]
