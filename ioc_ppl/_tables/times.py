"""Cells as times: numbers, dates, clock times and durations."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import Fault, as_numbers

DAY, _HOUR, _MINUTE = 86400, 3600, 60
LONG_INTEGER = r"\d{16,19}"  # A float would round it.

_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?(?:[T ].*)?"
_CLOCK = r"^(-)?(?:(\d+) days?,? \+?)?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?(?: ?([AaPp])[Mm])?$"
_OTHER_DATE = r"\d\d?[./-]\d\d?[./-]\d{2,4}(?:[T ,].*)?"
_SAMPLED = 20  # cells, from which a column's kind is told
_LONGEST = 60  # letters of a stamp
_DATES_SINCE_1970 = 3e8, 5e9  # seconds: the years 1979 to 2128
_BELOW_A_SECOND = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9}


class Times(NamedTuple):
    """A column of times. They count from `origin`, since a float can't hold a date to the nanosecond."""

    values: np.ndarray
    faults: list[Fault]
    origin: int = 0
    stamps: bool = False  # They were dates or clock times, and are now seconds.
    period: int = 0  # after which a clock starts again from zero


def as_times(cells: pd.Series, header: str | int, mark: str) -> Times:
    """A column as times, with NaN for what is missing or faulty. Dates are seconds since 1970."""
    if cells.dtype.kind == "M":
        return _dates(pd.to_datetime(cells, utc=True))
    if cells.dtype.kind in "iu" and cells.notna().any() and cells.min() > 2**53:
        return _integers(cells)
    if cells.dtype.kind in "fium":
        return Times(*as_numbers(cells, header, mark), stamps=cells.dtype.kind == "m")

    sample = [str(cell).strip()[:_LONGEST] for cell in cells.dropna().iloc[:_SAMPLED]]
    votes = {kind: sum(bool(re.fullmatch(kind, text)) for text in sample) for kind in _READERS}
    kind = max(votes, key=votes.__getitem__)
    if votes[kind] <= sum(bool(re.fullmatch(r"-?\d{0,15}[.,]?\d", text)) for text in sample):
        return Times(*as_numbers(cells, header, mark))
    texts = cells.astype(object).where(cells.notna(), "").map(str).astype(object).str.strip()
    read, expected = _READERS[kind]
    times = read(texts.where(texts.str.match(f"(?:{kind})$"), None))
    unread = cells[np.isnan(times.values)]
    numbers, words = as_numbers(unread, header, mark)
    wrong = unread[~np.isnan(numbers) | unread.index.isin([i for fault in words for i in fault.cells.index])]
    return times._replace(faults=[Fault(wrong, f"column {header!r} holds {{}}, {expected}")])


def epoch_unit(time: float) -> str:
    """The unit, below a second, in which `time` is a plausible date since 1970; empty if there is none."""
    low, high = _DATES_SINCE_1970
    return next((unit for unit, seconds in _BELOW_A_SECOND.items() if low < time * seconds < high), "")


def _integers(cells: pd.Series) -> Times:
    present = cells.notna().to_numpy()
    values = np.full(len(cells), np.nan)
    whole = cells[present].to_numpy().astype(np.uint64)
    origin = whole.min() if len(whole) else np.uint64(0)
    values[present] = whole - origin
    return Times(values, [], int(origin))


def _dates(dates: pd.Series) -> Times:
    if dates.isna().all():
        return Times(np.full(len(dates), np.nan), [])
    origin = dates.min().floor("s")
    seconds = ((dates - origin) / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan, copy=True)
    return Times(seconds, [], round(origin.timestamp()), stamps=True)


def _iso_dates(texts: pd.Series) -> Times:
    return _dates(pd.to_datetime(texts.str.replace(",", "."), format="ISO8601", utc=True, errors="coerce"))


def _clock_times(texts: pd.Series) -> Times:
    parts = texts.str.replace(r",(?=\d)", ".", regex=True).str.extract(_CLOCK)
    days, first, second, third, fraction = (parts[i].astype(float) for i in range(1, 6))
    # Two fields are hours and minutes, unless a fraction shows that the second is seconds.
    if third.isna().all() and fraction.notna().any():
        whole = first * _MINUTE + second
        period = _HOUR
    else:
        hours = first.where(parts[6].isna(), first % 12 + 12 * parts[6].isin(["P", "p"]))
        whole = hours * _HOUR + second * _MINUTE + third.fillna(0)
        period = DAY
        whole = whole.where(third.notna() | third.isna().all())
    sign = np.where(parts[0].isna(), 1, -1)
    within = whole + fraction.fillna(0)
    # Python and pandas write -0.2 s as "-1 day, 23:59:59.8", where the sign is that of the days alone.
    seconds = (sign * days * DAY + within).fillna(sign * within).to_numpy(float)
    wraps = not ((seconds < 0) | (seconds >= period)).any()
    return Times(seconds, [], stamps=True, period=period * wraps)


def _times_of_one_day(texts: pd.Series) -> Times:
    """Whether the day or the month comes first doesn't matter while all rows have the same date."""
    parts = texts.str.extract(r"([\d./-]+)[T ,]*(.*)")
    return _clock_times(parts[1]) if parts[0].nunique() == 1 else Times(np.full(len(texts), np.nan), [])


_READERS = {
    _DATE: (_iso_dates, "which is not a date like the others. Write it as 2024-03-01 09:30:00.5."),
    _CLOCK: (_clock_times, "which is not a clock time like the others. Write it as 09:30:00.5."),
    LONG_INTEGER: (_integers, "which is not a whole number like the others. Correct it."),
    _OTHER_DATE: (
        _times_of_one_day,
        "a date whose day can't be told from its month. Write the year first, as in 2024-03-01 09:30:00.5, "
        "or convert the column with pandas.to_datetime and pass the DataFrame.",
    ),
}
