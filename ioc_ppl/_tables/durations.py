"""Each trial's duration, for a problem whose expert chooses it."""

import numpy as np

from .._types import Float
from .grid import Grid
from .request import DURATIONS, Request
from .rows import ranks
from .trials import Trials

_SLACK = 1.5  # usual intervals between samples, by which a stated duration may differ from its trial's span


def spanned(grid: Grid, request: Request) -> Float[np.ndarray, " trials"]:
    """From the start of each trial's window to its end. A column of durations must agree with that."""
    trials = grid.trials
    durations = grid.dt * grid.horizon[trials.task]
    if DURATIONS in trials.table.numbers:
        stated = np.array(trials.extremes(DURATIONS))
        misses = np.abs(stated * np.array([grid.scale**0, grid.scale])[:, None] - durations).min(0).max(0)
        for d in np.flatnonzero(misses > _SLACK * np.nan_to_num(trials.usual) * grid.scale)[:1]:
            raise trials.error(
                d,
                f"this trial spans {durations[d]:g}, but its column {request.numbers[DURATIONS][0]!r} says "
                f"{stated[1, d]:g}. Give a window from the start of the movement to its end, or drop that column.",
            )
    return durations


def listed(trials: Trials, request: Request) -> Float[np.ndarray, " trials"]:
    """From a table with a row for each trial, in the unit of the problem's bounds."""
    table = trials.table
    if request.window is not None:
        raise trials.error(0, "the table holds durations alone, so it has no times for window. Leave that out.")
    if request.trial_columns:
        keys = [trials.task, trials.source, *(table.codes[name][trials.rows] for name in request.trial)]
        for d in np.flatnonzero(np.diff(ranks(keys, len(trials.rows))) == 0)[:1]:
            raise trials.error(
                d + 1,
                f"this trial has another row ({trials.place(d)}), but a table of durations alone has one for each. If "
                "they are different trials, add the column that tells them apart to trial or to task.",
            )
    written = trials.time + trials.origin
    for d in np.flatnonzero(written <= 0)[:1]:
        raise trials.error(d, f"a duration must be above zero, but is {written[d]:g}. Delete the row.")
    scale = np.full(len(written), request.time_scale or 1.0)
    for seconds in np.setdiff1d(np.nan_to_num(trials.unit, nan=1), 1) if request.time_scale is None else ():
        among = trials.unit == seconds
        scale[among] = _scale_of(trials, among, float(np.median(written[among])), request)
    return written * scale


def _scale_of(trials: Trials, among: np.ndarray, usual: float, request: Request) -> float:
    """To seconds, or 1 if the bounds are in the stated unit: whichever alone brings the durations within them."""
    assert request.pace is not None
    d = int(np.argmax(among))
    seconds = float(trials.unit[d])
    possible = [scale for scale in (seconds, 1.0) if request.pace.shortest <= usual * scale <= request.pace.longest]
    if len(possible) != 1:
        unit = trials.table.clocks[trials.source[d]].stated
        raise trials.error(
            d, f"durations are in {unit}. Give time_scale: {seconds:g} if the problem is in seconds, or 1 if in {unit}."
        )
    return possible[0]
