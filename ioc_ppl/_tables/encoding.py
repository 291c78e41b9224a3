"""Bytes as text."""

from charset_normalizer import from_bytes

from .._errors import InputError

ADVICE = "Name it with encoding, such as 'cp1251' for Cyrillic or 'cp932' for Japanese, or save the file as UTF-8."
WESTERN = "cp1252"

# The library judges readings as prose, which a table isn't, and would take some UTF-8 for Windows-1252 or UTF-16.
# So its readings are ranked here, by how unlikely each is to fit by chance. Where two tie, its own order holds.
_RANKS = {"utf_32": 0, "utf_16": 0, "utf_8": 1, WESTERN: 2, "utf_16_le": 3, "utf_16_be": 3}
# On the library's scale, a short accented label in every row is a mess of 2, and UTF-16 read byte by byte one of 4.
_MOST_MESS = 3.0


def as_utf8(name: str, data: bytes, stated: str | None) -> tuple[bytes, str | None]:
    """The text in UTF-8, with each line ended by a line feed; and its encoding, unless that was `stated`."""
    text, assumed = _decoded(name, data, stated)
    data = text.removeprefix("\ufeff").encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := data.find(0)) >= 0:
        row = data.count(b"\n", 0, at) + 1
        raise InputError(f"{name}, row {row}: this is binary data, not text. Save the table as CSV or xlsx.")
    if not data or data.isspace():
        raise InputError(f"{name} is empty.")
    return data if data.endswith(b"\n") else data + b"\n", assumed


def _decoded(name: str, data: bytes, stated: str | None) -> tuple[str, str | None]:
    if stated:
        try:
            return data.decode(stated), None
        except UnicodeError as error:
            raise InputError(f"{name} is not in the encoding {stated!r} ({error}).") from None
    readings = from_bytes(data, cp_isolation=list(_RANKS), threshold=_MOST_MESS, preemptive_behaviour=False)
    if not readings:
        raise InputError(f"{name} is binary data, or text whose encoding is unknown. {ADVICE}")
    reading = min(readings, key=lambda reading: _RANKS[reading.encoding])
    return str(reading), reading.encoding
