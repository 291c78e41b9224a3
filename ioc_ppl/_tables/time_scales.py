"""From the unit of the time column to that of dt."""

import re

import numpy as np

from .names import seconds_in
from .request import Request
from .trials import Trials

# Samples are waypoints, and aren't interpolated, if they are usually further apart than this.
SPARSE = 5 - 1e-6  # steps
_SPARSE_IF_FEW = 1.5  # steps: a trial of few rows is likelier to list waypoints than to be a slow recording
FEW_ROWS = 8
_MILLISECOND_SPAN = 1500  # steps: a sparse trial this long still spans a step and a half if divided by 1000
_COUNTER = re.compile(r"frame|sample|index", re.I)


def are_waypoints(apart: np.ndarray, trials: Trials) -> np.ndarray:
    """Whether each trial, with rows so many steps `apart`, is too sparse to be interpolated."""
    return apart > np.where(trials.size <= FEW_ROWS, _SPARSE_IF_FEW, SPARSE)


def time_scales(trials: Trials, dt: np.ndarray, request: Request) -> np.ndarray:
    """For each trial, the factor from its times to the unit of its `dt`.

    Raises:
        InputError: time has two possible readings, or seems to be in milliseconds or frames with nothing to say so.
    """
    span = trials.time[trials.last] - trials.time[trials.first]
    usual = np.nan_to_num(trials.usual)
    scale = np.full(len(span), request.time_scale or 1.0)
    if request.time_scale is None:
        for seconds in np.setdiff1d(np.nan_to_num(trials.unit, nan=1), 1):
            among = trials.unit == seconds
            scale[among] = _scale_of(trials, among, usual / dt, span / dt, request)
        _refuse_frames(trials, dt)
    _check_stated_steps(trials, scale)

    with np.errstate(over="ignore"):
        apart = usual * scale / dt
        steps = span * scale / dt
    # With `steps` the grid can't be empty, so a stated scale is taken at its word.
    suspect = (apart > SPARSE) & (steps > _MILLISECOND_SPAN) & (request.steps is None or request.time_scale is None)
    for d in np.flatnonzero(suspect)[:1]:
        cause = "time looks like milliseconds" if scale[d] == 1 else f"time is multiplied by {scale[d]:g}, and then"
        raise trials.error(
            d,
            f"{cause}: rows are {usual[d] * scale[d]:g} apart while dt is {dt[d]:g}, so this trial would have "
            f"{steps[d]:,.0f} steps, mostly empty. Give time_scale, the factor from the table's time to the unit of "
            "dt: 0.001 for milliseconds, or 1/250 for frames at 250 Hz.",
            sample=1,
        )
    if request.time_scale is None:
        _warn_of_doubts(trials, apart, scale, dt, request)
    return scale


def _scale_of(trials: Trials, among: np.ndarray, apart: np.ndarray, steps: np.ndarray, request: Request) -> float:
    """The factor for the trials `among`, whose unit is known: 1 if dt has that unit too, or else that to seconds.

    `apart` and `steps` are each trial's usual interval and its length, over dt.
    """
    clocks = [trials.table.clocks[source] for source in np.unique(trials.source[among])]
    unit = clocks[0].stated
    seconds = clocks[0].unit or 1.0
    if any(clock.binding for clock in clocks):
        return seconds

    def is_possible(scale: float, other: float) -> bool:
        """Not if no trial has a step, nor if nearly all steps are empty: very many, or where `other` fills each."""
        filled = (apart * other > 0.5) & ~are_waypoints(apart * other, trials)
        empty = (apart * scale > SPARSE) & ((steps * scale > _MILLISECOND_SPAN) | filled)
        return not empty[among].any() and bool(request.steps or (steps[among] * scale >= 0.5).any())

    as_written = is_possible(1, seconds)
    in_seconds = is_possible(seconds, 1)
    # Sources in several units can share only seconds.
    mixed = len({clock.unit for clock in trials.table.clocks} - {None}) > 1
    if in_seconds and (mixed or not as_written):
        return seconds
    if as_written and not in_seconds and not mixed:
        return 1.0
    d = np.flatnonzero(among)[np.argmax(steps[among])]
    choice = f"Give time_scale: {seconds:g} if dt is in seconds, or 1 if it is in {unit}."
    raise trials.error(
        d,
        f"time is in {unit}, so this trial spans {steps[d] * seconds:.4g} steps if dt is in seconds, and "
        f"{steps[d]:.4g} if dt is in {unit}. {'Other files have another unit: convert one.' if mixed else choice}",
    )


def _check_stated_steps(trials: Trials, scale: np.ndarray) -> None:
    """A column of dt that states its unit says what time must become."""
    table = trials.table
    step = np.array([seconds_in(units.get(("context", "dt", 0))) or np.nan for units in table.units])
    needed = trials.unit / step[trials.source]
    for d in np.flatnonzero(~np.isnan(needed) & ~np.isclose(needed, scale, atol=0))[:1]:
        raise trials.error(
            d,
            f"the column of dt is in {table.units[trials.source[d]]['context', 'dt', 0]}, but time is read in another "
            f"unit. Convert that column, or give time_scale={needed[d]:g} if the problem works in its unit.",
        )


def _warn_of_doubts(trials: Trials, apart: np.ndarray, scale: np.ndarray, dt: np.ndarray, request: Request) -> None:
    """Warn where rows are taken for waypoints, though another unit would make a recording of them."""
    counted = np.isnan(trials.unit) & (dt < 1) & (trials.usual % 1 == 0) & (trials.size > FEW_ROWS)
    other = (scale > 1) | ((trials.unit < scale) & (dt < 1)) | counted
    for d in np.flatnonzero((apart > SPARSE) & other)[:1]:
        request.warn_once(
            "time_scale",
            f"{trials.place(d)}: time is read "
            f"{'as it stands' if scale[d] == 1 else 'as seconds'}, which puts the rows {apart[d]:g} steps apart, with "
            "nothing between them. Give time_scale, the factor to the unit of dt, which is 1 if it is in that unit.",
        )


def _refuse_frames(trials: Trials, dt: np.ndarray) -> None:
    clocks = trials.table.clocks
    named = np.array([bool(_COUNTER.search(clock.header + clock.stated)) for clock in clocks])[trials.source]
    counting = np.where(named, dt < 1, (trials.usual == 1) & (SPARSE * dt < 1) & (trials.size > FEW_ROWS))
    whole = np.logical_and.reduceat(trials.time % 1 == 0, trials.first)
    whole |= np.array([clock.divided for clock in clocks])[trials.source]
    for d in np.flatnonzero(np.isnan(trials.unit) & counting & whole & (trials.size > 1))[:1]:
        raise trials.error(
            d,
            f"time looks like frame numbers: it counts in whole numbers while dt is {dt[d]:g}. Give time_scale, "
            "the length of a frame, such as 1/250 at 250 Hz; or time_scale=1 if these are times in the unit of dt.",
            sample=1,
        )
