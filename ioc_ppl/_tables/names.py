"""How a header may differ from the name that is wanted: in spelling, by a unit, or by a slip."""

import difflib
import re
import unicodedata

_LONGEST = 300  # letters: a longer cell is no name, and isn't worth normalising
_ALIKE = 0.8  # difflib's ratio: one slip in a word of five letters
_SHORTEST_ALIKE = 3  # letters: shorter names all resemble each other

_SECONDS = {
    "ns|nsecs?|nanoseconds?": 1e-9,
    "[uμ]s|[uμ]secs?|microseconds?": 1e-6,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1.0,
    "mins?|minutes?": 60.0,
    "h|hrs?|hours?": 3600.0,
    "d|days?": 86400.0,
}
_TIME = "|".join(_SECONDS)
_WORDS = r"(?:milli|centi|kilo)?(?:met(?:er|re)|gram|newton|volt|lit(?:er|re))s?|deg(?:ree)?s?|rad(?:ian)?s?|pixels?|px"
_SYMBOLS = r"[nuμmcdk]?(?:m|g|n|nm|v|a|w|j|l|k|pa|hz|mol|u)|in|ft|lbs?|[rb]pm|mph|mmhg|a\.?u\.?|bw|frames?|[hms:.]+|-"
_IN_BRACKETS = re.compile(rf".*[/%°].*|(?:(?:{_TIME}|{_WORDS}|{_SYMBOLS})(?:\^?-?\d)?(?:[ *·.-]|$))+", re.I)
_BRACKETED = re.compile(r"(.*?\S)[\s_]*[(\[]\s*(?:in )?([^()\[\]]{1,20}?)\s*[)\]]", re.S)
# Without brackets, a short ending is as likely to be a subscript, so fewer count as units.
_SUFFIXED = re.compile(
    rf"(.*?[^\s_/,])(?: in |[\s_/,]+)((?:[mck]?m|N|Nm|kg|(?i:{_WORDS}))(?:(?:/|_|_per_|p)s\^?\d?)?|m?s|m?sec|seconds)",
    re.S,
)


def fold(name: object) -> str:
    """A name without the case, spaces, underscores and invisible characters in which headers differ."""
    return re.sub(r"[\s_\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(name))).casefold()


def split_unit(header: object) -> tuple[str, str]:
    """A header's folded name, and the unit at its end, which is empty if there is none."""
    text = unicodedata.normalize("NFKC", str(header)[:_LONGEST]).strip()
    match = _BRACKETED.fullmatch(text)
    if match is None or not _IN_BRACKETS.fullmatch(match[2]):
        match = _SUFFIXED.fullmatch(text)
    return (fold(match[1]), match[2]) if match else (fold(text), "")


def seconds_in(unit: object) -> float | None:
    """The length of a unit of time, which may be in brackets; None for anything else."""
    text = fold(str(unit)[:_LONGEST]).strip("[]()")
    return next((seconds for pattern, seconds in _SECONDS.items() if re.fullmatch(pattern, text)), None)


def resembles(header: str, name: str) -> bool:
    """Whether a header may be a misspelling or an abbreviation of `name`, or `name` with a remark."""
    bare, wanted = split_unit(header)[0], fold(name)
    if bare.startswith((f"{wanted}(", f"{wanted}[")):
        return True
    if min(len(bare), len(wanted)) < _SHORTEST_ALIKE:
        return False
    return wanted.startswith(bare) or difflib.SequenceMatcher(None, bare, wanted).ratio() >= _ALIKE
