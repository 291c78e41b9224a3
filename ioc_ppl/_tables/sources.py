"""From the argument `source` to sheets. A file's first bytes tell its kind, whatever its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import cast

import pandas as pd

from .._errors import InputError, check_type
from .columns import match_columns
from .limits import LIMITS, check_size
from .names import split_unit
from .request import Request
from .sheet import Sheet
from .text import read_text
from .workbook import read_workbook

ZIP, PARQUET = b"PK\x03\x04", b"PAR1"
PACKED_SUFFIXES = ".gz", ".bz2", ".xz"

_PACKED: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_CHUNK = 1 << 24  # bytes
_AS_FRAME = "and pass a DataFrame with a row for each trial and time"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or encrypted workbook. Save it as plain xlsx, or as CSV",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB (.mat) file. Load it with scipy.io.loadmat (h5py for 7.3), {_AS_FRAME}",
    rb"\x89HDF": f"an HDF5 file. Load it with h5py or pandas.read_hdf, {_AS_FRAME}",
    rb"\x93NUMPY": f"a NumPy (.npy) file. Load it with numpy.load, {_AS_FRAME}",
    rb"ARROW1": "a Feather file. Pass pandas.read_feather(file)",
    rb"[\x01-\x08]\x50": "a C3D file. Export its markers as .trc or CSV",
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:.*[\]}]\s*\Z': f"JSON. Load it with pandas.read_json, {_AS_FRAME}",
}
_HEAD = 200  # bytes


def contents(path: Path) -> bytes:
    """The file's bytes, unpacked. Raises InputError for a kind that isn't read."""
    data = path.read_bytes()
    for start, opener in _PACKED.items():
        if re.match(start, data):
            data = _unpacked(path, opener(io.BytesIO(data)))
    ends = data[:_HEAD] + data[_HEAD:][-_HEAD:]
    for start, kind in _REFUSED.items():
        if re.match(start, ends, re.S):
            raise InputError(f"{path} is {kind}.")
    return data


def parquet_frame(name: str, data: bytes) -> pd.DataFrame:
    """The table of a Parquet file."""
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{name} is Parquet, which needs pyarrow. Install it, or the extra 'parquet'.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(name, file.metadata.num_rows, "rows")
        check_size(name, file.metadata.num_rows * file.metadata.num_columns, "cells")
        return file.read(use_pandas_metadata=True).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} can't be read as Parquet ({error}). Write it again.") from None


def _unpacked(path: Path, stream: io.BufferedIOBase) -> bytes:
    data = io.BytesIO()
    limit = LIMITS["bytes when unpacked"]
    try:
        while chunk := stream.read(_CHUNK):
            data.write(chunk)
            if data.tell() > limit:
                raise InputError(f"{path} has more than {limit:,} bytes when unpacked. Unpack it first, or split it.")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is compressed, but damaged or cut short ({error}). Copy it again.") from None
    return data.getvalue()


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
    name = str(path)
    data = contents(path)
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
