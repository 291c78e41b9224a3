"""Where each trial starts and ends."""

from typing import NamedTuple

import numpy as np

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
