"""Bytes as text."""

import codecs
import re
from collections.abc import Iterator

from .._errors import InputError

ADVICE = "Name it with encoding, such as 'cp1251' for Cyrillic or 'cp932' for Japanese, or save the file as UTF-8."

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = "cp1252", "latin-1"
_SNIFFED_BYTES = 400  # enough to see the zero bytes of UTF-16 that has no byte order mark
_ACCENTED = "À-ÖØ-öø-ÿŠšŽžŒœŸ"
_NOT_WESTERN = re.compile(
    rf"[{_ACCENTED}]{{4}}|[\x80-\x9fƒ‚†‡ˆ‰˜¤¦¨¬¯¸]"
    rf"|^[^A-Za-z]*[{_ACCENTED}][^A-Za-z]*$|(?<![^\W\d_])[{_ACCENTED}]{{2,}}(?![^\W\d_])"
    rf"|[^\x00-\x7f{_ACCENTED}\xa0µ°’´–—“‘«„¿¡][^\W\d_]|[^\x00-\x7f{_ACCENTED}\xa0][^\x00-\x7f\xa0]{{2}}"
)


def as_utf8(name: str, data: bytes, stated: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8, with each line ended by a line feed; and whether a Western code page was only assumed."""
    for encoding in _encodings(data, stated):
        try:
            data = data.decode(encoding).encode()
            break
        except UnicodeError as error:
            if encoding == stated:
                raise InputError(f"{name} is not in the encoding {stated!r} ({error}).") from None
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := data.find(0)) >= 0:
        row = data.count(b"\n", 0, at) + 1
        raise InputError(f"{name}, row {row}: this is binary data, not text. Save the table as CSV or xlsx.")
    if not data or data.isspace():
        raise InputError(f"{name} is empty.")
    return data if data.endswith(b"\n") else data + b"\n", stated is None and encoding in _WESTERN


def is_garbled(text: str) -> bool:
    """Whether text that was decoded as Western has what no Western word has, such as only accented letters."""
    return not text.isascii() and bool(_NOT_WESTERN.search(text))


def _encodings(data: bytes, stated: str | None) -> Iterator[str]:
    yield from (encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    if stated:
        yield stated
    # In UTF-16, every other byte of a Latin letter is zero. It is enough that half of the letters are.
    head = data[:_SNIFFED_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        yield "utf-16-be" if even > odd else "utf-16-le"
    yield from ("utf-8", *_WESTERN)
