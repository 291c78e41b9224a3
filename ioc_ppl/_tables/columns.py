"""Finding the wanted columns in a header of one row or several."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from .._errors import InputError, quoted
from .limits import LETTERS_SHOWN
from .names import fold, resembles, split_unit
from .request import TIME, Column, Key, Request

Title = tuple[str, ...]
"""A column's cells in the rows of the header, from the top, without the empty ones."""

_COLUMNS_SHOWN = 40  # in a message
_SERIES = 3  # So many headers that differ only in a number are the trials, or the times, of a wide table.
_MELT = (
    " This looks like a wide table, with a column for each trial or each time. "
    "Make it long, with a row for each trial and time: pandas.melt does that."
)


class Columns(NamedTuple):
    """The columns' names, and the position of each wanted column that is there."""

    names: list[str]
    labels: dict[Column, int]
    numbers: dict[Key, int]
    titles: Sequence[Title]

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
    _check_complete(place, names, labels, numbers, request)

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
        if key not in columns.numbers:
            for name in [name for name in unused if resembles(name, str(wanted))][:1]:
                request.warn_once(
                    key,
                    f"{place}: the column {name[:LETTERS_SHOWN]!r} is not read, and there is none called {wanted!r}. "
                    f"If they are the same, rename it or map {key[1]!r} to it with columns.",
                )
        elif (copy := f"{columns.names[columns.numbers[key]]}.1") in unused:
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
    has_signal = any(role == "signal" for role, _ in begun)
    if has_signal and not absent:
        return
    present = f"The columns are: {quoted(name[:LETTERS_SHOWN] for name in names[:_COLUMNS_SHOWN] if name)}."
    patterns = Counter(re.sub(r"[\d.,]+", "0", name) for name in names if re.search(r"\d", name))
    wide = _MELT * (not has_signal and max(patterns.values(), default=0) >= _SERIES)
    if not absent:
        raise InputError(
            f"{place}: no column is an input, state or output ({quoted(request.signals)}). {present} "
            f"Map the problem's names to the table's with columns.{wide}"
        )
    name, role = absent[0]
    advice = {"start": "x0 names it.", "event": "window names it."}.get(
        role, "Give the table's names with time, trial, task and columns."
    )
    if TIME not in numbers:
        advice += " If there is no header, give the columns' numbers, from 0."
    raise InputError(f"{place}: there is no column {name!r}. {present} {advice}{wide}")
