"""Delimited text: its cells, and the line that each row is on."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, filterfalse, islice, repeat
from operator import attrgetter, itemgetter
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import MISSING, Fault, decimal_mark
from .encoding import ADVICE, WESTERN, as_utf8
from .headers import TOP_ROWS
from .layout import data_lines
from .limits import WIDE, check_size
from .request import Request
from .sections import find_section
from .sheet import Sheet
from .times import LONG_INTEGER

_LONGEST_CELL = 2**31 - 1  # the most that `csv` takes on every platform
_LETTERS_SHOWN = 60  # of a label, in a message

_Measure = TypeVar("_Measure")


class _Reader(Protocol):
    """What `csv.reader` returns."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...


def read_text(name: str, data: bytes, request: Request) -> Sheet:
    """The table in the bytes of a CSV, TSV or other delimited file."""
    data, assumed = as_utf8(name, data, request.encoding)
    check_size(name, data.count(b"\n"), "rows")
    with _long_cells():
        try:
            data, skipped, layout = find_section(name, data, request)
        except InputError as error:
            if assumed not in (None, "utf_8") and not data.isascii():
                raise InputError(f"{error} If these look garbled, the file's encoding is unknown. {ADVICE}") from None
            raise
        columns, separator, above = layout.columns, layout.separator, skipped + layout.above - 1
        body = _Body(name, data_lines(name, data, layout, request), separator, above)
        del data
        top = body.measure(lambda reader: list(islice(reader, 1, TOP_ROWS)))
        widths, ends = body.measure(_widths_and_ends)
        check_size(f"{name}, row {ends[widths.argmax()] + above},", widths.max(), "columns", WIDE)
        check_size(name, len(widths) * widths.max(), "cells")
        named = max([i for i, header in enumerate(columns.names) if header] + columns.positions) + 1
        short = body.filled((widths > 0) & (widths < named), 0)
        long = body.filled(widths > widths[0], widths[0])
    text, width, lines = body.padded(widths, ends), widths.max(), pd.Index(ends[:-1] + above + 1)

    samples = {i: [row[i] for row in top if i < len(row)] for i in columns.numbers.values()}
    mark = decimal_mark(chain.from_iterable(samples.values()))
    times = [i for (role, *_), i in columns.numbers.items() if role in ("time", "event")]
    exact = [i for i in times if any(re.fullmatch(LONG_INTEGER, cell.strip()) for cell in samples[i])]

    def read(positions: Sequence[int]) -> pd.DataFrame:
        labels = [i for i in positions if i in columns.labels.values()]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # as_numbers deals with mixed columns.
            cells = pd.read_csv(
                io.BytesIO(text),
                sep=separator,
                header=0,
                names=range(width),
                usecols=positions,
                dtype=dict.fromkeys(exact, "object") | dict.fromkeys(labels, "category"),
                na_values={i: MISSING for i in positions if i not in labels},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=separator != " ",
                decimal="," if mark == "," and separator != "," else ".",
            )
        return cells.set_axis(lines)

    cells = read(columns.positions)
    ragged = Fault(
        pd.Series(widths[1:], lines)[(short | long)[1:]],
        f"the {'header' if any(columns.names) else 'first row'} has {named} cells, but this row has {{}}. "
        f"Look for a missing or stray {separator!r}, or a line that is not data.",
    )
    if assumed == WESTERN:
        labels = (label for i in columns.labels.values() for label in map(str, cells[i].cat.categories))
        for label in islice(filterfalse(str.isascii, labels), 1):
            request.warn_once(
                "encoding",
                f"{name} isn't Unicode, so it is read as Windows-1252 ({WESTERN}), in which a label is "
                f"{label[:_LETTERS_SHOWN]!r}. If that is garbled, the file has another encoding. {ADVICE}",
            )
    return Sheet(name, columns, cells, read, [ragged], mark, layout.top)


@contextmanager
def _long_cells() -> Iterator[None]:
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


class _Body:
    """A file from its header on. pandas tells neither a row's line nor its width, so `csv` measures them."""

    def __init__(self, name: str, data: bytes, separator: str, above: int) -> None:
        self.name, self.data, self.separator, self.above = name, data, separator, above

    def _reader(self) -> _Reader:
        lines = io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="\n")
        return csv.reader(lines, delimiter=self.separator, skipinitialspace=self.separator != " ", strict=True)

    def measure(self, function: Callable[[_Reader], _Measure]) -> _Measure:
        """The result of `function` on a `csv` reader of the rows."""
        try:
            return function(self._reader())
        except csv.Error as error:
            begun = self._last_whole_row() + self.above + 1
            raise InputError(
                f"{self.name}, row {begun}: a quoted cell doesn't end properly ({error}). "
                "Look for a stray quotation mark."
            ) from None

    def filled(self, among: np.ndarray, start: int) -> np.ndarray:
        """Which of the rows `among` hold something from position `start` on."""
        if not among.any():
            return among
        tail = itemgetter(slice(start, None))
        return among & self.measure(lambda reader: np.fromiter(map(any, map(tail, reader)), bool))

    def padded(self, widths: np.ndarray, ends: np.ndarray) -> bytes:
        """The text with all rows equally wide: pandas' parser can overrun its buffer when it pads them."""
        lacking = widths.max() - np.maximum(widths, 1)
        if not lacking.any():
            return self.data
        text = np.frombuffer(self.data, np.uint8)
        line_ends = np.flatnonzero(text == ord("\n"))[ends - 1]
        return np.insert(text, np.repeat(line_ends, lacking), ord(self.separator)).tobytes()

    def _last_whole_row(self) -> int:
        reader, end = self._reader(), 0
        try:
            for _ in reader:
                end = reader.line_num
        except csv.Error:
            pass
        return end


def _widths_and_ends(reader: _Reader) -> np.ndarray:
    """The number of cells and the last line of each row, with no Python code run per row."""
    pairs = zip(map(len, reader), map(attrgetter("line_num"), repeat(reader)), strict=False)
    return np.fromiter(chain.from_iterable(pairs), np.int64).reshape(-1, 2).T
