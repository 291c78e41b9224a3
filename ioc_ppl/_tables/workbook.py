"""xlsx workbooks: which sheet holds the table, which cells are merged, and which formulas have no value."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import islice
from typing import TYPE_CHECKING

import pandas as pd

from .._errors import InputError, quoted
from .cells import Fault
from .columns import TOP_ROWS, Header, Row, best_row, find_header
from .limits import check_size
from .request import Request
from .sheet import Sheet

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

# openpyxl's streaming reader tells none of these, and it reports the flag as set where the file doesn't have it.
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_UNPLACED_CELL = re.compile(rb'<(?:\w+:)?c(?! r=")[ >/]')
_ZEROS = "0", "0.0", "00:00:00", "0:00:00"  # as a number, a time and a duration
_UNCALCULATED = (
    "cell {} is a formula that was never calculated, so it has no saved value. "
    "Open the workbook in a spreadsheet program, recalculate it and save it."
)


class _Book:
    """A workbook's sheets, with their saved values or with their formulas."""

    def __init__(self, data: bytes, *, formulas: bool = False) -> None:
        from openpyxl.reader.excel import ExcelReader  # Slow to import, and most tables are text.

        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=not formulas)
        reader.read()
        self.sheets: dict[str, Worksheet] = {sheet.title: sheet for sheet in reader.wb.worksheets}
        for sheet in self.sheets.values():
            sheet.reset_dimensions()  # Some programs state too small a size, which would cut rows off.
        self.stale = bool(_RECALCULATE.search(reader.archive.read(reader.parser.workbook_part_name)))
        self._archive = reader.archive
        self._epoch: datetime = reader.wb.epoch
        self._parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}

    def value(self, cell: "Cell") -> object:
        # A formula whose saved result is empty text has a type; one that was never calculated has none.
        if cell.value is None and cell.data_type != "n":
            return ""
        # In a clock's format, such as mm:ss.0, openpyxl gives a negative duration as a date before the epoch.
        if isinstance(cell.value, datetime) and cell.value < self._epoch:
            return cell.value - self._epoch
        return cell.value

    def xml(self, title: str) -> bytes:
        return self._archive.read(self._parts[title])

    def rows(self, title: str, first: int, positions: Sequence[int]) -> Iterator[tuple[int, list["Cell"]]]:
        """The cells at `positions` of each row that has any, from the row `first`, with its number."""
        from openpyxl.utils import get_column_letter

        # A stray cell far below would have openpyxl make up every row down to it.
        xml = self.xml(title)
        letters = "|".join(get_column_letter(i + 1) for i in positions)
        used = re.findall(rf'c r="(?:{letters})(\d+)"'.encode(), xml)
        last = None if _UNPLACED_CELL.search(xml) else max(map(int, used), default=first)
        previous = None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            for number, row in enumerate(self.sheets[title].iter_rows(first, last, max_col=max(positions) + 1), first):
                if row is not previous:  # The rows that it makes up are all one object.
                    yield number, [row[i] for i in positions]
                previous = row


def read_workbook(name: str, data: bytes, request: Request) -> Sheet:
    """The table in the bytes of a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(name, sum(part.file_size for part in archive.infolist()), "bytes when unpacked")
            parts = archive.namelist()
        if "[Content_Types].xml" not in parts or "xl/workbook.bin" in parts:
            raise InputError(f"{name} is a zip archive, or an ods or xlsb workbook. Unpack it, or save it as xlsx.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which aren't read.
            return _read(name, data, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # What openpyxl raises depends on where the damage is.
        raise InputError(f"{name} can't be read as an xlsx workbook ({error}). Save it again.") from None


def _read(name: str, data: bytes, request: Request) -> Sheet:
    book = _Book(data)
    title, ((columns, above), top) = _find_table(name, book, request)
    # A merged label holds for all its rows. A merged time or recording is one value, and isn't repeated.
    single = {i for (role, *_), i in columns.numbers.items() if role in ("time", "signal")}

    def read(positions: Sequence[int]) -> pd.DataFrame:
        values = {number: list(map(book.value, row)) for number, row in book.rows(title, above + 1, positions)}
        cells = pd.DataFrame(list(values.values()), list(values), positions, dtype=object)
        _fill_merged(cells, book.xml(title), set(positions) - single)
        return cells

    cells = read(columns.positions)
    formulas = {}
    if (book.stale or cells.isna().any(axis=None)) and _FORMULA.search(book.xml(title)):
        formulas = _uncalculated(_Book(data, formulas=True), title, cells)
    notes = cells.iloc[:, 0].map(lambda cell: isinstance(cell, str) and bool(re.match("#(?![A-Z]{1,5}[/!?])", cell)))
    cells = cells[~(notes.astype(bool) & cells.iloc[:, 1:].isna().all(axis=1))]
    faults = [Fault(pd.Series(formulas), _UNCALCULATED)]
    return Sheet(f"{name}, sheet {title!r}", columns, cells, read, faults, above=top[:above])


def _find_table(name: str, book: _Book, request: Request) -> tuple[str, tuple[Header, list[Row]]]:
    """The one sheet that has the wanted columns: its title, its header and its first rows."""
    tables = {}
    errors = []
    for title, sheet in book.sheets.items():
        top: list[Row] = [
            ["" if cell is None else str(cell).strip() for cell in row] for row in islice(sheet.values, TOP_ROWS)
        ] or [[]]
        likeliest, found = best_row(top, request)
        try:
            tables[title] = find_header(f"{name}, sheet {title!r}", top, likeliest, request), top
        except InputError as error:
            errors.append((found, error))
    if not tables:
        raise max(errors, key=lambda pair: pair[0])[1]
    if len(tables) > 1:
        raise InputError(
            f"{name} has several sheets that could be the table: {quoted(tables)}. "
            "Keep one, or pass pandas.read_excel(file, sheet_name=...) as the source."
        )
    return tables.popitem()


def _fill_merged(cells: pd.DataFrame, xml: bytes, positions: set[int]) -> None:
    from openpyxl.utils import range_boundaries

    for reference in _MERGED.findall(xml):
        column, top, _, bottom = range_boundaries(reference.decode())
        if column - 1 in positions and top in cells.index:
            cells.loc[top:bottom, column - 1] = cells.loc[top, column - 1]


def _uncalculated(book: _Book, title: str, cells: pd.DataFrame) -> dict[int, str]:
    """By row, a formula with no saved value. A writer that can't calculate may save 0, and ask for a recalculation."""
    written = dict(book.rows(title, cells.index[0], list(cells.columns))) if len(cells) else {}
    found: dict[int, str] = {}
    for i, position in enumerate(cells.columns):
        places = {number: row[i].coordinate for number, row in written.items() if row[i].data_type == "f"}
        saved = cells.loc[list(places), position]
        placeholders = book.stale and saved.map(lambda value: value is None or str(value) in _ZEROS).all()
        found |= {number: places[number] for number in saved.index[saved.isna() | placeholders]}
    return found
