"""Finding the header row, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .._errors import InputError, quoted
from .request import Key, Request

TOP_ROWS = 1000  # The header is looked for among these.
_FIRST_LINES = 20  # Where no line has a wanted name, the error shows the likeliest header among these.
_COLUMNS_SHOWN, _LETTERS_SHOWN = 40, 40  # in a message


class Columns(NamedTuple):
    """The header's cells, and the position of each wanted column that is there."""

    names: list[str]
    labels: dict[str, int]
    numbers: dict[Key, int]

    @property
    def positions(self) -> list[int]:
        return sorted({*self.labels.values(), *self.numbers.values()})


def possible_headers(lines: Sequence[str], request: Request) -> list[int]:
    """The lines worth splitting: those with a wanted name in them, or else the first few."""
    pattern = re.compile("|".join(map(re.escape, _wanted(request))))
    return [i for i, line in enumerate(lines) if pattern.search(_fold(line))] or list(range(len(lines))[:_FIRST_LINES])


def best_header(rows: Sequence[Sequence[object]], request: Request) -> tuple[int, int]:
    """The index of the first row with the most wanted names (else of the widest), and how many it has."""
    wanted = _wanted(request)
    found = [len(wanted.intersection(map(_fold, row))) for row in rows]
    scores = found if any(found) else [sum(cell not in (None, "") for cell in row) for row in rows]
    index = scores.index(max(scores))
    return index, found[index]


def match_columns(place: str, header: Iterable[object], request: Request) -> Columns:
    """Where the wanted columns are. Raises InputError if a needed one is absent, or a match is ambiguous."""
    names = ["" if cell is None else str(cell).strip() for cell in header]
    present = f"The columns are: {quoted(name[:_LETTERS_SHOWN] for name in names[:_COLUMNS_SHOWN] if name)}."
    spelled = {name for spellings in request.numbers.values() for name in spellings}

    def find(spellings: Sequence[str], taken: Iterable[str] = ()) -> int | None:
        folded = set(map(_fold, spellings))
        matches = [i for i, name in enumerate(names) if name in spellings] or [
            i for i, name in enumerate(names) if _fold(name) in folded and name not in taken
        ]
        if len(matches) > 1:
            both = " and ".join(f"column {i + 1} ({names[i]!r})" for i in matches[:2])
            raise InputError(f"{place}: {spellings[0]!r} could be {both}. Rename one.")
        return matches[0] if matches else None

    labels = {name: i for name in request.labels if (i := find([name])) is not None}
    numbers = {key: i for key, wanted in request.numbers.items() if (i := find(wanted, spelled)) is not None}

    # Only the default trial column may be absent, and the entries of a context value come all or none.
    optional = ("trial",) if request.trial == ("trial",) else ()
    begun = {key[:2] for key in numbers}
    needed = [key for key in request.numbers if key in request.required or key[:2] in begun]
    absent = [request.numbers[key][0] for key in needed if key not in numbers]
    absent += [name for name in request.labels if name not in (*labels, *optional)]
    if absent:
        raise InputError(
            f"{place}: there is no column {absent[0]!r}. {present} "
            "Give the table's names with time, trial, task and columns."
        )
    if not any(role == "signal" for role, _ in begun):
        raise InputError(
            f"{place}: no column is an input, state or output ({quoted(request.signals)}). {present} "
            "Map the problem's names to the table's with columns."
        )

    owners: dict[int, str] = {}
    for key, i in numbers.items():
        wanted = request.numbers[key][0]
        if owners.setdefault(i, wanted) != wanted:
            raise InputError(f"{place}: {names[i]!r} could be {owners[i]!r} or {wanted!r}. Rename it.")
    for role, name, entry in request.numbers:
        if entry == 1 and (role, name) not in begun and find([name], spelled) is not None:
            raise InputError(
                f"{place}: the context value {name!r} has shape {request.shapes[name]}, so one column can't "
                f"fill it. Give each entry a column: {name}_0, {name}_1, ..., or columns={{{name!r}: [...]}}."
            )
    return Columns(names, labels, numbers)


def _wanted(request: Request) -> set[str]:
    return {_fold(name) for names in (request.labels, *request.numbers.values()) for name in names}


def _fold(name: object) -> str:
    """A name without the case, spaces, underscores and invisible characters in which headers differ."""
    return re.sub(r"[\s_\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(name))).casefold()
