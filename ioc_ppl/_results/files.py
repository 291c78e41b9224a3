"""Writing a file all at once, and telling whether its bytes are still those that were written."""

import hashlib
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from .._errors import InputError

# The checksum goes at the very end: HDF5 readers ignore what follows the file's declared end, and HDF5
# writers cut it off, so an edited copy has no stale one.
_CHECKSUM_PREFIX = b"\nioc-ppl sha256 "
_DIGITS = 64  # of SHA-256 in hexadecimal


def as_path(argument: str, value: object) -> Path:
    """`value` as a path, with `~` expanded."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise InputError(f"{argument} must be a path, but is {value!r}.")
    return Path(os.path.expanduser(os.fsdecode(value)))


def writable_folder(argument: str, value: object) -> Path:
    """The folder, made if need be. Writing is tried now, before there is any work to lose."""
    folder = as_path(argument, value).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = _draft_in(folder)
        draft.open("xb").close()
        draft.unlink()
    except OSError as error:
        reason = "It is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{argument} must be a folder that can be written, but {value} isn't: {reason}.") from None
    return folder


def _draft_in(folder: Path) -> Path:
    """A new name. `tempfile` would ignore the umask, and on Windows it retries a denied folder for hours."""
    return folder / f".ioc-ppl-{secrets.token_hex(8)}.tmp"


def write_atomically(path: Path, content: bytes) -> None:
    """Whenever the process or the machine stops, `path` holds either what it held before or all of `content`."""
    path = Path(os.path.realpath(path))  # A link stays a link.
    if path.exists() and not path.is_file():
        raise InputError(f"Can't write {path}: it is a folder or a device. Give the name of a file.")
    draft = _draft_in(path.parent)
    try:
        file = draft.open("xb")
    except (FileNotFoundError, NotADirectoryError, PermissionError) as error:
        reason = "can't be written" if isinstance(error, PermissionError) else "doesn't exist"
        raise InputError(f"Can't write {path}: its folder {reason}.") from None
    try:
        with file:
            with suppress(OSError):
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def with_checksum(content: bytes) -> bytes:
    """`content`, followed by its checksum."""
    return content + _CHECKSUM_PREFIX + hashlib.sha256(content).hexdigest().encode()


def checksum_matches(content: bytes) -> bool | None:
    """Whether the checksum at the end matches, or None if there is none.

    HDF5 can hang or crash on damaged bytes, so ask this before parsing them.
    """
    end = content.rfind(_CHECKSUM_PREFIX, -len(_CHECKSUM_PREFIX) - _DIGITS)
    return None if end < 0 else with_checksum(content[:end]) == content
