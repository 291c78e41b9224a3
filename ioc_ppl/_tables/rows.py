"""The rows of all sources as arrays, each row still knowing where it came from."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import as_labels, as_numbers, decimal_mark, is_units_row, natural_order
from .headers import TOP_ROWS
from .limits import check_size
from .request import TIME, Key, Request
from .sheet import Fault, Sheet

_LETTERS_SHOWN = 60  # of a cell, in a message


class _Part(NamedTuple):
    """The rows of one source that aren't blank."""

    name: str
    stem: str
    lines: np.ndarray
    labels: dict[str, tuple[np.ndarray, list[Hashable]]]
    numbers: dict[Key, np.ndarray]
    faults: list[Fault]
    faulty: np.ndarray


class Table:
    """All rows, in the order read. Other modules refer to them by position.

    Attributes:
        stems: a name for each source; `source` is each row's index among them.
        labels: for each label column its labels, in natural order, then None; `codes` has each row's index.
        numbers: the columns of numbers that any source has.
    """

    def __init__(self, sheets: Iterable[tuple[str, Sheet]], request: Request) -> None:
        self._parts = parts = [_interpret(stem, sheet, request) for stem, sheet in sheets]
        sizes = [len(part.lines) for part in parts]
        check_size("The list of files", sum(sizes), "rows")
        self.stems = [part.stem for part in parts]
        self.source = np.repeat(np.arange(len(parts), dtype=np.int32), sizes)
        self._lines = np.concatenate([part.lines for part in parts])
        self._faulty = np.concatenate([part.faulty for part in parts])
        self.numbers = {
            key: np.concatenate([p.numbers.pop(key, np.full(len(p.lines), np.nan)) for p in parts])
            for key in request.numbers
            if any(key in part.numbers for part in parts)
        }
        self.labels: dict[str, list[Hashable]] = {}
        self.codes: dict[str, np.ndarray] = {}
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

    def label(self, names: Sequence[str], row: int) -> Hashable:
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


def _interpret(stem: str, sheet: Sheet, request: Request) -> _Part:
    columns, cells = sheet.columns, sheet.cells
    positions = list(columns.numbers.values())
    if len(cells) and is_units_row(cells[columns.numbers[TIME]].iloc[0], cells.iloc[0].loc[positions]):
        cells = cells.iloc[1:]
    texts = (cells[i].dropna().unique()[:TOP_ROWS] for i in positions if cells[i].dtype.kind == "O")
    mark = sheet.decimal or decimal_mark(chain.from_iterable(texts)) or "."

    numbers, faults = {}, list(sheet.faults)
    for key, i in columns.numbers.items():
        numbers[key], found = as_numbers(cells[i], columns.names[i], mark)
        faults += found
    labels = {name: as_labels(cells[i], mark) for name, i in columns.labels.items()}

    # A row that only names a trial, or only gives a time, holds nothing that could be lost.
    has_values = np.any([~np.isnan(values) for key, values in numbers.items() if key != TIME], axis=0)
    absent = {columns.numbers[TIME]: np.isnan(numbers[TIME])}
    for name, (codes, distinct) in labels.items():
        absent[columns.labels[name]] = np.array([label is None for label in distinct])[codes]
    for i, empty in absent.items():
        cause = f"the row has values, but nothing in column {columns.names[i]!r}. Fill it in, or delete the row."
        faults.append(Fault(cells[i][empty & has_values], cause))
    bad = cells.index.isin(np.concatenate([fault.cells.index.to_numpy(int) for fault in faults]))
    keep = bad | ~np.any(list(absent.values()), axis=0)
    if not keep.any():
        raise InputError(f"{sheet.name} has a header, but no rows of data.")

    for name in request.labels:
        codes, distinct = labels.get(name, (np.zeros(len(cells), int), [stem]))
        labels[name] = codes[keep], distinct
    numbers = {key: values[keep] for key, values in numbers.items()}
    return _Part(sheet.name, stem, cells.index.to_numpy()[keep], labels, numbers, faults, bad[keep])
