"""The cache's folder: where it is, how large it may grow, and files that are either whole or ignored.

Processes share it without locks. A file appears by an atomic rename, and any file may vanish at any time.
"""

import hashlib
import os
import re
import secrets
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax

from .._errors import InputError
from .._warnings import warn

_IN_HOME = Path(".cache", "ioc-ppl")
_DEFAULT_LIMIT = 500 * 10**6  # bytes: room for hundreds of programs
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_CHECKSUM_SIZE = hashlib.sha256().digest_size

# The folder may hold other things, so only these are ever deleted: entries, and the drafts of killed processes.
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.(ioc-ppl|\w+\.ioc-ppl-partial)")


class Folder(NamedTuple):
    """Bytes by key, where a key is a SHA-256 digest in hexadecimal. A failure of the disk is only a miss."""

    path: Path
    limit: float  # in bytes

    def read(self, key: str) -> bytes | None:
        """What was written under `key`, unless it is missing or damaged."""
        try:
            with self._entry(key).open("rb") as file:
                is_private = _is_private(os.fstat(file.fileno()))
                checksum = file.read(_CHECKSUM_SIZE)
                content = file.read()
        except OSError:
            return None
        if not is_private or checksum != _checksum(key, content):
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
                partial.touch(stat.S_IRUSR | stat.S_IWUSR, exist_ok=False)
                partial.write_bytes(_checksum(key, content) + content)
                partial.replace(self._entry(key))
            finally:
                partial.unlink(missing_ok=True)

    def trim(self) -> None:
        """Delete the least recently used files until the rest fit the limit."""
        files = []
        for path in self.path.glob("*.ioc-ppl*"):
            with suppress(OSError):
                if _OUR_FILE.fullmatch(path.name):
                    status = path.stat()
                    files.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > self.limit:
                with suppress(OSError):
                    path.unlink()

    def _entry(self, key: str) -> Path:
        return self.path / f"{key}.ioc-ppl"


def open_folder() -> Folder | None:
    """The folder that the present settings ask for, or None if the cache is off or can't be used."""
    place = os.environ.get("IOC_PPL_CACHE")
    settings = jax.config.values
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
    return Folder(path, limit)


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
        found = re.fullmatch(r"(-1|\d+(?:\.\d+)?) *([kmg]?)b?", text.strip().lower())
        if found is None:
            raise InputError(f"IOC_PPL_CACHE_SIZE must be a size such as 2GB, or -1 for no limit, but is {text!r}.")
        limit = float(found[1]) * _UNITS[found[2]]
    elif limit < 0 and "JAX_COMPILATION_CACHE_MAX_SIZE" not in os.environ:
        limit = _DEFAULT_LIMIT  # No limit is also JAX's default, so it counts only where it was asked for.
    return float("inf") if limit < 0 else limit


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write there. Loading an entry runs its code."""
    if not hasattr(os, "geteuid"):  # On Windows the folder's place vouches for it: see `_make_private`.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
