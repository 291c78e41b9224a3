"""Where each trial starts and ends."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .movement import moving_span
from .request import MOVING, Edge, Request
from .trials import Trials


class Spans(NamedTuple):
    """Each trial's window, in its own unscaled time."""

    start: np.ndarray
    end: np.ndarray


def trial_spans(trials: Trials, request: Request) -> Spans:
    """The windows; without one, each trial's first and last time."""
    if request.window is None:
        return Spans(trials.time[trials.first], trials.time[trials.last])
    if request.window == MOVING:
        return Spans(*moving_span(trials, request))
    spans = Spans(*(_edge(trials, edge) for edge in request.window))
    for d in np.flatnonzero(spans.start >= spans.end)[:1]:
        start, end = spans.start[d] + trials.origin[d], spans.end[d] + trials.origin[d]
        raise _error(trials, d, f"this trial's window starts at {start:.12g}, which isn't before its end, {end:.12g}.")
    return spans


def _edge(trials: Trials, edge: Edge) -> np.ndarray:
    if not isinstance(edge, str):
        times = np.array([float(edge - clock.origin) for clock in trials.table.clocks])[trials.source]
    else:
        values = trials.table.numbers["event", edge, 0][trials.rows]
        times, latest = np.fmin.reduceat(values, trials.first), np.fmax.reduceat(values, trials.first)
        for d in np.flatnonzero(times != latest)[:1]:
            held = "no value" if np.isnan(times[d]) else "several values"
            raise _error(
                trials,
                d,
                f"this trial has {held} in column {edge!r}, which window names. "
                "Give the event's time, in one row of the trial or in all.",
            )
    # An event on a clock that has passed midnight.
    period = trials.period
    return times + np.where(times < trials.time[trials.first] - period / 2, period, 0)


def _error(trials: Trials, trial: int, cause: str) -> InputError:
    return trials.table.error(trials.rows[trials.first[trial]], cause)
