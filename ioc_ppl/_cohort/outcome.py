"""One fit of a cohort, wherever it runs: its result or its error, and the warnings that it raised."""

import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple, TextIO, TypeAlias, TypeVar, cast

from .._control.problem import Problem
from .._errors import FitWarning, InputError
from .._results.estimate import Estimate, details_of

Name = TypeVar("Name", bound=Hashable)
"""The user's label for a data set."""

FitFunction: TypeAlias = Callable[..., object]
"""Called as fit(problem, data, **options). A user's own function may take any data and return anything."""

Note = tuple[str, str]
"""A warning: the name of its category, and its message."""


class Outcome(NamedTuple):
    result: object = None
    error: Exception | None = None
    notes: tuple[Note, ...] = ()


NamedOutcomes = Generator[tuple[Hashable, Outcome], None, None]
"""Names and outcomes, as the fits finish."""


def is_built_in(fit: FitFunction) -> bool:
    """Whether it is `sample` or one of the package's fits."""
    return getattr(fit, "__globals__", {}).get("__package__") == "ioc_ppl._api"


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
        self._lists: dict[int, list[list[Note]]] = {}  # A stack for each thread, since a fit may call fit_each.
        self._previous = warnings.showwarning

    def _show(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if stack := self._lists.get(threading.get_ident()):
            stack[-1].append((category.__name__, str(message)))
        else:
            self._previous(message, category, filename, lineno, file, line)

    @contextmanager
    def collect(self) -> Iterator[list[Note]]:
        notes: list[Note] = []
        filters = cast(list[object], warnings.filters)
        with self._lock:
            if warnings.showwarning != self._show:
                self._previous, warnings.showwarning = warnings.showwarning, self._show
            filters.insert(0, self._ALWAYS)
            stack = self._lists.setdefault(threading.get_ident(), [])
            stack.append(notes)
        try:
            yield notes
        finally:
            with self._lock:
                stack.pop()
                with suppress(ValueError):
                    filters.remove(self._ALWAYS)
                if not any(self._lists.values()) and warnings.showwarning == self._show:
                    warnings.showwarning = self._previous


_ROUTER = _WarningRouter()
