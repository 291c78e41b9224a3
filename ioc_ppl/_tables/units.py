"""The units that a source states, wherever it does so, and what follows from them."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile

import pandas as pd

from .._errors import InputError
from .cells import MISSING, is_units_row
from .columns import Row, Title, is_figure
from .names import degrees_in, is_unit, seconds_in, split_unit, standard_unit, unit_in, words_of
from .request import TIME, Key, Request
from .sheet import Sheet

Units = dict[Key, str]
"""The columns' units, in their standard spelling."""

DEGREES, RADIANS = "deg", "rad"

_MOST_UNIT_ROWS = 3  # under a header, counting empty ones
_WITH_DEGREES = re.compile(r"deg(?![cfk]$|cel|fahr)")  # but no temperature
_ANGULAR = re.compile(r"deg|rad|rev|turn|gon|arc")
_IN_DEGREES = re.compile(r"\bindegrees\W*(?:yes|true)\b|^\W*(?:all )?angles (?:are )?in degrees", re.I | re.M)
_IN_RADIANS = re.compile(r"\bindegrees\W*(?:no|false)\b", re.I)
# OpenSim's inDegrees holds for rotations only, and its other columns are known by their names.
_NO_ROTATION = re.compile(r"_t[xyz](?![a-z])|force|moment|torque|activation", re.I)
_SETTING = re.compile(r"(?:^|\t)(?:length |angle )?units?[\t :=]+([^\t\n]+)", re.I | re.M)


def stated_units(sheet: Sheet, request: Request) -> tuple[Units, pd.DataFrame]:
    """The units of the columns of numbers, and the cells without the rows of units.

    Raises:
        InputError: a column's header and its cell in a row of units disagree.
    """
    below, cells = _rows_of_units(sheet)
    beside = _beside_header(sheet)
    settings = _settings(sheet.above)
    units = {}
    for key, i in sheet.columns.numbers.items():
        name = sheet.columns.names[i]
        timed = key[0] in ("time", "event") or key[1] == "dt"
        own, hinted = _in_title(sheet.columns.titles[i], timed=timed)
        if is_unit(own) and is_unit(below.get(i, "")) and standard_unit(own) != standard_unit(below[i]):
            raise InputError(f"{sheet.name}: the column {name!r} has {below[i]} in its row of units. Correct one.")
        general = [unit for unit in settings if not (timed or (_ANGULAR.search(unit) and _NO_ROTATION.search(name)))]
        # The m of theta_m, or a whole file's mm, says nothing about an angle.
        hints = [
            unit for unit in [hinted, *general] if key not in request.angles or _ANGULAR.search(standard_unit(unit))
        ]
        if unit := _first([below.get(i, ""), own, beside.get(i, ""), *hints]):
            units[key] = standard_unit(unit)
    return units, cells


def title_unit(title: Title) -> str:
    """The unit that ends a cell of the header, or else is one of its lower cells."""
    return _first([*(split_unit(cell)[1] for cell in title[::-1]), *filter(is_unit, title[:0:-1])])


def check_units(sources: Sequence[tuple[str, Units]], request: Request) -> None:
    """Refuse a quantity that the named sources state in two units, and warn of angles that are read as they are."""
    first: dict[tuple[str, int], tuple[str, str]] = {}
    for source, units in sources:
        for key, unit in units.items():
            role, name, entry = key
            if role in ("time", "event"):
                continue
            # A start is a value of its state.
            quantity = (request.problem.states[entry], 0) if role == "start" else (name, entry)
            unit = RADIANS if key in request.angles and unit == DEGREES else unit
            place = f"{source} (column {name!r})" if role == "start" else source
            other_place, other = first.setdefault(quantity, (place, unit))
            if other != unit:
                raise InputError(
                    f"{quantity[0]!r} is in {other} in {other_place}, but in {unit} in {place}. Convert one."
                )
    for source, units in sources:
        _warn_of_angles(source, units, request)


