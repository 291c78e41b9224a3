"""Finding the header among the first rows of a file, and the wanted columns in it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, zip_longest
from typing import NamedTuple

from .._control.pace import DURATION
from .._errors import InputError, quoted
from .limits import LETTERS_SHOWN
from .names import fold, resembles, split_unit
from .request import DURATIONS, TIME, Column, Key, Request

Title = tuple[str, ...]
"""A column's cells in the rows of the header, from the top, without the empty ones."""

_COLUMNS_SHOWN = 40  # in a message
_SERIES = 3  # So many headers that differ only in a number are the trials, or the times, of a wide table.
_MELT = (
    " This looks like a wide table, with a column for each trial or each time. "
    "Make it long, with a row for each trial and time: pandas.melt does that."
)

Row = Sequence[str]

TOP_ROWS = 1000  # The header is looked for among these.
_MOST_ROWS = 6  # of a header
_FIGURES = re.compile(r"[+\-−]?[.,]?\d[\d\s.,:'+\-/TZ]*(?:[eE][+-]?\d+| ?[AP]M)?")  # a number, a date or a time


class Columns(NamedTuple):
    """The columns' names, and the position of each wanted column that is there."""

    names: list[str]
    labels: dict[Column, int]
    numbers: dict[Key, int]
    titles: Sequence[Title]

    @property
    def has_signals(self) -> bool:
        """If not, the table holds durations alone, in the column of `TIME`."""
        return any(role == "signal" for role, *_ in self.numbers)

    @property
    def positions(self) -> list[int]:
        return sorted({*self.labels.values(), *self.numbers.values()})


def spellings_of(title: Title) -> Iterator[str]:
    """The names that a column answers to: any of its cells, joined by a space."""
    for size in range(len(title), 0, -1):
        yield from map(" ".join, combinations(title, size))


def match_columns(place: str, titles: Sequence[Title], request: Request) -> Columns:
    """Where the wanted columns are. Raises InputError if a needed one is absent, or a match is ambiguous."""
    names = [" ".join(title) for title in titles]
    spelled = {name for spellings in request.numbers.values() for name in spellings}
    aliases = [(i, alias) for i, title in enumerate(titles) for alias in spellings_of(title) if request.may_want(alias)]
    folded = [(i, alias, fold(alias), split_unit(alias)[0]) for i, alias in aliases]

    def find(spellings: Sequence[Column], taken: Iterable[Column] = ()) -> int | None:
        if isinstance(number := spellings[0], int):
            if number >= len(names):
                raise InputError(f"{place}: there is no column {number}. The {len(names)} columns count from 0.")
            return number
        wanted = set(map(fold, spellings))
        matches = sorted(
            {i for i, name in enumerate(names) if name in spellings}
            or {i for i, alias, whole, _ in folded if whole in wanted and (alias in spellings or alias not in taken)}
            or {i for i, alias, whole, bare in folded if bare in wanted and whole not in request.wanted}
        )
        if len(matches) > 1:
            both = " and ".join(f"column {i + 1} ({names[i]!r})" for i in matches[:2])
            wide = _MELT * (len(matches) >= _SERIES and len({names[i] for i in matches}) == 1)
            raise InputError(f"{place}: {spellings[0]!r} could be {both}. Give its whole name, or rename one.{wide}")
        return matches[0] if matches else None

    labels = {name: i for name in request.labels if (i := find([name])) is not None}
    numbers = {key: i for key, wanted in request.numbers.items() if (i := find(wanted, spelled)) is not None}
    alone = DURATIONS in numbers and not any(role == "signal" for role, *_ in numbers)
    if alone:  # A column of durations is then read as times are, and takes their place.
        numbers[TIME] = numbers.pop(DURATIONS)
    _check_complete(place, names, labels, numbers | ({DURATIONS: 0} if alone else {}), request)

    owners: dict[int, Column] = {}
    for key, i in numbers.items():
        wanted = request.numbers[key][0]
        if key[0] not in ("start", "event") and owners.setdefault(i, wanted) != wanted:
            raise InputError(f"{place}: {names[i]!r} could be {owners[i]!r} or {wanted!r}. Rename it.")
    for role, name, entry in request.numbers:
        if role == "context" and entry == 1 and (role, name, 0) not in numbers and find([name], spelled) is not None:
            raise InputError(
                f"{place}: the context value {name!r} has shape {request.shapes[name]}, so one column can't "
                f"fill it. Give each entry a column: {name}_0, {name}_1, ..., or columns={{{name!r}: [...]}}."
            )
    return Columns(names, labels, numbers, titles)


def warn_of_doubts(place: str, columns: Columns, request: Request) -> None:
    """Warn of columns that are left out though they seem to be meant."""
    used = set(columns.positions)
    unused = [name for i, name in enumerate(columns.names) if name and i not in used]
    for key, (wanted, *_) in request.numbers.items():
        if key not in columns.numbers and columns.has_signals:
            for name in [name for name in unused if resembles(name, str(wanted))][:1]:
                request.warn_once(
                    key,
                    f"{place}: the column {name[:LETTERS_SHOWN]!r} is not read, and there is none called {wanted!r}. "
                    f"If they are the same, rename it or map {key[1]!r} to it with columns.",
                )
        elif key in columns.numbers and (copy := f"{columns.names[columns.numbers[key]]}.1") in unused:
            request.warn_once(key, f"{place}: the column {copy!r} is not read.{_MELT}")


def _check_complete(
    place: str, names: list[str], labels: dict[Column, int], numbers: dict[Key, int], request: Request
) -> None:
    # Only the default trial column may be absent, and the entries of a context value come all or none.
    optional = ("trial",) if request.trial == ("trial",) else ()
    begun = {key[:2] for key in numbers}
    needed = [key for key in request.numbers if key in request.required or key[:2] in begun]
    absent = [(request.numbers[key][0], key[0]) for key in needed if key not in numbers]
    absent += [(name, "label") for name in request.labels if name not in (*labels, *optional)]
    has_signal = any(role in ("signal", DURATION) for role, _ in begun)
    if has_signal and not absent:
        return
    present = f"The columns are: {quoted(name[:LETTERS_SHOWN] for name in names[:_COLUMNS_SHOWN] if name)}."
    patterns = Counter(re.sub(r"[\d.,]+", "0", name) for name in names if re.search(r"\d", name))
    wide = _MELT * (not has_signal and max(patterns.values(), default=0) >= _SERIES)
    alone = f" For durations alone, a column {DURATION!r} is enough." * bool(request.pace and not has_signal)
    if not absent:
        raise InputError(
            f"{place}: no column is an input, state or output ({quoted(request.signals)}). {present} "
            f"Map the problem's names to the table's with columns.{wide}{alone}"
        )
    name, role = absent[0]
    advice = {"start": "x0 names it.", "event": "window names it."}.get(
        role, "Give the table's names with time, trial, task and columns."
    )
    if TIME not in numbers:
        advice += alone or " If there is no header, give the columns' numbers, from 0."
    raise InputError(f"{place}: there is no column {name!r}. {present} {advice}{wide}")


class Header(NamedTuple):
    """The columns, and the number of rows above the data."""

    columns: Columns
    end: int


def is_figure(cell: str) -> bool:
    """Whether a cell reads as a number, and so is no name."""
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
