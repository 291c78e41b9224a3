"""Trials that would be read as one, because the column that tells them apart wasn't named."""

import re
from itertools import chain, combinations

import numpy as np
import pandas as pd

from .._errors import quoted
from .request import Request
from .trials import Trials

_EXAMINED = 10  # suspect trials, the longest first
_MOST_COLUMNS = 8  # that are tried in pairs
_RUN = 5  # rows: shuffled rows rise for two on average, and a clock that restarts for far more
_SHARED = 3  # rows that each of two stretches has within the other's time, which a late row doesn't explain
_UNEVEN, _EVEN = 0.3, 0.1  # shares of the intervals that are off by half: two clocks mixed, and one alone
_PAUSE = 10  # mean intervals
_TRIAL_WORD = re.compile(r"trial|^run|^rep(eat|etition)?(?![a-z])|subj|person|participant|session", re.I)


def check_merged(trials: Trials, request: Request) -> None:
    """Refuse a trial that holds several clocks, and warn of one whose label seems to change on the way."""
    count = len(trials.first)
    inside = np.diff(trials.trial) == 0
    sizes = trials.last - trials.first + 1
    owner = trials.trial[1:]
    mean = (trials.time[trials.last] - trials.time[trials.first]) / np.maximum(sizes - 1, 1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratio = np.diff(trials.time) / mean[owner]

    def tally(flags: np.ndarray) -> np.ndarray:
        return np.bincount(owner[flags & inside], minlength=count)

    mixed = (tally(np.diff(trials.rows) < 0) > 0) | (tally(ratio < 0.5) > _UNEVEN * sizes)
    unread = [any(map(_TRIAL_WORD.search, trials.table.unread(i).values())) for i in range(len(trials.table.stems))]
    unnamed = np.array(unread)[trials.table.source[trials.rows[trials.first]]] & (count <= len(unread))
    suspects = np.flatnonzero((mixed | unnamed | (tally(ratio > _PAUSE) > 0)) & (sizes > _SHARED))
    for trial in suspects[np.argsort(-sizes[suspects], kind="stable")][:_EXAMINED]:
        rows, time = _as_written(trials, trial)
        if len(np.unique(time)) < len(time):
            continue  # The grid reports a repeated time stamp.
        names = telling_apart(trials, trial) if mixed[trial] else []
        if names or _restarts(time):
            back = np.flatnonzero(np.diff(time) < 0)
            sign = "time starts again here" if len(back) else "the time stamps of several clocks are mixed"
            cause = f"{sign} within one trial, so several trials would be read as one. {advice(names, request)}"
            raise trials.table.error(rows[back[0] + 1 if len(back) else 0], cause)
        _warn_of_succession(trials, rows, time, request)


def telling_apart(trials: Trials, trial: int) -> list[str]:
    """The column, or else the two, that split a trial into recordings with overlapping times."""
    rows, time = _as_written(trials, trial)
    labels = _candidates(trials, rows)
    for names in chain(combinations(labels, 1), combinations(list(labels)[:_MOST_COLUMNS], 2)):
        group = np.unique(np.column_stack([labels[name] for name in names]), axis=0, return_inverse=True)[1].ravel()
        if _separates(time, group):
            return list(names)
    return []


def advice(names: list[str], request: Request) -> str:
    """How to tell trials apart, by the columns `names` if there are any."""
    if not names:
        return "Name the columns that tell trials apart, or add one: trial=['subject', 'trial'], say."
    return f"They differ in {quoted(names)}: give trial={[*names, *request.trial_columns]}, or name it in task."


def _as_written(trials: Trials, trial: int) -> tuple[np.ndarray, np.ndarray]:
    samples = slice(trials.first[trial], trials.last[trial] + 1)
    order = np.argsort(trials.rows[samples])
    return trials.rows[samples][order], trials.time[samples][order]


def _candidates(trials: Trials, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The codes of the other columns that could be labels, the likeliest first."""
    codes = {name: pd.factorize(cells.ffill())[0] + 1 for name, cells in trials.table.other_cells(rows).items()}
    usable = [name for name, code in codes.items() if code.min() < code.max() <= len(rows) / 2]
    return {name: codes[name] for name in sorted(usable, key=lambda n: (not _TRIAL_WORD.search(n), codes[n].max()))}


def _separates(time: np.ndarray, group: np.ndarray) -> bool:
    """Whether the groups overlap in time, and each has an orderly clock where the whole has none."""
    spans = pd.Series(time).groupby(group).agg(["min", "max", "size"]).sort_values("min")
    if spans["size"].median() < 2 or not (spans["min"].to_numpy()[1:] < spans["max"].cummax().to_numpy()[:-1]).any():
        return False
    written = np.argsort(group, kind="stable")
    ordered = np.lexsort((time, group))
    same = np.diff(group[written]) == 0
    intervals = np.diff(time[ordered])[same]
    together = np.diff(np.sort(time))
    if not intervals.all():
        return False
    in_blocks = np.count_nonzero(np.diff(group)) * 2 < len(time)
    if in_blocks and (np.diff(time[written])[same] > 0).all() and _uneven(together) > _EVEN:
        return True
    if _restarts(time) and np.count_nonzero(np.diff(group)) == len(spans) - 1 and (written == ordered).all():
        return True
    return len(intervals) >= _RUN and _uneven(intervals) < _EVEN and _uneven(together) > _UNEVEN


def _uneven(intervals: np.ndarray) -> float:
    usual = np.median(intervals)
    return float(np.mean(np.abs(intervals - usual) >= usual / 2))


def _restarts(time: np.ndarray) -> bool:
    """Whether the rows are long rising stretches, two of which cover the same time."""
    starts = np.flatnonzero(np.diff(time) < 0) + 1
    if (len(starts) + 1) * _RUN > len(time):
        return False
    runs = np.split(time, starts)
    return any(
        min(np.count_nonzero((a >= b[0]) & (a <= b[-1])), np.count_nonzero((b >= a[0]) & (b <= a[-1]))) >= _SHARED
        for a, b in zip(runs, runs[1:], strict=False)
    )


def _warn_of_succession(trials: Trials, rows: np.ndarray, time: np.ndarray, request: Request) -> None:
    """Trials on one running clock show only by a column that changes at each pause, or that is named like a label."""
    order = np.argsort(time)
    intervals = np.diff(time[order])
    for name, codes in _candidates(trials, rows).items():
        changes = np.flatnonzero(np.diff(codes[order]))
        at_pauses = (intervals[changes] > _PAUSE * np.median(intervals)).all()
        if len(changes) + 1 == len(np.unique(codes)) and (at_pauses or _TRIAL_WORD.search(name)):
            request.warn_once(
                "merged",
                f"{trials.table.place(rows[order[changes[0] + 1]])}: {name!r} changes here, but the rows before and "
                f"after are read as one trial. If they are two, give trial={[name, *request.trial_columns]}.",
            )
