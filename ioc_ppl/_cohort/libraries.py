"""Which code is the user's own, and which of the libraries' code brings in what no digest can see."""

import hashlib
import inspect
import io
import os
import re
import site
import sys
import sysconfig
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType

_INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parent.parent) + os.sep,
    "<frozen",
)
_LOCKS = type(threading.Lock()), type(threading.RLock())
_IMMUTABLE_TYPE = 1 << 8  # the flag of a class that is written in C

# Nobody keeps settings in these, and another version of them needn't refit a store.
_FAMILIAR = sys.stdlib_module_names | {
    *("ioc_ppl", "jax", "jaxlib", "numpy", "numpyro", "optax", "scipy", "pandas", "xarray", "matplotlib"),
    *("arviz", "arviz_base", "arviz_stats", "arviz_plots", "dask", "distributed", "tqdm"),
}
# All of these read files, other processes, the network or the interpreter's own tables.
_READING_PACKAGES = {
    *("configparser", "dbm", "fileinput", "glob", "importlib", "linecache", "mmap", "pkgutil", "runpy"),
    *("shelve", "sqlite3", "tarfile", "zipfile", "subprocess", "socket", "http", "urllib", "ctypes"),
    *("h5py", "h5netcdf", "netCDF4", "zarr", "tables", "duckdb", "sqlalchemy", "fsspec", "dotenv"),
    *("requests", "httpx", "urllib3"),
}
_READING_FUNCTION = re.compile(
    r"(read|load|open)(_\w+|txt|mat)?|scan_\w+|\w*from_?(file|txt|netcdf|zarr|json|regex)|imread|memmap|\w+File"
    r"|FileIO|HDFStore|listdir|scandir|walk|popen|system|expandvars|input|eval|exec|globals|__import__|_getframe"
    r"|currentframe"
)
# What an object of unknown type is asked for. `load` is left out, since it is also a quantity.
_READING_ATTRIBUTE = re.compile(
    r"read(lines?)?|read_(text|bytes|csv|table|excel|json|parquet|pickle|hdf|feather|sql)|open(_data\w+)?|loadtxt"
    r"|genfromtxt|fromfile|r?glob|iterdir|st_mtime|st_size|parse_(known_)?args|f_globals|__globals__"
)
_WRITING_MODE = re.compile(r"[wax][bt]?|O_WRONLY")


def is_library(file: str | None) -> bool:
    """Whether the code in `file` is installed, and so isn't edited from one run to the next."""
    return bool(file and file.startswith(_INSTALLED))


def is_users(value: object) -> bool:
    """Whether `value` is a module or a class that no library defines."""
    if isinstance(value, ModuleType):
        places = [vars(value).get("__file__"), *vars(value).get("__path__", ())]
        return not any(map(is_library, places)) and (any(places) or package_of(value) not in _FAMILIAR)
    if not isinstance(value, type) or value.__flags__ & _IMMUTABLE_TYPE:
        return False
    home = sys.modules.get(value.__module__)
    if home is None or is_users(home):
        return True
    # `exec` and `make_dataclass` give a user's class the name of a standard module that doesn't hold it.
    return value.__module__ in ("builtins", "types", "abc") and vars(home).get(value.__name__) is not value


def package_of(value: object) -> str:
    """The top-level package of a module, a class or a function."""
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]


def is_familiar(value: object) -> bool:
    """Whether the module, class or function is Python's own, or from a library that this one works with."""
    home = sys.modules.get(package_of(value))  # A wrapper such as `jit` takes that of the user's function.
    return package_of(value) in _FAMILIAR or home is None or is_users(home)


def held_by(value: object) -> list[object]:
    """What a library's function or class depends on beyond its name."""
    held: list[object] = [] if is_familiar(value) else [_installed_source(package_of(value))]
    owner = getattr(value, "__self__", None)
    if not (owner is None or isinstance(owner, ModuleType | type)):  # The functions of `random` share one generator.
        held.append(owner)
    if value is os.getenv:
        held.append(os.environ)
    if isinstance(value, FunctionType) and "<locals>" in value.__qualname__:  # It was made from the user's arguments.
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # It has no value yet.
                held.append(cell.cell_contents)
    return held


def holds_no_settings(value: object) -> bool:
    """Whether an object that can't be looked into is only a lock, a stream to write to, or a part of a class."""
    if isinstance(value, io.IOBase):
        return value.closed or value.writable()
    return isinstance(value, _LOCKS) or inspect.isdatadescriptor(value)


@cache
def _installed_source(package: str) -> str:
    """A digest of an installed package's Python files. It may be the user's own, and be installed again."""
    members = vars(sys.modules[package])
    files = [file for folder in members.get("__path__", ()) for file in sorted(Path(folder).rglob("*.py"))]
    digest = hashlib.sha256()
    for file in files or [Path(members.get("__file__") or "")]:
        digest.update(file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()


def reads_outside(value: object) -> bool:
    """Whether a library's function or class is one that reads files or the like."""
    name = str(getattr(value, "__name__", ""))
    return package_of(value) in _READING_PACKAGES or bool(_READING_FUNCTION.fullmatch(name))


def may_read_outside(attribute: str) -> bool:
    """Whether an attribute of this name usually does, whatever it belongs to."""
    return bool(_READING_ATTRIBUTE.fullmatch(attribute))


def opens_to_write(name: str, arguments: frozenset[object]) -> bool:
    """Whether the call of a function of this name opens a log or the like, which brings nothing in."""
    return name == "open" and any(isinstance(part, str) and _WRITING_MODE.fullmatch(part) for part in arguments)
