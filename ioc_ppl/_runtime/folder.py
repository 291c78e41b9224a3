"""The cache's folder: where it is, how large it may grow, and files that are either whole or ignored.

Processes share it without locks. A file appears by an atomic rename, and any file may vanish at any time.
"""

import hashlib
import os
import re
import secrets
import stat
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax

from .._errors import InputError
from .._warnings import warn

_IN_HOME = Path(".cache", "ioc-ppl")
_DEFAULT_LIMIT = 500 * 10**6  # bytes: room for hundreds of programs
_UNLIMITED = -1  # as JAX writes it
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_ABANDONED_AFTER = 3600  # seconds. A write takes milliseconds, so an older partial file is a killed process's.
_CHECKSUM_SIZE = hashlib.sha256().digest_size

# The folder may be one that holds other things, so only files with these names are ever deleted.
_ENTRY = re.compile(r"[0-9a-f]{64}\.ioc-ppl")
_PARTIAL_ENTRY = re.compile(r"[0-9a-f]{64}\.\w+\.ioc-ppl-partial")
# Version 0.1 pointed JAX's own cache at the default folder. Nothing reads those files, and they may hold users' data.
_JAX_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")


class Folder(NamedTuple):
    """Bytes by key, where a key is a SHA-256 digest in hexadecimal. A failure of the disk is only a miss."""

    path: Path
    limit: float  # in bytes
    is_default: bool  # whether the package chose the place, and not the user

    def read(self, key: str) -> bytes | None:
        """What was written under `key`, unless it is missing or damaged."""
        try:
            with self._entry(key).open("rb") as file:
                if not _is_private(os.fstat(file.fileno())):
                    return None
                checksum, content = file.read(_CHECKSUM_SIZE), file.read()
        except OSError:
            return None
        if checksum != _checksum(key, content):
            return None
        with suppress(OSError):
            os.utime(self._entry(key))  # The modification time records the last use: access times are often off.
        return content

    def write(self, key: str, content: bytes) -> None:
        """Store `content`, unless it alone exceeds the limit."""
        if _CHECKSUM_SIZE + len(content) > self.limit:
            return
        # On Windows, `tempfile` takes a refusal for a clash of names, and tries others for hours.
        partial = self.path / f"{key}.{secrets.token_hex(8)}.ioc-ppl-partial"
        with suppress(OSError):
            try:
                with open(partial, "xb", opener=_open_privately) as file:
                    file.write(_checksum(key, content) + content)
                os.replace(partial, self._entry(key))
            finally:
                partial.unlink(missing_ok=True)

    def trim(self) -> None:
        """Delete what is obsolete, and then the least recently used entries until the rest fit the limit."""
        entries = []
        with suppress(OSError):
            for path in self.path.iterdir():
                with suppress(OSError):
                    status = path.stat()
                    if _ENTRY.fullmatch(path.name):
                        entries.append((status.st_mtime_ns, status.st_size, path))
                    elif self._is_obsolete(path.name, age=time.time() - status.st_mtime):
                        path.unlink()
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self.limit:
                with suppress(OSError):
                    path.unlink()

    def _entry(self, key: str) -> Path:
        return self.path / f"{key}.ioc-ppl"

    def _is_obsolete(self, name: str, age: float) -> bool:
        if _PARTIAL_ENTRY.fullmatch(name):
            return age > _ABANDONED_AFTER
        return self.is_default and bool(_JAX_ENTRY.fullmatch(name))


def open_folder() -> Folder | None:
    """The folder that the present settings ask for, or None if the cache is off or can't be used."""
    place, settings = os.environ.get("IOC_PPL_CACHE"), jax.config.values
    # Where the user has set up JAX's cache, it keeps our programs along with theirs.
    if place in ("", "0", "off") or settings["jax_compilation_cache_dir"]:
        return None
    if not settings["jax_enable_compilation_cache"] or (limit := _size_limit()) == 0:
        return None
    try:
        caches = os.environ.get("XDG_CACHE_HOME")
        path = Path(place or (Path(caches, _IN_HOME.name) if caches else Path.home() / _IN_HOME))
        doubt = _make_private(path)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder.
        return None
    if doubt is not None:
        _warn_once(f"The cache in {path} isn't used, since loading a program from it would run its code, and {doubt}")
        return None
    return Folder(path, limit, is_default=place is None)


def _make_private(path: Path) -> str | None:
    """Make the folder if it is missing. Returns why others may be able to write there, and what to do, if so."""
    # Python can't read Windows' access lists. They keep a user's profile private, unless the user shares a part of it.
    if not hasattr(os, "geteuid") and path.resolve() != Path.home().resolve() / _IN_HOME:
        return (
            f"on Windows only {Path.home() / _IN_HOME} is taken to be private, if no link leads elsewhere. "
            "Unset IOC_PPL_CACHE and XDG_CACHE_HOME to use that folder, or set IOC_PPL_CACHE=off."
        )
    path.mkdir(parents=True, exist_ok=True, mode=stat.S_IRWXU)
    if not _is_private(path.stat()):
        return "others can write there. Set IOC_PPL_CACHE to a folder of your own that only you can write to."
    return None


@cache
def _warn_once(message: str) -> None:
    warn(message, UserWarning)


def _size_limit() -> float:
    """Our own setting, or else JAX's, or else the default."""
    limit = jax.config.values["jax_compilation_cache_max_size"]
    if text := os.environ.get("IOC_PPL_CACHE_SIZE"):
        limit = _parse_size(text)
    elif limit == _UNLIMITED and "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        limit = _DEFAULT_LIMIT  # No limit is also JAX's default, so it counts only where it was asked for.
    return float("inf") if limit < 0 else limit


def _parse_size(text: str) -> float:
    found = re.fullmatch(r"(-1|\d+(?:\.\d+)?) *([kmg]?)b?", text.strip().lower())
    if found is None:
        raise InputError(
            f"IOC_PPL_CACHE_SIZE must be a size such as 200MB or 2GB, or -1 for no limit, but is {text!r}."
        )
    return float(found[1]) * _UNITS[found[2]]


def _open_privately(path: str, flags: int) -> int:
    return os.open(path, flags, stat.S_IRUSR | stat.S_IWUSR)


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write there. Loading an entry runs its code."""
    if not hasattr(os, "geteuid"):  # On Windows the folder's place vouches for it: see `_make_private`.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
