"""How delimited text is laid out: its separator, its header, and its comments."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import islice, takewhile
from typing import NamedTuple

from .._errors import InputError, quoted
from .columns import TOP_ROWS, Columns, Row, find_header, is_figure, names_found
from .limits import WIDE, check_size
from .names import fold
from .request import TIME, Request

_SEPARATORS = ",;\t|"
_SAMPLED = 20  # lines, from which a separator or a header is told where no names help
_LONGEST_LINE = 1_000_000  # bytes: no more of a line is looked at for the layout
_MARKERS = b"#", b"%", b"//"
_COMMENT = re.compile(rb'\n([ \t]*(?:#|%|//)[^\n]*|"# [^\n]*)')
_MARKER = re.compile(r"\s*(#(?!N/A)|%|//)[#% ]*")
# A title alone on its line, such as "Trajectories", and the sampling rate alone on the next.
_SECTION_TITLE = re.compile(rb"\n([A-Z][A-Za-z ]{2,40})[,;\t]*\n\d+[,;\t]*\n")
_PLAIN_NUMBER = re.compile(r"[+-]?\d*[.,]?\d+(e[+-]?\d+)?", re.I)


class Layout(NamedTuple):
    """What the first lines show."""

    separator: str
    aligned: bool  # whether a run of separators counts as one
    columns: Columns
    above: int  # the number of the file's lines above the data
    top: list[Row]  # the cells of the table's own lines among those, and of the comments that follow them
    data: memoryview  # the lines of data


def find_layout(name: str, data: bytes, request: Request) -> Layout:
    """That of the one table with the wanted columns. Vicon's exports hold several sections, one below the other."""
    titles = list(_SECTION_TITLE.finditer(b"\n" + data))
    if len(titles) < 2:
        return _layout(name, data, request, 0)
    found = {}
    errors = []
    for title, end in zip(titles, [*(title.start() for title in titles[1:]), len(data)], strict=True):
        skipped = data.count(b"\n", 0, title.start())
        try:
            layout = _layout(name, data[title.start() : end], request, skipped)
            found[f"{title[1].decode()} (row {skipped + 1})"] = layout
        except InputError as error:
            errors.append(error)
    if not found:
        raise InputError(f"No section of {name} has all the columns. " + " ".join(map(str, errors)))
    if len(found) > 1:
        cure = "Give the columns' whole names, or keep one section."
        raise InputError(f"{name} has several sections that could be the table: {quoted(found)}. {cure}")
    return found.popitem()[1]


def _layout(name: str, data: bytes, request: Request, skipped: int) -> Layout:
    """That of one table. `skipped` lines of the file come before `data`."""
    lines = []
    for number, line in enumerate(islice(io.BytesIO(data), TOP_ROWS), skipped + 1):
        if len(line) > _LONGEST_LINE:
            cells = max(map(line.count, _SEPARATORS.encode())) + 1
            check_size(f"{name}, row {number},", cells if cells > 1 else len(line.split()), "columns", WIDE)
        lines.append(line[:_LONGEST_LINE].decode(errors="ignore").rstrip("\n"))
    texts = [line[match.end() :] if (match := _MARKER.match(line)) else line for line in lines]
    commented = [text != line for text, line in zip(texts, lines, strict=True)]
    separator, likeliest, found = _separator(texts, commented, request)

    rows = [[] if comment else _split(text, separator) for text, comment in zip(texts, commented, strict=True)]
    end = likeliest + 1
    if found or not request.numbered:
        # A quoted name may run over several lines.
        reader = csv.reader((f"{text}\n" for text in texts[likeliest:]), delimiter=separator, skipinitialspace=True)
        header = [cell.strip() for cell in next(reader)]
        end = likeliest + reader.line_num
        rows[likeliest:end] = [_split(texts[likeliest], separator) if end == likeliest + 1 else header]
        rows[likeliest + 1 : likeliest + 1] = [[]] * (end - likeliest - 1)
    check_size(name, max(map(len, rows)), "columns", WIDE)
    below = [i for i in range(end, len(rows)) if any(map(is_figure, rows[i]))]
    aligned = separator == " " or (separator == "\t" and _is_aligned(rows[likeliest], [rows[i] for i in below]))
    if aligned:
        rows = [list(filter(None, row)) for row in rows] if separator == "\t" else rows
        if below and len(rows[likeliest]) > len(rows[below[0]]):
            rows[likeliest] = _with_units_joined(rows[likeliest])
    if found and _has_row_names(rows[likeliest], [rows[i] for i in below], [texts[i] for i in below], separator):
        rows[likeliest] = ["", *rows[likeliest]]
    columns, above = find_header(name, rows, likeliest, request, skipped + 1)
    above = max(above, end) if above > likeliest else above
    comments = takewhile(commented.__getitem__, range(above, len(texts)))
    top: list[Row] = [rows[i] or _split(texts[i], separator) for i in [*range(min(above, len(texts))), *comments]]
    start = sum(map(len, islice(io.BytesIO(data), above)))
    return Layout(separator, aligned, columns, skipped + above, top, memoryview(data)[start:])


