"""The rows of all sources as arrays, each row still knowing where it came from."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import Fault, as_labels, as_numbers, decimal_mark, natural_order
from .clocks import Clock, check_clocks, clock_of, sub_frames
from .columns import TOP_ROWS, Columns, warn_of_doubts
from .limits import LETTERS_SHOWN, check_size
from .markers import blank_hidden_markers
from .request import TIME, Column, Key, Request
from .sheet import Sheet
from .times import as_times
from .units import DEGREES, Units, check_units, stated_units

_MOST_UNREAD = 50  # columns that are searched for a label


class _Part(NamedTuple):
    """The rows of one source that aren't blank."""

    name: str
    stem: Hashable
    columns: Columns
    read: Callable[[Sequence[int]], pd.DataFrame]
    clock: Clock
    units: Units
    lines: np.ndarray
    labels: dict[Column, tuple[np.ndarray, list[Hashable]]]
    numbers: dict[Key, np.ndarray]
    faults: list[Fault]
    faulty: np.ndarray


class Table:
    """All rows, in the order read. Other modules refer to them by position.

    Attributes:
        stems, clocks, units: of each source; `source` is each row's index among them.
        labels: for each label column its labels, in natural order, then None; `codes` has each row's index.
        numbers: the columns of numbers that any source has.
        has_signals: if not, each row is a trial, and its time is its duration.
    """

    def __init__(self, sheets: Iterable[tuple[Hashable, Sheet]], request: Request) -> None:
        self._parts = parts = [_interpret(stem, sheet, request) for stem, sheet in sheets]
        sizes = [len(part.lines) for part in parts]
        check_size("The list of files", sum(sizes), "rows")
        self.stems = [part.stem for part in parts]
        self.clocks = [part.clock for part in parts]
        self.units = [part.units for part in parts]
        self._others: dict[int, pd.DataFrame] = {}
        check_clocks([(part.name, part.clock) for part in parts], request)
        check_units([(part.name, part.units) for part in parts], request)
        self.has_signals = parts[0].columns.has_signals
        for part in [part for part in parts if part.columns.has_signals != self.has_signals][:1]:
            raise InputError(
                f"Only one of {parts[0].name} and {part.name} holds durations alone. Read them separately."
            )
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
            shown = repr(cell[:LETTERS_SHOWN]) if isinstance(cell, str) else str(cell)
            raise self.error(row, cause.replace("{}", shown))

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

    def are_alike(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each of `rows` holds the same as its partner from the same source, also in columns not asked for."""
        alike = np.ones(len(rows), bool)
        for values in self.numbers.values():
            alike &= np.isclose(values[rows], values[others], rtol=0, atol=0, equal_nan=True)
        for source in np.unique(self.source[rows[alike]]):
            own = self.source[rows] == source
            for cells in self.other_cells(np.concatenate([rows[own], others[own]])).values():
                alike[own] &= np.equal(*pd.factorize(cells)[0].reshape(2, -1))
        return alike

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


def _interpret(stem: Hashable, sheet: Sheet, request: Request) -> _Part:
    units, cells = stated_units(sheet, request)
    columns = sheet.columns
    sheet = sheet._replace(cells=cells)
    warn_of_doubts(sheet.name, columns, request)
    positions = list(columns.numbers.values())
    time = columns.numbers[TIME]
    names = [name or i for i, name in enumerate(columns.names)]
    texts = (cells[i].dropna().unique()[:TOP_ROWS] for i in positions if cells[i].dtype.kind == "O")
    mark = sheet.decimal or decimal_mark(chain.from_iterable(texts)) or "."

    times = as_times(cells[time], names[time], mark)
    shares = sub_frames(times.values, sheet, mark)
    clock = clock_of(times, sheet, units, request, divided=shares is not None)
    numbers = {TIME: times.values if shares is None else times.values + shares}
    faults = [*sheet.faults, *times.faults]
    for key, i in columns.numbers.items():
        if key[0] == "event":
            events = as_times(cells[i], names[i], mark)
            numbers[key] = events.values + (events.origin - times.origin)
            faults += events.faults
        elif key != TIME:
            numbers[key], found = as_numbers(cells[i], names[i], mark)
            faults += found
        if key in request.angles and units.get(key) == DEGREES:
            numbers[key] = np.radians(numbers[key])
    labels = {name: as_labels(cells[i], mark) for name, i in columns.labels.items()}
    blank_hidden_markers(numbers, [codes for codes, _ in labels.values()], sheet, units, mark, request)

    # A row that only names a trial, or only gives a time that is no duration, holds nothing that could be lost.
    held = [values for key, values in numbers.items() if key != TIME or not columns.has_signals]
    has_values = np.any([~np.isnan(values) for values in held], axis=0)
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
    lines = cells.index.to_numpy()[keep]
    return _Part(sheet.name, stem, columns, sheet.read, clock, units, lines, labels, numbers, faults, bad[keep])
