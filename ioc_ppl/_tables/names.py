"""How names and units are spelt. A header may differ from the wanted name in case, by a unit, or by a slip."""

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
_OTHER_DEGREES = r"degr[ée]s?(?!e)|grad(?:os?|i|en|er)|graus?"  # in the other languages of Windows-1252
_SYMBOLS = (
    r"[nuμmcdk]?(?:m|g|n|nm|v|a|w|j|l|k|pa|hz|mol|u)|in|ft|lbs?|[rb]pm|mph|mmhg|a\.?u\.?|bw|frames?|[hms:.]+|-"
    r"|[%°]|dps|[mg]rad|gon|rev|turns?|arcmin|arcsec"
)
_UNIT = re.compile(rf"(?:(?:{_TIME}|{_WORDS}|{_OTHER_DEGREES}|{_SYMBOLS})(?:\^?[-−]?\d)?(?: per |[ *·./_-]|$))+", re.I)
_LONGEST_UNIT = 20  # letters
_BRACKETED = re.compile(rf"(.*?\S)[\s_]*[(\[]\s*(?:in )?([^()\[\]]{{1,{_LONGEST_UNIT}}}?)\s*[)\]]", re.S)
_PER_SECOND = r"(?:(?:/|[_ ]|[_ ]per[_ ]|p)s(?:ec|econd)?\^?\d?)?"
# Without brackets, a short ending is as likely to be a subscript, so fewer count as units.
_SUFFIXED = re.compile(
    rf"(.*?[^\s_/,])(?: in |[\s_/,]+|(?=°))((?:[mck]?m|N|Nm|kg|°|(?i:{_WORDS})){_PER_SECOND}|dps|m?s|m?sec|seconds)",
    re.S,
)
# Among a name's words. "45°" is a condition, and no unit.
_DEGREES = re.compile(rf"(?:\bdeg(?:ree)?s?\b|\bdps\b|(?<!\d)°)(?! ?[cf]\b){_PER_SECOND}(?![a-z])")
_STANDARD = {
    r"^[\[(]?\s*(in (?=\w))?|\s*[\])]$|\^": "",
    r"[_ ]per[_ ]|_(?=s(ec)?\d?$)|(?<=deg) (?=s(ec)?\d?$)|(?<=[mdg])p(?=s\d?$)": "/",
    rf"degrees?|{_OTHER_DEGREES}|degs|°|^d(?=/s)": "deg",
    r"radians?|rads": "rad",
    r"millis$": "ms",
    "milli": "m",
    "centi": "c",
    "kilo": "k",
    "micro|μ": "u",
    "nano": "n",
    r"met(er|re)s?": "m",
    r"newtons?": "n",
    r"grams?": "g",
    r"volts?": "v",
    r"lit(er|re)s?": "l",
    r"pixels?": "px",
    r"sec(ond)?s?": "s",
    r"minutes?|mins": "min",
    r"hours?|hrs?": "h",
    r"days?": "d",
    "frames": "frame",
    r"[ *·.]?s[-−](\d)": r"/s\1",
    r"/s1$": "/s",
    r"/s/s$": "/s2",
    r"[\s*·._]|(?<=\w)-(?=\D)": "",
}


def fold(name: object) -> str:
    """A name without the case, spaces, underscores and invisible characters in which headers differ."""
    return re.sub(r"[\s_\ufeff\u200b]", "", unicodedata.normalize("NFKC", str(name))).casefold()


def split_unit(header: object) -> tuple[str, str]:
    """A header's folded name, and the unit at its end, which is empty if there is none."""
    text = _plain(header)
    match = _BRACKETED.fullmatch(text)
    if match is None or not _may_be_unit(match[2]):
        match = _SUFFIXED.fullmatch(text)
    return (fold(match[1]), match[2]) if match else (fold(text), "")


def is_unit(text: str) -> bool:
    """Whether a text, which may be in brackets, is made of known units alone."""
    bare = _plain(text).strip("[]() ")
    return len(bare) <= _LONGEST_UNIT and bool(_UNIT.fullmatch(bare))


def unit_in(cell: str) -> str:
    """The unit that a cell is or ends in, or else the degrees that it mentions; empty if there is none."""
    ending = "" if is_unit(cell) else split_unit(cell)[1]
    return ending or (cell if _may_be_unit(cell) else degrees_in(cell))


def degrees_in(name: str) -> str:
    """The degrees, or degrees per second, among a name's words, as in `kneeDegLeft`; empty if there are none."""
    match = _DEGREES.search(words_of(name))
    return match[0] if match else ""


def standard_unit(unit: str) -> str:
    """One spelling for each unit: "deg/s" for "[°/sec]" and "degrees per second" alike."""
    text = _plain(unit).casefold()
    for pattern, replacement in _STANDARD.items():
        text = re.sub(pattern, replacement, text)
    return text


def words_of(name: str) -> str:
    """A name in small letters with spaces between its words, however they were joined."""
    return re.sub(r"[\s_.]+|(?<=[a-z])(?=[A-Z])", " ", _plain(name)).casefold()


def seconds_in(unit: object) -> float | None:
    """The length of a unit of time, which may be in brackets; None for anything else."""
    text = fold(str(unit)[:_LONGEST]).strip("[]()")
    return next((seconds for pattern, seconds in _SECONDS.items() if re.fullmatch(pattern, text)), None)


def resembles(header: str, name: str) -> bool:
    """Whether a header may be a misspelling or an abbreviation of `name`, or `name` with a remark."""
    bare = split_unit(header)[0]
    wanted = fold(name)
    if bare.startswith((f"{wanted}(", f"{wanted}[")):
        return True
    if min(len(bare), len(wanted)) < _SHORTEST_ALIKE:
        return False
    return wanted.startswith(bare) or difflib.SequenceMatcher(None, bare, wanted).ratio() >= _ALIKE


def _plain(cell: object) -> str:
    # Keyboards offer two other rings for the degree sign, which normalising would spoil.
    return unicodedata.normalize("NFKC", re.sub("[º˚]", "°", str(cell)[:_LONGEST])).strip()


def _may_be_unit(text: str) -> bool:
    return is_unit(text) or bool(re.fullmatch(rf"(?=.*[/%°]).{{,{_LONGEST_UNIT}}}", _plain(text)))
