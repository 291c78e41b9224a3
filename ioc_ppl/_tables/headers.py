"""Finding the header among the first rows of a file: one row, several, or none."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from .._errors import InputError
from .columns import Columns, Title, match_columns, spellings_of
from .names import fold, split_unit
from .request import TIME, Request

Row = Sequence[str]

TOP_ROWS = 1000  # The header is looked for among these.
_MOST_ROWS = 6  # of a header
_FIGURES = re.compile(r"[+\-−]?[.,]?\d[\d\s.,:'+\-/TZ]*(?:[eE][+-]?\d+| ?[AP]M)?")  # a number, a date or a time


class Header(NamedTuple):
    """The columns, and the number of rows above the data."""

    columns: Columns
    end: int


def is_figure(cell: str) -> bool:
    return bool(_FIGURES.fullmatch(cell))


def names_found(cells: Iterable[str], request: Request) -> tuple[int, int]:
    """How many wanted names are among the cells: with or without a unit, and without."""
    words = {cell for cell in cells if cell and (cell in request.wanted or not is_figure(cell))}
    words = set(filter(request.may_want, words))
    plain = request.wanted.intersection(map(fold, words))
    return len(plain | request.wanted.intersection(split_unit(word)[0] for word in words)), len(plain)


def best_row(rows: Sequence[Row], request: Request) -> tuple[int, int]:
    """The index of the first row with the most wanted names (else of the widest), and how many it has."""
    found = [names_found(row, request) for row in rows]
    scores = found if max(found)[0] else [(sum(map(bool, row)), 0) for row in rows]
    index = scores.index(max(scores))
    return index, found[index][0]


def find_header(name: str, rows: Sequence[Row], likeliest: int, request: Request, first: int = 1) -> Header:
    """The row `likeliest` if it names all that is needed; else a block of rows that does, or no header at all.

    Messages number the rows from `first`.
    """
    blocks = list(_blocks(rows))
    block = max(blocks, key=lambda block: _merit([rows[i] for i in block], request), default=[])
    if request.numbered and not names_found(rows[likeliest], request)[0]:
        start = _first_data(rows, request)
        if start is not None and not _merit([rows[i] for i in block], request)[0]:
            above = next((b for b in blocks if not any(map(any, rows[b[-1] + 1 : start])) and b[-1] < start), [])
            titles = _titles([rows[i] for i in above], len(rows[start]))
            return Header(match_columns(f"{name}, row {start + first}", titles, request), start)
    try:
        width = max(map(len, rows[likeliest:])) if request.numbered else 0
        columns = match_columns(f"{name}, row {likeliest + first}", _titles([rows[likeliest]], width), request)
        if likeliest not in block[:-1] or not _spans(columns, rows[block[block.index(likeliest) + 1]]):
            return Header(columns, likeliest + 1)
    except InputError:
        if len(block) < 2 or _merit([rows[i] for i in block], request)[0] < names_found(rows[likeliest], request)[0]:
            raise
    place = f"{name}, rows {block[0] + first} to {block[-1] + first}"
    return Header(match_columns(place, _titles([rows[i] for i in block]), request), block[-1] + 1)


def _is_wordy(row: Row) -> bool:
    return any(row) and not any(map(is_figure, row))


def _blocks(rows: Sequence[Row]) -> Iterator[list[int]]:
    """The runs of rows without numbers that stand above a row with some. A title in the first cell is left out."""
    block: list[int] = []
    for i, row in enumerate(rows):
        numbered_groups = any(row) and not row[0] and i + 1 < len(rows) and _is_wordy(rows[i + 1])
        adjoins = block[-1:] == [i - 1]
        if (_is_wordy(row) or numbered_groups) and (adjoins or any(row[1:])):
            block = [*block, i] if adjoins else [i]
        elif any(row) and block:
            yield block[-_MOST_ROWS:]
            block = []


def _titles(rows: Sequence[Row], width: int = 0) -> list[Title]:
    """Each column's cells. A group's name is written once, and covers the following columns that are named below."""
    titles: list[Title] = []
    left: list[str] = []
    for column in zip_longest(*rows, [""] * width, fillvalue=""):
        cells = list(column)
        if left and any(cells):
            own = next(level for level, cell in enumerate(cells) if cell)
            if any(left[own:]):
                cells[:own] = left[:own]
        titles.append(tuple(filter(None, cells)))
        left = cells
    return titles


def _merit(rows: Sequence[Row], request: Request) -> tuple[int, int]:
    titles = _titles(rows)
    return names_found((name for title in titles for name in spellings_of(title)), request)[0], len(titles)


def _spans(columns: Columns, below: Row) -> bool:
    """Whether a wanted name is that of a group of columns, which the row below tells apart."""
    unnamed = {i for i, cell in enumerate(below) if cell and not any(columns.names[i : i + 1])}
    time = columns.numbers[TIME]
    return not any(below[time : time + 1]) and any(i + 1 in unnamed and below[i] for i in columns.numbers.values())


def _first_data(rows: Sequence[Row], request: Request) -> int | None:
    """The first row of numbers that has all the numbered columns, and isn't a setting above a header."""
    filled = [i for i, row in enumerate(rows) if any(row)]
    data = [
        i
        for i, following in zip_longest(filled, filled[1:])
        if not _is_wordy(rows[i]) and not (following and _is_wordy(rows[following]) and any(rows[following][1:]))
    ]
    return next((i for i in data if len(rows[i]) > max(request.numbered)), data[0] if data else None)
