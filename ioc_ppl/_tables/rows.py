"""The rows of all sources as arrays, each row still knowing where it came from."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import Fault, as_labels, as_numbers, decimal_mark, is_units_row, natural_order
from .clocks import Clock, clock_of
from .columns import Columns, warn_of_doubts
from .headers import TOP_ROWS
from .limits import check_size
from .names import fold, seconds_in
from .request import TIME, Column, Key, Request
from .sheet import Sheet
from .times import as_times

_MOST_UNIT_ROWS = 3  # under a header, counting empty ones
_MOST_UNREAD = 50  # columns that are searched for a label
_LETTERS_SHOWN = 60  # of a cell, in a message


class _Part(NamedTuple):
    """The rows of one source that aren't blank."""

    name: str
    stem: Hashable
    columns: Columns
    read: Callable[[Sequence[int]], pd.DataFrame]
    clock: Clock
    lines: np.ndarray
    labels: dict[Column, tuple[np.ndarray, list[Hashable]]]
    numbers: dict[Key, np.ndarray]
    faults: list[Fault]
    faulty: np.ndarray


class Table:
    """All rows, in the order read. Other modules refer to them by position.

    Attributes:
        stems, clocks: of each source; `source` is each row's index among them.
        labels: for each label column its labels, in natural order, then None; `codes` has each row's index.
        numbers: the columns of numbers that any source has.
    """

    def __init__(self, sheets: Iterable[tuple[Hashable, Sheet]], request: Request) -> None:
        self._parts = parts = [_interpret(stem, sheet, request) for stem, sheet in sheets]
        sizes = [len(part.lines) for part in parts]
        check_size("The list of files", sum(sizes), "rows")
        self.stems = [part.stem for part in parts]
        self.clocks = [part.clock for part in parts]
        self._others: dict[int, pd.DataFrame] = {}
        _check_units(parts)
        request.trial_columns = [name for name in request.trial if name in parts[0].columns.labels]
        self.source = np.repeat(np.arange(len(parts), dtype=np.int32), sizes)
        self._lines = np.concatenate([part.lines for part in parts])
        self._faulty = np.concatenate([part.faulty for part in parts])
        self.numbers = {
            key: np.concatenate([p.numbers.pop(key, np.full(len(p.lines), np.nan)) for p in parts])
            for key in request.numbers
            if any(key in part.numbers for part in parts)
        }
        self.labels: dict[Column, list[Hashable]] = {}
        self.codes: dict[Column, np.ndarray] = {}
        for name in request.labels:
            columns = [part.labels.pop(name) for part in parts]
            distinct = dict.fromkeys(chain.from_iterable(labels for _, labels in columns))
            distinct.pop(None, None)
            self.labels[name] = [*sorted(distinct, key=natural_order), None]
            rank = {label: i for i, label in enumerate(self.labels[name])}
            recoded = [np.array([rank[label] for label in labels], np.int32)[codes] for codes, labels in columns]
            self.codes[name] = np.concatenate(recoded)

    def place(self, row: int) -> str:
        """A row as the user would look it up."""
        return f"{self._parts[self.source[row]].name}, row {self._lines[row]}"

    def error(self, row: int, cause: str) -> InputError:
        """The error to raise about a row."""
        return InputError(f"{self.place(row)}: {cause}")

    def check(self, rows: np.ndarray) -> None:
        """Raise the fault of the first of `rows` that has one."""
        for row in rows[self._faulty[rows]][:1]:
            line = self._lines[row]
            cells, cause = next(f for f in self._parts[self.source[row]].faults if line in f.cells.index)
            cell = cells.loc[line]
            raise self.error(
                row, cause.replace("{}", repr(cell[:_LETTERS_SHOWN]) if isinstance(cell, str) else str(cell))
            )

    def unread(self, source: int) -> dict[int, str]:
        """By position, the names of a source's columns that aren't time, a recording or a label."""
        columns = self._parts[source].columns
        used = {i for (role, *_), i in columns.numbers.items() if role in ("time", "signal")}
        others = sorted(set(range(len(columns.names))) - used - set(columns.labels.values()))
        return {i: columns.names[i] or str(i) for i in others[:_MOST_UNREAD]}

    def other_cells(self, rows: np.ndarray) -> dict[str, pd.Series]:
        """The cells of those columns, for rows of one source."""
        source = int(self.source[rows[0]])
        names = self.unread(source)
        if names and source not in self._others:
            self._others[source] = self._parts[source].read(list(names))
        return {name: self._others[source][i].reindex(self._lines[rows]).astype(str) for i, name in names.items()}

    def label(self, names: Sequence[Column], row: int) -> Hashable:
        """A row's label in one column, or the tuple of its labels in several."""
        labels = tuple(self.labels[name][self.codes[name][row]] for name in names)
        return labels[0] if len(labels) == 1 else labels


