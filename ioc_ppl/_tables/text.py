"""Delimited text: its cells, and the line that each row is on."""

import csv
import io
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, filterfalse, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError
from .cells import MISSING, Fault, decimal_mark
from .columns import TOP_ROWS
from .encoding import ADVICE, WESTERN, as_utf8
from .layout import data_lines, find_layout
from .limits import LETTERS_SHOWN, WIDE, check_size
from .request import Request
from .sheet import Sheet
from .times import LONG_INTEGER

if TYPE_CHECKING:
    from _csv import Reader

_LONGEST_CELL = 2**31 - 1  # the most that `csv` takes on every platform


class _Rows(NamedTuple):
    """What `csv` measures of each row, the header's too. pandas tells neither a row's line nor its width."""

    widths: np.ndarray
    ends: np.ndarray  # the number of its last line, since a quoted cell may run over several
    ragged: np.ndarray  # the indices of the rows that lack a named cell, or hold something beyond the header


def read_text(name: str, data: bytes, request: Request) -> Sheet:
    """The table in the bytes of a CSV, TSV or other delimited file."""
    data, assumed = as_utf8(name, data, request.encoding)
    check_size(name, data.count(b"\n"), "rows")
    with _long_cells():
        try:
            layout = find_layout(name, data, request)
        except InputError as error:
            if assumed not in (None, "utf_8") and not data.isascii():
                raise InputError(f"{error} If these look garbled, the file's encoding is unknown. {ADVICE}") from None
            raise
        columns = layout.columns
        separator = layout.separator
        above = layout.above - 1
        data = data_lines(name, layout, request)
        named = max([i for i, header in enumerate(columns.names) if header] + columns.positions) + 1
        rows = _measure(name, _reader(data, separator), above, named, len(columns.names))
        top = list(islice(_reader(data, separator), 1, TOP_ROWS))
    width = rows.widths.max()
    check_size(f"{name}, row {rows.ends[rows.widths.argmax()] + above},", width, "columns", WIDE)
    check_size(name, len(rows.widths) * width, "cells")
    data = _padded(data, rows, separator)
    lines = pd.Index(rows.ends[:-1] + above + 1)

    samples = {i: [row[i] for row in top if i < len(row)] for i in columns.numbers.values()}
    mark = decimal_mark(chain.from_iterable(samples.values()))
    times = [i for (role, *_), i in columns.numbers.items() if role in ("time", "event")]
    exact = [i for i in times if any(re.fullmatch(LONG_INTEGER, cell.strip()) for cell in samples[i])]

    def read(positions: Sequence[int]) -> pd.DataFrame:
        labels = [i for i in positions if i in columns.labels.values()]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # as_numbers deals with mixed columns.
            cells = pd.read_csv(
                io.BytesIO(data),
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
        pd.Series(rows.widths[rows.ragged], lines[rows.ragged - 1]),
        f"the {'header' if any(columns.names) else 'first row'} has {named} cells, but this row has {{}}. "
        f"Look for a missing or stray {separator!r}, or a line that is not data.",
    )
    if assumed == WESTERN:
        labels = (label for i in columns.labels.values() for label in map(str, cells[i].cat.categories))
        for label in islice(filterfalse(str.isascii, labels), 1):
            request.warn_once(
                "encoding",
                f"{name} isn't Unicode, so it is read as Windows-1252 ({WESTERN}), in which a label is "
                f"{label[:LETTERS_SHOWN]!r}. If that is garbled, the file has another encoding. {ADVICE}",
            )
    return Sheet(name, columns, cells, read, [ragged], mark, layout.top)


@contextmanager
def _long_cells() -> Iterator[None]:
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _reader(data: bytes, separator: str) -> "Reader":
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n")
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ", strict=True)


def _measure(name: str, reader: "Reader", above: int, named: int, full: int) -> _Rows:
    """A row needs `named` cells, and may fill `full`. The file has `above` more lines before the reader's first."""
    widths = array("q")
    ends = array("q")
    ragged = []
    try:
        for row in reader:
            if len(row) != full and any(row if len(row) < named else row[full:]):
                ragged.append(len(widths))
            widths.append(len(row))
            ends.append(reader.line_num)
    except csv.Error as error:
        cause = f"a quoted cell doesn't end properly ({error}). Look for a stray quotation mark."
        raise InputError(f"{name}, row {ends[-1] + above + 1}: {cause}") from None
    return _Rows(np.asarray(widths), np.asarray(ends), np.array(ragged, int))


def _padded(data: bytes, rows: _Rows, separator: str) -> bytes:
    """The text with all rows equally wide: pandas' parser can overrun its buffer when it pads them."""
    lacking = rows.widths.max() - np.maximum(rows.widths, 1)
    if not lacking.any():
        return data
    text = np.frombuffer(data, np.uint8)
    line_ends = np.flatnonzero(text == ord("\n"))[rows.ends - 1]
    return np.insert(text, np.repeat(line_ends, lacking), ord(separator)).tobytes()
