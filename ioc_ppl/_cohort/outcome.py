"""One fit of a cohort, wherever it runs: its result or its error, its warnings, and its rows in the table."""

import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import pandas as pd

from .._control.problem import Problem
from .._display import label_index
from .._errors import FitWarning, InputError, check_level
from .._results import arviz_compat
from .._results.draws import Draws
from .._results.estimate import Estimate, details_of
from .._results.intervals import summary_rows

_FITS = "fit_tls", "fit_map", "fit_kkt", "sample"

Name = TypeVar("Name", bound=Hashable)
"""The user's label for a data set."""

FitFunction: TypeAlias = Callable[..., object]
"""Called as fit(problem, data, **options). A user's own function may take any data and return anything."""

Note = tuple[str, str]
"""A warning: the name of its category, and its message."""

_COLUMNS = ["estimate", "sd", "lower", "upper"]


class Outcome(NamedTuple):
    """A fit's result with its warnings, or else its error."""

    result: object = None
    error: Exception | None = None
    notes: tuple[Note, ...] = ()


NamedOutcomes = Generator[tuple[Hashable, Outcome], None, None]
"""Names and outcomes, as the fits finish."""


def built_in_name(fit: FitFunction) -> str | None:
    """The public name of one of the package's fits, or None for any other function, even one that wraps those."""
    name = getattr(fit, "__name__", None)
    return name if name in _FITS and getattr(import_module("ioc_ppl"), name) is fit else None


def attempt(fit: FitFunction, problem: Problem, data: object, options: Mapping[str, object]) -> Outcome:
    """Run a fit, without letting its error or its warnings out."""
    with _ROUTER.collect() as notes:
        try:
            result = fit(problem, data, **options)
        except Exception as error:
            return failure(error)
    if isinstance(result, Estimate):
        notes += [(finding.category.__name__, str(finding)) for finding in details_of(result).findings]
    return Outcome(result, None, tuple(dict.fromkeys(notes)))


def failure(error: Exception) -> Outcome:
    """The traceback is kept as text: its frames would keep the fit's arrays alive, and can't leave a worker."""
    if error.__traceback__ is not None and not isinstance(error, InputError):
        error.add_note("".join(traceback.format_tb(error.__traceback__)).rstrip())
    error.__context__ = None
    return Outcome(error=error.with_traceback(None))


class _WarningRouter:
    """Sends the warnings of each fitting thread to its own list, and leaves those of other threads alone.

    `warnings.catch_warnings` can't: it swaps the state of the whole process, and a worker runs several threads.
    """

    _ALWAYS = ("always", None, FitWarning, None, 0)  # an entry of `warnings.filters`

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._notes: ContextVar[list[Note] | None] = ContextVar("notes", default=None)
        self._collecting = 0
        self._previous = warnings.showwarning

    def _show(self, message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if (notes := self._notes.get()) is None:
            self._previous(message, category, *place, **more)
        else:
            notes.append((category.__name__, str(message)))

    @contextmanager
    def collect(self) -> Iterator[list[Note]]:
        """A list that gets the warnings which this thread raises within the block."""
        notes: list[Note] = []
        filters = cast(list[object], warnings.filters)
        token = self._notes.set(notes)
        with self._lock:
            if warnings.showwarning != self._show:
                self._previous = warnings.showwarning
                warnings.showwarning = self._show
            filters.insert(0, self._ALWAYS)
            self._collecting += 1
        try:
            yield notes
        finally:
            self._notes.reset(token)
            with self._lock:
                self._collecting -= 1
                with suppress(ValueError):
                    filters.remove(self._ALWAYS)
                if not self._collecting and warnings.showwarning == self._show:
                    warnings.showwarning = self._previous


_ROUTER = _WarningRouter()


def summarize(result: object, level: float) -> pd.DataFrame:
    """One result's rows. A user's own fit may return a table, or numbers by name."""
    if isinstance(result, Estimate):
        return result.summary(level)
    if isinstance(result, pd.DataFrame):
        return result
    if arviz_compat.group(result, "posterior") is not None:
        return _posterior_summary(Draws(result, None), level)
    if callable(summary := getattr(result, "summary", None)):
        return summary()
    try:
        return pd.Series(result, dtype=float).to_frame("estimate")
    except (TypeError, ValueError):
        raise InputError(f"A result of type {type(result).__name__} has no summary. Read it from results.") from None


def _posterior_summary(draws: Draws, level: float) -> pd.DataFrame:
    """The median, the sd and the equal-tailed interval of each weight and parameter."""
    names, rows = summary_rows(draws.tables(), level)
    table = pd.DataFrame(rows, index=label_index(names), columns=_COLUMNS)
    table.attrs["intervals"] = "the posterior"
    return table


def stacked(results: Mapping[Name, object], level: float) -> pd.DataFrame:
    """The summaries under their data sets' names. Tuples of one length get a level for each entry."""
    check_level(level)
    if not results:
        index = pd.MultiIndex.from_tuples([], names=["dataset", "name"])
        return pd.DataFrame(index=index, columns=_COLUMNS, dtype=float)
    parts = [summarize(result, level) for result in results.values()]
    table = pd.concat(parts)
    names = list(results)
    lengths = {len(name) if isinstance(name, tuple) else 0 for name in names}
    multilevel = len(lengths) == 1 and lengths != {0}
    levels = list(zip(*names, strict=True)) if multilevel else [tuple(names)]
    repeated = [label_index(labels).repeat([len(part) for part in parts]) for labels in levels]
    titles = [f"dataset_{i}" for i in range(len(levels))] if multilevel else ["dataset"]
    table.index = pd.MultiIndex.from_arrays([*repeated, table.index.to_flat_index()], names=[*titles, "name"])
    return table