def ranks(keys: Iterable[np.ndarray], size: int) -> np.ndarray:
    """Numbers 0, 1, ... for the distinct combinations of whole-number keys, in lexical order."""
    combined = np.zeros(size, np.int64)
    for key in keys:
        if key.min() < key.max():
            combined = pd.factorize(combined * (int(key.max()) + 1) + key, sort=True)[0]
    return combined


def _check_units(parts: list[_Part]) -> None:
    stated: dict[Key, tuple[str, str]] = {}
    for part in parts:
        for key, unit in part.columns.units.items():
            name, first = stated.setdefault(key, (part.name, unit))
            if key[0] == "signal" and fold(first) != fold(unit):
                raise InputError(f"{key[1]!r} is in {first} in {name}, but in {unit} in {part.name}. Convert one.")
            seconds = {seconds_in(unit), seconds_in(part.columns.units.get(TIME, ""))}
            if key[0] == "event" and len(seconds - {None}) > 1:
                raise InputError(f"{part.name}: {key[1]!r} is in {unit}, but time isn't. Convert one.")


def _interpret(stem: Hashable, sheet: Sheet, request: Request) -> _Part:
    columns, cells = sheet.columns, sheet.cells
    warn_of_doubts(sheet.name, columns, request)
    positions, time = list(columns.numbers.values()), columns.numbers[TIME]
    names = [name or i for i, name in enumerate(columns.names)]
    unit = columns.units.get(TIME, "")
    for _ in range(_MOST_UNIT_ROWS):
        if len(cells) and is_units_row(cell := cells[time].iloc[0], cells.iloc[0].loc[positions]):
            unit, cells = unit or (str(cell) if seconds_in(cell) else ""), cells.iloc[1:]
    texts = (cells[i].dropna().unique()[:TOP_ROWS] for i in positions if cells[i].dtype.kind == "O")
    mark = sheet.decimal or decimal_mark(chain.from_iterable(texts)) or "."

    times = as_times(cells[time], names[time], mark)
    numbers, faults = {TIME: times.values}, [*sheet.faults, *times.faults]
    for key, i in columns.numbers.items():
        if key[0] == "event":
            events = as_times(cells[i], names[i], mark)
            numbers[key] = events.values + (events.origin - times.origin)
            faults += events.faults
        elif key != TIME:
            numbers[key], found = as_numbers(cells[i], names[i], mark)
            faults += found
    labels = {name: as_labels(cells[i], mark) for name, i in columns.labels.items()}

    # A row that only names a trial, or only gives a time, holds nothing that could be lost.
    has_values = np.any([~np.isnan(values) for key, values in numbers.items() if key != TIME], axis=0)
    absent = {columns.numbers[TIME]: np.isnan(numbers[TIME])}
    for name, (codes, distinct) in labels.items():
        absent[columns.labels[name]] = np.array([label is None for label in distinct])[codes]
    for i, empty in absent.items():
        cause = f"the row has values, but nothing in column {names[i]!r}. Fill it in, or delete the row."
        faults.append(Fault(cells[i][empty & has_values], cause))
    bad = cells.index.isin(np.concatenate([fault.cells.index.to_numpy(int) for fault in faults]))
    keep = bad | ~np.any(list(absent.values()), axis=0)
    if not keep.any():
        raise InputError(f"{sheet.name} has a header, but no rows of data.")

    for name in request.labels:
        codes, distinct = labels.get(name, (np.zeros(len(cells), int), [stem]))
        labels[name] = codes[keep], distinct
    numbers = {key: values[keep] for key, values in numbers.items()}
    clock, lines = clock_of(times, columns.names[time], unit, request), cells.index.to_numpy()[keep]
    return _Part(sheet.name, stem, columns, sheet.read, clock, lines, labels, numbers, faults, bad[keep])
