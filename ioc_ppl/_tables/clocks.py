"""What each source says about its times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .cells import as_numbers
from .names import fold, seconds_in
from .request import TIME, Request
from .sheet import Sheet
from .times import Times, epoch_unit
from .units import Units, title_unit


class Clock(NamedTuple):
    """The time column of one source."""

    header: str
    origin: int
    period: int
    stated: str  # the unit's name, which is empty if there is none
    unit: float | None  # in seconds, where stamps, a stated unit or the size of the numbers tell it
    binding: bool  # The unit is applied even where the numbers would make sense as they are.
    divided: bool  # The numbers are frames, to which sub-frames were added.


def clock_of(times: Times, sheet: Sheet, units: Units, request: Request, *, divided: bool) -> Clock:
    """A header's unit binds if the column was asked for without it. Any other may also be the unit of dt.

    Raises:
        InputError: a column of events has another unit.
    """
    column = sheet.columns.numbers[TIME]
    header = sheet.columns.names[column]
    first = times.values[~np.isnan(times.values)][:1].sum() + times.origin
    stated = "s" if times.stamps else units.get(TIME) or epoch_unit(first)
    for key, unit in units.items():
        if key[0] == "event" and unit != units.get(TIME, stated or unit):
            raise InputError(f"{sheet.name}: {key[1]!r} is in {unit}, but time isn't. Convert one.")
    in_header = seconds_in(title_unit(sheet.columns.titles[column])) is not None
    binding = in_header and fold(request.numbers[TIME][0]) != fold(header)
    return Clock(header, times.origin, times.period, stated, seconds_in(stated), binding, divided)


def check_clocks(sources: Sequence[tuple[str, Clock]], request: Request) -> None:
    """Refuse the named sources if their times have different units, unless each can simply become seconds."""
    names = {clock.stated: name for name, clock in reversed(sources) if clock.stated}
    if len(names) < 2:
        return
    if request.time_scale is not None:
        cause = "one time_scale can't fit both. Leave it out if dt is in seconds, or convert one"
    elif isinstance(request.window, tuple) and not all(isinstance(edge, str) for edge in request.window):
        cause = "one window can't fit both. Convert one"
    elif not all(map(seconds_in, names)):
        cause = "nothing relates the two. Convert one"
    else:
        return
    units = ", but ".join(f"in {unit} in {name}" for unit, name in reversed(names.items()))
    raise InputError(f"Time is {units}, and {cause}.")


def sub_frames(frames: np.ndarray, sheet: Sheet, mark: str) -> np.ndarray | None:
    """The share of a frame that Vicon's `Sub Frame` adds to each row, if time is the `Frame` and they are in use."""
    columns = sheet.columns
    named = {fold(cell).replace("-", ""): i for i, title in enumerate(columns.titles) for cell in title}
    if "subframe" not in named or named.get("frame") != columns.numbers[TIME] or (frames % 1 > 0).any():
        return None
    cells = sheet.read([named["subframe"]]).iloc[:, 0].reindex(sheet.cells.index)
    numbers = as_numbers(cells, "Sub Frame", mark)[0]
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if len(distinct) < 2:
        return None
    # The file doesn't say how many make a frame, and its rows may have been thinned.
    return (numbers - distinct[0]) / (np.ptp(distinct) + np.diff(distinct).min())