def _warn_of_angles(source: str, units: Units, request: Request) -> None:
    for key, unit in units.items():
        if key in request.angles:
            if unit not in (DEGREES, RADIANS, "-"):
                message = (
                    f"{source}: the angle {key[1]!r} is in {unit}, but is read as radians. Convert it to deg or rad."
                )
                request.warn_once(("unit", key), message)
        elif _WITH_DEGREES.search(unit):
            request.warn_once(
                ("unit", key),
                f"{source}: {key[1]!r} is in degrees ({unit}) and is read as it is, since only problem.angles become "
                "radians. If the problem expects radians, convert the column.",
            )
    for key in request.angles - units.keys():
        if key[0] == "start" and units.get(("signal", state := request.problem.states[key[2]], 0)) == DEGREES:
            request.warn_once(
                ("unit", key),
                f"{source}: {state!r} is converted from degrees, but its start {key[1]!r} states no unit, and is "
                "read as radians. Add (deg) or (rad) to that column's name.",
            )


def _in_title(title: Title, *, timed: bool) -> tuple[str, str]:
    """The unit that a column's header plainly states; or else one that its words suggest, as in `timeMs` or `x_m`."""
    unit = title_unit(title)
    name = " ".join(title)
    # A last letter may be a subscript, and a cell of its own an axis or a marker, such as ML.
    letter = len(unit) == 1 and unit.isalpha() and any(cell.endswith(unit) for cell in title)
    if unit and not letter and unit not in title:
        return unit, ""
    durations = [word for word in words_of(name).split() if timed and len(word) > 1 and seconds_in(word)]
    return "", _first([*durations[::-1], "" if letter else unit, degrees_in(name), unit])


def _first(units: Sequence[str]) -> str:
    return next(filter(None, units), "")


def _rows_of_units(sheet: Sheet) -> tuple[dict[int, str], pd.DataFrame]:
    """By position, what the rows of units under the header state; and the rows that follow them."""
    positions = sorted(set(sheet.columns.numbers.values()))
    time = sheet.columns.numbers[TIME]
    units: dict[int, str] = {}
    cells = sheet.cells
    for _ in range(_MOST_UNIT_ROWS):
        if len(cells) and is_units_row(cells[time].iloc[0], row := cells.iloc[0].loc[positions]):
            units |= _units_in(row.dropna().map(str).to_dict(), time)
            cells = cells.iloc[1:]
    return units, cells


def _beside_header(sheet: Sheet) -> dict[int, str]:
    """By position, the units in a row above the names or in a comment, where the time's unit shows such a row."""
    positions = sheet.columns.numbers.values()
    time = sheet.columns.numbers[TIME]
    for row in takewhile(lambda row: not any(map(is_figure, row)), reversed(sheet.above)):
        cells = {i: row[i] for i in positions if i < len(row)}
        if cells.get(time) not in sheet.columns.titles[time]:
            units = {i: unit for i, cell in cells.items() if (unit := unit_in(cell))}
            if len(units) > 1 and seconds_in(units.get(time, "")):
                return units
    return {}


def _units_in(cells: Mapping[int, str], time: int) -> dict[int, str]:
    """Beside a unit of time any word is a unit. Elsewhere the row may name axes or sides, so it must look like one."""
    timed = seconds_in(cells.get(time, ""))
    texts = {i: cell.strip() for i, cell in cells.items() if cell.strip(" []()") not in MISSING}
    return {i: unit for i, text in texts.items() if (unit := unit_in(text) or (text if timed else ""))}


def _settings(above: Sequence[Row]) -> list[str]:
    """The units that the lines above the header state for the whole file, as OpenSim's .mot, .sto and .trc do."""
    lines = "\n".join("\t".join(filter(None, row)) for row in above)
    stated = [
        *([DEGREES] if _IN_DEGREES.search(lines.replace("\t", " ")) else []),
        *([RADIANS] if _IN_RADIANS.search(lines) else []),
        *(cell.strip() for cell in _SETTING.findall(lines)),
        *(
            value
            for names, values in zip(above, above[1:], strict=False)
            for name, value in zip(names, values, strict=False)
            if name == "Units" and "DataRate" in names
        ),
    ]
    return [standard_unit(unit) for unit in stated if is_unit(unit) and not seconds_in(unit)]
