"""A file's kind, which its first bytes tell whatever its name."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from .._errors import InputError
from .limits import LIMITS, check_size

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
    data, limit = io.BytesIO(), LIMITS["bytes when unpacked"]
    try:
        while chunk := stream.read(_CHUNK):
            data.write(chunk)
            if data.tell() > limit:
                raise InputError(f"{path} has more than {limit:,} bytes when unpacked. Unpack it first, or split it.")
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is compressed, but damaged or cut short ({error}). Copy it again.") from None
    return data.getvalue()
