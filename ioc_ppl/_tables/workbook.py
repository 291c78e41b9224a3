"""xlsx workbooks: which sheet holds the table, and which formulas have no value."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import pandas as pd

from .._errors import InputError, quoted
from .headers import TOP_ROWS, best_header, match_columns
from .limits import check_size
from .request import Request
from .sheet import Fault, Sheet

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(name: str, data: bytes, request: Request) -> Sheet:
    """The table in the bytes of a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(name, sum(part.file_size for part in archive.infolist()), "bytes when unpacked")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which aren't read.
            return _read(name, data, request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # What openpyxl raises depends on where the damage is.
        raise InputError(f"{name} can't be read as an xlsx workbook ({error}). Save it again.") from None


def _read(name: str, data: bytes, request: Request) -> Sheet:
    sheets = _worksheets(data, formulas=False)
    tops = {title: list(islice(sheet.values, TOP_ROWS)) or [()] for title, sheet in sheets.items()}
    headers = {title: best_header(top, request) for title, top in tops.items()}
    candidates = [title for title, (_, found) in headers.items() if found > 1]
    tables, errors = {}, []
    for title in candidates or [max(headers, key=lambda title: headers[title][1])]:
        above = headers[title][0]
        try:
            tables[title] = match_columns(f"{name}, sheet {title!r}, row {above + 1}", tops[title][above], request)
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    if len(tables) > 1:
        raise InputError(
            f"{name} has several sheets that could be the table: {quoted(tables)}. "
            "Keep one, or pass pandas.read_excel(file, sheet_name=...) as the source."
        )

    title, columns = tables.popitem()
    # Rows are numbered from one, and the data begin below the header.
    first, positions = headers[title][0] + 2, columns.positions

    def rows(sheet: "Worksheet") -> Iterator[list["Cell"]]:
        return ([row[i] for i in positions] for row in sheet.iter_rows(first, max_col=positions[-1] + 1))

    # A formula whose saved result is empty text has a type; one that was never calculated has none.
    values = [["" if c.value is None and c.data_type != "n" else c.value for c in r] for r in rows(sheets[title])]
    cells = pd.DataFrame(values, range(first, first + len(values)), positions, dtype=object)
    formulas = {}
    if cells.isna().any(axis=None):
        written = rows(_worksheets(data, formulas=True)[title])
        for number, (row, saved) in enumerate(zip(written, values, strict=True), first):
            for cell, value in zip(row, saved, strict=True):
                if value is None and cell.data_type == "f":
                    formulas[number] = cell.coordinate
    cause = "cell {} is a formula with no saved value. Open the workbook in a spreadsheet program and save it."
    return Sheet(f"{name}, sheet {title!r}", columns, cells, [Fault(pd.Series(formulas, dtype=object), cause)])


def _worksheets(data: bytes, *, formulas: bool) -> dict[str, "Worksheet"]:
    import openpyxl  # Slow to import, and most tables are text.

    sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state too small a size, which would cut rows off.
    return {sheet.title: sheet for sheet in sheets}