def data_lines(name: str, layout: Layout, request: Request) -> bytes:
    """A header of the right width, and the lines of data with single separators. Comments become empty lines."""
    separator = layout.separator.encode()
    # The names differ, since pandas takes quadratic time to tell equal ones apart.
    data = separator.join(b"%d" % i for i in range(len(layout.columns.names))) + b"\n" + layout.data
    if any(marker in data for marker in _MARKERS):
        data = _without_comments(name, data, layout, request)
    if layout.aligned:
        while 2 * separator in data:
            data = data.replace(2 * separator, separator)
        data = data.replace(b"\n" + separator, b"\n").replace(separator + b"\n", b"\n")
    return data


def _split(line: str, separator: str) -> list[str]:
    line = line.strip(" ") if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _separator(texts: list[str], commented: list[bool], request: Request) -> tuple[str, int, int]:
    """The separator, the line that is likeliest to be the header, and the number of wanted names in it."""
    pattern = re.compile("|".join(map(re.escape, request.wanted)))
    named = sorted((i for i, text in enumerate(texts) if pattern.search(fold(text))), key=commented.__getitem__)
    plain = [i for i, text in enumerate(texts) if text.strip() and not commented[i]]

    def best(separators: str) -> tuple[str, int, int]:
        options = [(separator, i) for i in named for separator in separators]
        scores = [names_found(_split(texts[i], separator), request) for separator, i in options]
        if not scores or not max(scores)[0]:
            widest = max(plain[:_SAMPLED], key=lambda i: len(_split(texts[i], separators[0])), default=0)
            return separators[0], widest, 0
        return *options[scores.index(max(scores))], max(scores)[0]

    def numbers(separator: str) -> int:
        cells = (cell for i in plain[-_SAMPLED:] for cell in _split(texts[i], separator)[:TOP_ROWS])
        return sum(bool(_PLAIN_NUMBER.fullmatch(cell[:TOP_ROWS])) for cell in cells)

    if (choice := best(_SEPARATORS))[2] > 1:
        return choice
    # Names may hold spaces, and a title may use them as words. So the numbers decide, and a comma may be decimal.
    return best(max("\t;| ,", key=lambda separator: (numbers(separator), best(separator)[2], separator in texts[-1])))


def _is_aligned(header: Row, rows: list[Row]) -> bool:
    """Whether tabs pad the cells into line, and don't stand for empty cells."""
    own = [i for i, cell in enumerate(header) if cell]
    filled = [[i for i, cell in enumerate(row) if cell] for row in rows]
    full = [positions for positions in filled if len(positions) == len(own)]
    if 2 * len(full) <= len(rows) or max(map(len, filled)) > len(own) or all(positions == own for positions in full):
        return False
    if len({len(row) for row in [header, *rows]}) > 1 and len({positions[-1] for positions in [own, *full]}) > 1:
        return bool(header[0]) == bool(rows[0][0])
    # In rows of one width, only a value under no name shows it.
    has_stray = any(set(positions) - set(own) for positions in full)
    return bool(header[0]) and not any(map(is_figure, header)) and not all(header) and has_stray


def _with_units_joined(header: Row) -> list[str]:
    names: list[str] = []
    for cell in header:
        if names and cell.startswith(("(", "[")):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _has_row_names(header: Row, rows: list[Row], lines: Sequence[str], separator: str) -> bool:
    """Whether each row starts with a name that the header has no cell for, as R's `write.table` has it."""
    if not rows or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    if all(line.startswith('"') and line.count('"') < 2 * len(rows[0]) for line in lines):
        return len(set(names)) == len(names)
    return separator != "," and names == [str(number + 1) for number in range(len(rows))]


def _without_comments(name: str, data: bytes, layout: Layout, request: Request) -> bytes:
    quotes = 0
    position = 0
    kept = 0

    def replace(match: re.Match[bytes]) -> bytes:
        nonlocal quotes, position, kept
        quotes += data.count(b'"', position, match.start())
        position = match.start()
        if quotes % 2:  # The line is part of a quoted cell.
            return match[0]
        cells = _split(match[1].decode(), layout.separator)
        labelled = 0 not in layout.columns.numbers.values() or cells[0] == "#N/A"
        whole = len(cells) >= len(layout.columns.names) and is_figure(cells[layout.columns.numbers[TIME]])
        if labelled and whole and not re.match(r"[#%/]+( |$)", cells[0]):  # Such as the trial "#1".
            kept += cells[0] != "#N/A"
            return match[0]
        position = match.end()
        return b"\n"

    cleaned = _COMMENT.sub(replace, data)
    if 0 < kept < cleaned.count(b"\n") / 2:  # Where most rows have the mark, it is plainly part of their labels.
        request.warn_once(
            "comments",
            f"{name}: {kept:,} rows start with a comment mark, but are read, since the mark may be part of a label. "
            "To leave them out, put a space after the mark.",
        )
    return cleaned
