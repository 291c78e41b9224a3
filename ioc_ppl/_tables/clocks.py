"""The unit of the time column."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .names import fold, seconds_in
from .request import TIME, Request
from .times import Times, epoch_unit

if TYPE_CHECKING:
    from .trials import Trials

# Samples are waypoints, and aren't interpolated, if they are usually further apart than this.
SPARSE = 5 - 1e-6  # steps
FEW_ROWS = 8
_MILLISECOND_SPAN = 1500  # steps: a sparse trial this long still spans a step and a half if divided by 1000
_COUNTER = re.compile(r"frame|sample|index", re.I)


class Clock(NamedTuple):
    """What one source says about its times."""

    header: str
    origin: int
    period: int
    unit: float | None  # in seconds, where stamps, a header or the size of the numbers tell it
    binding: bool  # The unit is applied even where the numbers would make sense as they are.


def clock_of(times: Times, header: str, unit: str, request: Request) -> Clock:
    """A column that was asked for by its whole header is in the unit of dt. One found without its unit isn't."""
    stated = 1.0 if times.stamps else seconds_in(unit)
    first = times.values[~np.isnan(times.values)][:1].sum() + times.origin
    wanted = fold(request.numbers[TIME][0])
    binding = stated is not None and fold(unit) in fold(header) and wanted != fold(header)
    return Clock(header, times.origin, times.period, stated or epoch_unit(first), binding)


def time_scales(trials: "Trials", dt: np.ndarray, request: Request) -> np.ndarray:
    """For each trial, the factor from its times to the unit of its `dt`.

    Raises:
        InputError: time seems to be in milliseconds or in frames, and nothing says which.
    """
    clocks, source = trials.table.clocks, trials.source
    span, rows = trials.time[trials.last] - trials.time[trials.first], trials.last - trials.first + 1
    usual = np.nan_to_num(trials.usual)
    if request.time_scale is not None:
        scale = np.full(len(source), request.time_scale)
    else:
        unit = np.array([clock.unit or 1.0 for clock in clocks])[source]
        sparse = (usual > SPARSE * dt) & (span > _MILLISECOND_SPAN * dt)
        counted = (usual > SPARSE * dt) & (unit < 1) & (usual * unit <= SPARSE * dt) & (rows > FEW_ROWS)
        short = np.bincount(source, span >= dt / 2, len(clocks)) == 0
        senseless = (np.bincount(source, sparse | counted, len(clocks)) > 0)[source] | (short[source] & (unit > 1))
        scale = np.where(senseless | np.array([clock.binding for clock in clocks])[source], unit, 1.0)
        _refuse_frames(trials, dt, rows)

    with np.errstate(over="ignore"):
        apart, steps = usual * scale / dt, span * scale / dt
    # With `steps` the grid can't be empty, so a stated scale is taken at its word.
    suspect = (apart > SPARSE) & (steps > _MILLISECOND_SPAN) & (request.steps is None or request.time_scale is None)
    for d in np.flatnonzero(suspect)[:1]:
        cause = "time looks like milliseconds" if scale[d] == 1 else f"time is multiplied by {scale[d]:g}, and then"
        raise trials.table.error(
            trials.rows[trials.first[d] + 1],
            f"{cause}: rows are {usual[d] * scale[d]:g} apart while dt is {dt[d]:g}, so this trial would have "
            f"{steps[d]:,.0f} steps, mostly empty. Give time_scale, the factor from the table's time to the unit of "
            "dt: 0.001 for milliseconds, or 1/250 for frames at 250 Hz.",
        )
    if request.time_scale is None:
        _warn_of_doubts(trials, apart, scale, dt, request)
    return scale


def _warn_of_doubts(trials: "Trials", apart: np.ndarray, scale: np.ndarray, dt: np.ndarray, request: Request) -> None:
    """Warn where rows are taken for waypoints, though another unit would make a recording of them."""
    unit = np.array([clock.unit or np.nan for clock in trials.table.clocks])[trials.source]
    counted = np.isnan(unit) & (dt < 1) & (trials.usual % 1 == 0) & (trials.last - trials.first >= FEW_ROWS)
    other = (scale > 1) | ((unit < scale) & (dt < 1)) | counted
    for d in np.flatnonzero((apart > SPARSE) & other)[:1]:
        request.warn_once(
            "time_scale",
            f"{trials.table.place(trials.rows[trials.first[d]])}: time is read "
            f"{'as it stands' if scale[d] == 1 else 'as seconds'}, which puts the rows {apart[d]:g} steps apart, with "
            "nothing between them. Give time_scale, the factor to the unit of dt, which is 1 if it is in that unit.",
        )


def _refuse_frames(trials: "Trials", dt: np.ndarray, rows: np.ndarray) -> None:
    clocks = trials.table.clocks
    unknown = np.array([clock.unit is None for clock in clocks])[trials.source]
    named = np.array([bool(_COUNTER.search(clock.header)) for clock in clocks])[trials.source]
    suspect = unknown & np.where(named, dt < 1, (trials.usual == 1) & (SPARSE * dt < 1) & (rows > FEW_ROWS))
    if suspect.any():
        whole = np.logical_and.reduceat(trials.time % 1 == 0, trials.first)
        for d in np.flatnonzero(suspect & whole & (rows > 1))[:1]:
            raise trials.table.error(
                trials.rows[trials.first[d] + 1],
                f"time looks like frame numbers: it counts in whole numbers while dt is {dt[d]:g}. Give time_scale, "
                "the length of a frame, such as 1/250 at 250 Hz; or time_scale=1 if these are times in the unit of dt.",
            )
