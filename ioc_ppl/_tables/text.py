"""Delimited text: its encoding, its separator, and the line that each row is on."""

import codecs
import csv
import io
import warnings
from collections.abc import Callable, Iterator
from itertools import chain, islice, repeat
from operator import attrgetter, itemgetter
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import MISSING, decimal_mark
from .headers import TOP_ROWS, best_header, match_columns, possible_headers
from .limits import check_size
from .request import Request
from .sheet import Fault, Sheet

_SEPARATORS = ",;\t| "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SNIFFED_BYTES = 400  # enough to see the zero bytes of UTF-16 that has no byte order mark
_LONGEST_HEADER = 100_000  # bytes: below the size of a cell at which `csv` gives up

_Measure = TypeVar("_Measure")


class _Reader(Protocol):
    """What `csv.reader` returns."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...


def read_text(name: str, data: bytes, request: Request) -> Sheet:
    """The table in the bytes of a CSV, TSV or other delimited file."""
    data = _as_utf8(name, data)
    check_size(name, data.count(b"\n"), "rows")
    separator, above, data = _from_header(data, request)
    body = _Body(name, data, separator, above)
    top = body.measure(lambda reader: list(islice(reader, TOP_ROWS)))
    columns = match_columns(f"{name}, row {above + 1}", top[0], request)
    mark = decimal_mark(row[i] for row in top[1:] for i in columns.numbers.values() if i < len(row))

    widths, ends = body.measure(_widths_and_ends)
    check_size(name, len(widths) * widths.max(), "cells")
    missing: dict[int, list[str]] = {i: MISSING for i in columns.positions if i not in columns.labels.values()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # as_numbers deals with mixed columns.
        cells = pd.read_csv(
            io.BytesIO(body.padded(widths, ends)),
            sep=separator,
            header=0,
            names=range(widths.max()),
            usecols=columns.positions,
            dtype=dict.fromkeys(columns.labels.values(), "category"),
            na_values=missing,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=separator != " ",
            decimal="," if mark == "," and separator != "," else ".",
        )
    cells.index = ends[:-1] + above + 1

    named = max(i for i, header in enumerate(columns.names) if header) + 1
    short = body.filled((widths > 0) & (widths < named), 0)
    long = body.filled(widths > widths[0], widths[0])
    ragged = Fault(
        pd.Series(widths[1:], cells.index)[(short | long)[1:]],
        f"the header has {named} cells, but this row has {{}}. "
        f"Look for a missing or stray {separator!r}, or a line that is not data.",
    )
    return Sheet(name, columns, cells, [ragged], mark)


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


def _encodings(data: bytes) -> Iterator[str]:
    yield from (encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    # In UTF-16, every other byte of a Latin letter is zero. It is enough that half of the letters are.
    head = data[:_SNIFFED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        yield "utf-16-be" if even > odd else "utf-16-le"
    yield from ("utf-8-sig", "cp1252", "latin-1")


def _as_utf8(name: str, data: bytes) -> bytes:
    """The text in UTF-8, with each line ended by a line feed."""
    for encoding in _encodings(data):
        try:
            data = data.decode(encoding).encode()
            break
        except UnicodeError:
            continue
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := data.find(0)) >= 0:
        row = data.count(b"\n", 0, at) + 1
        raise InputError(f"{name}, row {row}: this is binary data, not text. Save the table as CSV or xlsx.")
    if not data or data.isspace():
        raise InputError(f"{name} is empty.")
    return data if data.endswith(b"\n") else data + b"\n"


def _from_header(data: bytes, request: Request) -> tuple[str, int, bytes]:
    """The separator, the number of lines above the header, and the text from the header on."""
    lines = list(islice(io.BytesIO(data), TOP_ROWS))
    texts = [line[:_LONGEST_HEADER].decode(errors="ignore").lstrip("# ") for line in lines]
    candidates = possible_headers(texts, request)
    # A title may use the columns' names as words, so spaces separate only where nothing else does.
    for separators in (_SEPARATORS[:-1], _SEPARATORS):
        options = [(separator, i) for i in candidates for separator in separators]
        rows = [next(csv.reader([texts[i]], delimiter=sep, skipinitialspace=True), []) for sep, i in options]
        best, found = best_header(rows, request)
        if found > 1:
            break
    separator, above = options[best]
    data = data[sum(map(len, lines[:above])) :].lstrip(b"# ")
    if separator == " ":
        while b"  " in data:
            data = data.replace(b"  ", b" ")
        data = data.replace(b"\n ", b"\n").replace(b" \n", b"\n")
    return separator, above, data
