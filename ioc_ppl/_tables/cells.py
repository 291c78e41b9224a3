"""Cells as numbers and as labels."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .names import seconds_in

# A label may well be "none" or "-", so fewer spellings mean that there is none.
_NO_LABEL = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_NO_NUMBER = _NO_LABEL | {"none", "nil", "missing", "n.a.", "#na", "-nan", "-", "--", "–", "—", ".", "?"}
MISSING = sorted({case(word) for word in _NO_NUMBER for case in (str, str.upper, str.title)} | {"NaN"})

_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    # The other mark sets thousands apart only in a number that shows its decimal mark too.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[ '’]\d{{3}})+|(?:[{other}]\d{{3}})+(?=[{mark}]))"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.A)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", " '’,"), ",": str.maketrans(",", ".", " '’.")}
_LONGEST_NUMBER = 1000  # letters: a longer cell is a word, and isn't searched to its end
_MOST_DIGITS = 100  # A longer label is text: Python refuses to convert thousands of digits.

# Why a cell can't be used. They are plain numbers, because they are kept in an array.
_VALID, _WORD, _OTHER_MARK, _INFINITE = range(4)
_CAUSES = {
    _WORD: "which is not a number. Correct it, or leave the cell empty if nothing was recorded.",
    _OTHER_MARK: "which is ambiguous: is that a decimal mark or a thousands mark? "
    "Use one decimal mark throughout, and no thousands marks.",
    _INFINITE: "which is infinite. Leave the cell empty if nothing was recorded.",
}


class Fault(NamedTuple):
    """Rows that can't be used. They are kept until it is known whose data they spoil."""

    cells: pd.Series  # by row number
    cause: str  # "{}" stands for the cell


def decimal_mark(cells: Iterable[object]) -> str | None:
    """The mark that most of the text cells which can be read in only one way use; None if there are none."""
    texts = [_normalized(cell) for cell in cells if isinstance(cell, str)]
    unambiguous = [text for text in texts if not _EITHER_MARK.fullmatch(text)]
    votes = {
        mark: sum(mark in text and bool(pattern.fullmatch(text)) for text in unambiguous)
        for mark, pattern in _NUMBER.items()
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def is_units_row(time: object, others: Iterable[object]) -> bool:
    """Whether a row has a unit of time or nothing for its time, and no number among its other cells."""
    unit = pd.isna(time) or _normalized(time).strip("[]()") in ("", "-", "frame", "frames") or seconds_in(time)
    return bool(unit) and not any(re.match(r"[+-]?[.,]?\d(?!/)", _normalized(cell)) for cell in others)


def as_numbers(cells: pd.Series, header: str | int, mark: str) -> tuple[np.ndarray, list[Fault]]:
    """A column as floats, with NaN for what is missing or faulty."""
    status = np.full(len(cells), _VALID, np.int8)
    if cells.dtype.kind == "m":
        cells = cells.dt.total_seconds()
    if cells.dtype.kind in "fiu":
        values = cells.to_numpy(float, na_value=np.nan, copy=True)
    else:
        objects = cells.astype(object)
        plain = objects.map(type).isin([float, np.float64]).to_numpy()
        values = np.empty(len(cells))
        values[plain] = objects[plain]
        codes, distinct = pd.factorize(objects[~plain].fillna("").astype(str))
        parsed = np.array([_number(text, mark) for text in distinct.tolist()]).reshape(-1, 2)
        values[~plain], status[~plain] = parsed[codes].T
    status[np.isinf(values)] = _INFINITE
    values[status != _VALID] = np.nan
    causes = {kind: f"column {header!r} holds {{}}, {_CAUSES[kind]}" for kind in np.unique(status[status != _VALID])}
    return values, [Fault(cells[status == kind], cause) for kind, cause in causes.items()]


def as_labels(cells: pd.Series, mark: str) -> tuple[np.ndarray, list[Hashable]]:
    """A column as indices into a list of labels, which are the same whatever the source; None is no label."""
    codes, distinct = pd.factorize(cells.astype(str) if cells.dtype == object else cells)
    texts = [unicodedata.normalize("NFC", str(cell)).strip() for cell in distinct.tolist()]
    numeral = re.compile(rf"-?(0|[1-9]\d*)([{mark}.]\d+)?", re.A)
    labels = [_label(text, numeral) for text in texts]
    fractions = {text: label for text, label in zip(texts, labels, strict=True) if isinstance(label, float)}
    if len(set(fractions.values())) < len(fractions):  # Such as 1.1 and 1.10, which are not one trial.
        labels = [text if text in fractions else label for text, label in zip(texts, labels, strict=True)]
    return np.where(cells.isna(), len(labels), codes), [*labels, None]


def natural_order(label: Hashable) -> tuple[object, ...]:
    """A sort key: numbers first, then text with S2 before S10."""
    if not isinstance(label, str):
        return (0, label)
    parts = re.split(rf"(\d{{1,{_MOST_DIGITS}}})", label.casefold())
    return (1, [int(part) if i % 2 else part for i, part in enumerate(parts)], label)


def _label(text: str, numeral: re.Pattern[str]) -> Hashable:
    if len(text) > _MOST_DIGITS or not (match := numeral.fullmatch(text)):
        return None if text.lower() in _NO_LABEL else text
    number = float(text.replace(",", ".")) if match[2] else int(text)
    return int(number) if number % 1 == 0 else number


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_NUMBER else f"{text[:_LONGEST_NUMBER]}…"


def _normalized(cell: object) -> str:
    return re.sub(r"\s", " ", _shortened(str(cell).strip())).replace("−", "-").lower()


def _number(cell: str, mark: str) -> tuple[float, int]:
    text = _normalized(cell)
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark])), _VALID
    if text in _NO_NUMBER:
        return np.nan, _VALID
    if text.lstrip("+-") in ("inf", "infinity", "∞"):
        return np.nan, _INFINITE
    return np.nan, _OTHER_MARK if any(pattern.fullmatch(text) for pattern in _NUMBER.values()) else _WORD
