"""From the argument `source` to sheets."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import pandas as pd

from .._errors import InputError, check_type
from .headers import match_columns
from .limits import check_size
from .request import Request
from .sheet import Sheet
from .text import read_text
from .workbook import read_workbook

# The first bytes of a file tell its kind, whatever its name.
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0"  # xls, and any encrypted workbook
_ZIP = b"PK\x03\x04"  # xlsx


def read_sources(source: object, request: Request) -> Iterator[tuple[str, Sheet]]:
    """Each table in `source`, with the name that stands in for a trial column."""
    if isinstance(source, pd.DataFrame):
        yield "all", _read_frame(source, request)
        return
    single = isinstance(source, str | bytes | Mapping) or hasattr(source, "read")
    paths = [_path(entry) for entry in ([source] if single or not isinstance(source, Iterable) else source)]
    if not paths:
        raise InputError("source is an empty list: there is no file to read.")
    try:
        _check_files(paths)
        stems = len({path.stem for path in paths}) == len(paths)
        for path in paths:
            yield path.stem if stems else str(path), _read_file(path, request)
    except OSError as error:
        raise InputError(f"{error.filename} can't be read: {error.strerror}.") from None


def _path(entry: object) -> Path:
    if not isinstance(entry, str):
        check_type("source", entry, os.PathLike, "a file's path, a list of paths, or a DataFrame")
    return Path(os.path.expanduser(cast(str | os.PathLike[str], entry)))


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
    data = path.read_bytes()
    if data.startswith(_COMPOUND_FILE):
        raise InputError(f"{path} is an old (xls) or encrypted workbook. Save it as plain xlsx, or as CSV.")
    return (read_workbook if data.startswith(_ZIP) else read_text)(str(path), data, request)


def _read_frame(frame: pd.DataFrame, request: Request) -> Sheet:
    name = "The DataFrame"
    check_size(name, len(frame), "rows")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    columns = match_columns(name, frame.columns, request)
    cells = frame.iloc[:, columns.positions].set_axis(columns.positions, axis=1)
    return Sheet(name, columns, cells.reset_index(drop=True))
