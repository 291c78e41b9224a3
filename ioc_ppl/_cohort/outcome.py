"""One fit of a cohort, wherever it runs: its result or its error, and the warnings that it raised."""

import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

from .._control.problem import Problem
from .._errors import FitWarning, InputError
from .._results.estimate import Estimate, details_of

_FITS = "fit_tls", "fit_map", "fit_kkt", "sample"

Name = TypeVar("Name", bound=Hashable)
"""The user's label for a data set."""

FitFunction: TypeAlias = Callable[..., object]
"""Called as fit(problem, data, **options). A user's own function may take any data and return anything."""

Note = tuple[str, str]
"""A warning: the name of its category, and its message."""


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
