"""From the argument `source` to sheets."""

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import pandas as pd

from .._errors import InputError, check_type
from .columns import match_columns
from .formats import PACKED_SUFFIXES, PARQUET, ZIP, contents, parquet_frame
from .limits import check_size
from .names import split_unit
from .request import Request
from .sheet import Sheet
from .text import read_text
from .workbook import read_workbook


def read_sources(source: object, request: Request) -> Iterator[tuple[Hashable, Sheet]]:
    """Each table in `source`, with the label that stands in for a trial column."""
    if isinstance(source, pd.DataFrame):
        yield "all", _read_frame("The DataFrame", source, request)
        return
    single = isinstance(source, str | bytes | Mapping) or hasattr(source, "read")
    listed = [source] if single or not isinstance(source, Iterable) else source
    entries = [entry if isinstance(entry, pd.DataFrame) else _path(entry) for entry in listed]
    if not entries:
        raise InputError("source is an empty list: there is no file to read.")
    paths = [entry for entry in entries if isinstance(entry, Path)]
    try:
        _check_files(paths)
        stems = len(set(map(_stem, paths))) == len(paths)
        for i, entry in enumerate(entries):
            if isinstance(entry, Path):
                yield _stem(entry) if stems else str(entry), _read_file(entry, request)
            else:
                yield i, _read_frame(f"DataFrame {i}", entry, request)
    except OSError as error:
        raise InputError(f"{error.filename} can't be read: {error.strerror}.") from None


def _path(entry: object) -> Path:
    if not isinstance(entry, str):
        check_type("source", entry, os.PathLike, "a file's path, a DataFrame, or a list of them")
    return Path(os.path.expanduser(cast(str | os.PathLike[str], entry)))


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() in PACKED_SUFFIXES else path.stem


def _check_files(paths: list[Path]) -> None:
    seen = set()
    for path in paths:
        if not path.is_file():
            cause = "is not a file. For a folder, pass a list of its files" if path.exists() else "doesn't exist"
            raise InputError(f"{path} {cause}.")
        if path.resolve() in seen:
            raise InputError(f"source lists {path} twice, which would count its trials twice.")
        seen.add(path.resolve())
    size = sum(path.stat().st_size for path in paths)
    check_size(str(paths[0]) if len(paths) == 1 else "The list of files", size, "bytes")


def _read_file(path: Path, request: Request) -> Sheet:
    name, data = str(path), contents(path)
    if data.startswith(PARQUET) and b"\0" in data:
        return _read_frame(name, parquet_frame(name, data), request)
    return (read_workbook if data.startswith(ZIP) else read_text)(name, data, request)


def _read_frame(name: str, frame: pd.DataFrame, request: Request) -> Sheet:
    check_size(name, len(frame), "rows")
    headers = list(frame.columns)
    for number in request.numbered:
        if number in headers and headers.index(number) != number:
            raise InputError(
                f"{name}: {number} is the name of column {headers.index(number)}, but a number counts columns from 0. "
                f"Give the name as text, '{number}', or the position."
            )
    series = [frame.iloc[:, i] for i in range(len(headers))]
    # The index comes last, so that it doesn't change the columns' numbers.
    for level, label in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        timed = values.dtype.kind in "mM" and not any(split_unit(header)[0] == "time" for header in headers)
        if (label is not None and label not in frame.columns) or (label is None and timed):
            headers.append("time" if label is None else label)
            series.append(values.to_series())
    titles = [header if isinstance(header, tuple) else (header,) for header in headers]
    cleaned = [tuple(text for cell in title if cell is not None and (text := str(cell).strip())) for title in titles]
    columns = match_columns(name, cleaned, request)

    def cells(positions: Iterable[int]) -> pd.DataFrame:
        return pd.DataFrame({i: series[i].reset_index(drop=True) for i in positions})

    return Sheet(name, columns, cells(columns.positions), cells)
