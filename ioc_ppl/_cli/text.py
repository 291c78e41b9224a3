"""Users' text, made harmless for a terminal and for a spreadsheet."""

import re
import sys
from typing import TextIO

# A spreadsheet that splits at semicolons sees a new cell after each, whatever the quotes.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[=+\-@＝＋－＠])""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.A | re.I)


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def cell(value: object) -> object:
    """A value for a CSV file. Text that would be taken for a formula gets an apostrophe."""
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return _FORMULA.sub(r"\1'", printable(value))


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print lines, also where the terminal's encoding lacks some of their letters."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    lines = "\n".join(map(printable, text.split("\n")))
    print(lines.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def complain(kind: str, message: object) -> None:
    """One line on standard error."""
    say(f"ioc-ppl: {kind}: {' '.join(str(message).split())}", sys.stderr)
