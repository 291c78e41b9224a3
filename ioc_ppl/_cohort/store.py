"""A folder with a file for each finished fit of a cohort."""

import io
import json
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray

from .._results import arviz_compat, storage
from .._results.estimate import Estimate
from .._results.files import seal_holds, writable_folder, write_atomically
from .fingerprint import fingerprint
from .outcome import Outcome


def file_stem(name: Hashable) -> str:
    """A file name that is safe on every system, begins like `name`, and belongs to it alone."""
    text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    readable = "-".join(re.findall("[A-Za-z0-9]+", text))[:40]
    return f"{readable or 'data'}-{fingerprint(name)[:16]}"


class Store:
    """Each file holds the key of what it was fitted from, so there is no index that could disagree with it."""

    def __init__(self, folder: Any) -> None:
        self._folder = writable_folder("store", folder)

    def _path(self, name: Hashable) -> Path:
        return self._folder / f"{file_stem(name)}.nc"

    def read(self, name: Hashable, key: str) -> Outcome | None:
        """The stored fit, unless it is missing, damaged or for another key."""
        try:
            content = self._path(name).read_bytes()
            if not seal_holds(content):
                return None
            with xarray.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
                if tree.attrs.pop("cohort_key") != key:
                    return None
                notes = tuple(map(tuple, json.loads(tree.attrs.pop("cohort_warnings"))))
                del tree.attrs["cohort_name"]
                tree.load()
            result = _posterior(tree) if tree.children else storage.from_dataset(tree.to_dataset(), "The file")
        except (OSError, KeyError, ValueError):
            return None
        return Outcome(result, None, notes)

    def write(self, name: Hashable, key: str, outcome: Outcome) -> None:
        """Raises TypeError for a result that is neither an `Estimate` nor a posterior."""
        marks = {"cohort_name": ascii(name), "cohort_key": key, "cohort_warnings": json.dumps(outcome.notes)}
        write_atomically(self._path(name), result_bytes(outcome.result, marks))


def result_bytes(result: Any, attrs: dict[str, str]) -> bytes:
    """A netCDF file that `load` reads if `result` is an `Estimate`, and ArviZ if it is a posterior."""
    if isinstance(result, Estimate):
        return storage.to_bytes(storage.to_dataset(result).assign_attrs(attrs))
    if arviz_compat.group(result, "posterior") is None:
        raise TypeError(f"only an Estimate or a posterior can be stored, not a {type(result).__name__}")
    groups = {name: arviz_compat.group(result, name) for name in result}
    return storage.to_bytes(xarray.Dataset(attrs={**result.attrs, **attrs}), groups)


def _posterior(tree: xarray.DataTree) -> Any:
    arviz = arviz_compat.arviz()
    if not arviz.__version__.startswith("0."):
        return tree
    return arviz.InferenceData(attrs=tree.attrs, **{name: tree[name].to_dataset() for name in tree.children})
