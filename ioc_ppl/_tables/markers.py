"""Markers that no camera saw, which motion-capture programs write as three zeros."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .cells import as_numbers
from .names import words_of
from .request import TIME, Key, Request
from .sheet import Sheet
from .units import Units

_LENGTH = re.compile(r"[umck]?m|in|ft|px")
# These jump to zero and rest there, or start from it: forces, moments, rates and rotations. "@" is the axis.
_NO_POSITION = re.compile(
    r"force|grf|\b(load|thrust|moment|torque|acc|vel|speed|rate|gyr|omega|rot|ang)|\b[fmtavw] ?@|\bf ?\d+ ?@"
)
# A jump is so many times the marker's fast steps. Where a trial starts or ends at zero, only one side can show it,
# and a reach's first step may be its largest by far.
_JUMP_INSIDE, _JUMP_AT_END = 3, 6
_FAST = 0.95  # the quantile of the steps, which leaves out a few glitches
_FAR = 0.05  # of the marker's greatest distance from the origin: less may be one unit of a coarse sensor


def blank_hidden_markers(
    numbers: dict[Key, np.ndarray],
    labels: Sequence[np.ndarray],
    sheet: Sheet,
    units: Units,
    mark: str,
    request: Request,
) -> None:
    """Set to NaN each coordinate in `numbers` where its marker is hidden. The codes `labels` tell trials apart."""
    markers = {
        key: axes
        for key, i in sheet.columns.numbers.items()
        if key[0] in ("signal", "context", "start") and (numbers[key] == 0).any()
        if (axes := _axes(sheet.columns.names, i)) and _is_position(key, sheet.columns.names, axes, units, request)
    }
    if not markers:
        return
    cells = sheet.read(sorted({i for axes in markers.values() for i in axes})).reindex(sheet.cells.index)
    order = np.lexsort([numbers[TIME], *labels])
    trial = np.cumsum(np.any([np.diff(codes[order], prepend=0) != 0 for codes in [0 * order, *labels]], axis=0))
    for key, axes in markers.items():
        points = np.column_stack([as_numbers(cells[i], i, mark)[0] for i in axes])[order]
        whole = ~np.isnan(points).any(axis=1)
        hidden = _hidden(points[whole], trial[whole], may_step=key[0] == "context")
        numbers[key][order[whole][hidden]] = np.nan


def _axes(names: list[str], column: int) -> list[int]:
    """The three columns whose names differ from this one's only in x, y and z, if there are such."""
    name = names[column]
    for letter in re.finditer("[xyzXYZ]", name):
        axes = "XYZ" if letter[0].isupper() else "xyz"
        wanted = [name[: letter.start()] + axis + name[letter.end() :] for axis in axes]
        if set(wanted) <= set(names):
            # Several markers may all be called X, Y and Z.
            first = column - axes.index(letter[0])
            return [*range(first, first + 3)] if names[first : first + 3] == wanted else [*map(names.index, wanted)]
    return []


def _is_position(key: Key, names: list[str], axes: list[int], units: Units, request: Request) -> bool:
    if key in units:
        return bool(_LENGTH.fullmatch(units[key]))
    x = names[axes[0]]
    y = names[axes[1]]
    name = "".join(a if a == b else "@" for a, b in zip(x, y, strict=True))
    commanded = key[1] in request.problem.inputs
    return not (commanded or key in request.angles or _NO_POSITION.search(words_of(f"{name} {key[1]}")))


def _hidden(points: np.ndarray, trial: np.ndarray, *, may_step: bool) -> np.ndarray:
    """Which points, in order of trial and time, are zeros that the marker jumps to or from on every side.

    What `may_step`, such as a target, counts only if it otherwise keeps moving.
    """
    zero = ~points.any(axis=1)
    seen = np.flatnonzero(~zero)
    steps = np.linalg.norm(np.diff(points[seen], axis=0), axis=1) / np.diff(seen)
    inside = np.diff(trial[seen]) == 0
    by_trial = pd.Series(steps[inside]).groupby(trial[seen[1:]][inside])
    fast = by_trial.quantile(_FAST, interpolation="higher").reindex(trial).to_numpy()
    moving = by_trial.median().reindex(trial).to_numpy() > 0

    distance = pd.Series(np.where(zero, np.nan, np.linalg.norm(points, axis=1))).groupby(trial)
    before = distance.ffill().to_numpy()
    after = distance.bfill().to_numpy()
    least = np.where(np.isnan(before + after), _JUMP_AT_END, _JUMP_INSIDE) * fast
    jumps = np.fmin(before, after) > np.maximum(least, _FAR * distance.transform("max").to_numpy())
    return zero & jumps & (moving | (not may_step))
