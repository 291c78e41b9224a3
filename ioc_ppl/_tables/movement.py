"""Where each trial starts and ends: as it is told, or where it moves by more than its noise."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .request import DURATIONS, MOVING, Edge, Request
from .trials import Trials

SAMPLED = 100_000  # values, from which the noise is estimated
_FEWEST_DIFFERENCES = 5  # of which a median means something
_MEDIAN_OF_NOISE = 0.6745 * np.sqrt(70)  # of the size of the fourth differences of standard normal noise

_THRESHOLD = 0.05  # of the peak speed
_CLEAR = 4.5  # standard deviations, which the noise of a resting hand hardly ever reaches
_WIDEST = 0.15  # of a trial's rows, on each side: a slope over more would blur the movement
_GROWTH = 1.3  # of the window, between tries
_RATE = 0.9  # the correlation above which one recording is taken for another's rate of change
_FEWEST = 3  # rows


def noise_level(values: np.ndarray) -> float:
    """The sd of the white noise on a smooth signal, whose own fourth differences are next to nothing."""
    differences = np.abs(np.diff(values[:SAMPLED], 4))
    differences = differences[~np.isnan(differences)]
    return float(np.median(differences) / _MEDIAN_OF_NOISE) if len(differences) >= _FEWEST_DIFFERENCES else 0.0


def moving_span(trials: Trials, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """For each trial, when its speed first and last passes 5% of its peak."""
    positions = _positions(trials, request)
    spans = np.empty((2, len(trials.first)))
    for d, (first, last) in enumerate(zip(trials.first, trials.last, strict=True)):
        time = trials.time[first : last + 1]
        values = positions[first : last + 1]
        values = values[:, ~np.isnan(values).all(0)]
        whole = ~np.isnan(values).any(1)
        time = time[whole]
        values = values[whole]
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
    change = values[lag:] - values[:-lag]
    expected = integral[lag:] - integral[:-lag]
    usable = (trials.trial[lag:] == trials.trial[:-lag]) & ~np.isnan(change)
    change = change[usable]
    expected = expected[usable]
    if len(change) < _FEWEST or not change.std() or not expected.std():
        return False
    return bool(np.corrcoef(change, expected)[0, 1] > _RATE)


def _speed(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """The speed and its noise, from lines through as few neighbours as bring the noise below the threshold."""
    sigma = max(map(noise_level, values.T))
    count = len(time)
    half = 1
    t = (time - time.mean())[:, None]
    x = values - values[0]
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


class Spans(NamedTuple):
    """Each trial's window, in its own unscaled time."""

    start: np.ndarray
    end: np.ndarray


def trial_spans(trials: Trials, request: Request) -> Spans:
    """The windows; without one, each trial's first and last time.

    Where a span is the trial's duration, it ends with the last recorded value, unless a column says when it ends.
    """
    spans = _as_told(trials, request)
    if not request.pace or request.window == MOVING:
        return spans
    seen = {key[1]: ~np.isnan(trials.values(key)) for key in trials.table.numbers if key[0] == "signal"}
    lasting = [np.roll(rows, 1) for name, rows in seen.items() if name in request.problem.inputs]  # to the next row
    times = np.where(np.any([*seen.values(), *lasting], axis=0), trials.time, np.nan)
    last = np.fmax.reduceat(times, trials.first)
    told = (request.window is not None and isinstance(request.window[1], str)) or DURATIONS in trials.table.numbers
    return spans if told else spans._replace(end=np.where((spans.start < last) & (last < spans.end), last, spans.end))


def _as_told(trials: Trials, request: Request) -> Spans:
    if request.window is None:
        for d in np.flatnonzero(trials.size == 1)[:1]:
            raise trials.error(
                d,
                "this is the only row of its trial. If it is a row of totals or has a mistyped label, "
                "correct that. If it is a lone waypoint, give a window to say when its trial starts.",
            )
        return Spans(trials.time[trials.first], trials.time[trials.last])
    if request.window == MOVING:
        return Spans(*moving_span(trials, request))
    spans = Spans(*(_edge(trials, edge) for edge in request.window))
    for d in np.flatnonzero(spans.start >= spans.end)[:1]:
        start, end = (trials.as_written(edges[d], d) for edges in spans)
        raise trials.error(d, f"this trial's window starts at {start}, which isn't before its end, {end}.")
    return spans


def _edge(trials: Trials, edge: Edge) -> np.ndarray:
    if not isinstance(edge, str):
        times = np.array([float(edge - clock.origin) for clock in trials.table.clocks])[trials.source]
    else:
        times, latest = trials.extremes(("event", edge, 0))
        for d in np.flatnonzero(times != latest)[:1]:
            held = "no value" if np.isnan(times[d]) else "several values"
            cure = "Give the event's time, in one row of the trial or in all."
            raise trials.error(d, f"this trial has {held} in column {edge!r}, which window names. {cure}")
    past_midnight = times < trials.time[trials.first] - trials.period / 2
    return times + trials.period * past_midnight
