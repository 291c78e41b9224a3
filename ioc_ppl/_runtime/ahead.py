"""Compiling a program that will soon be needed, on another core, while the caller compiles the one it needs now."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_WAITING: ContextVar[tuple[list[Callable[[], object]], ...]] = ContextVar("waiting", default=())


def core_count() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def compiling_ahead(job: Callable[[], object]) -> Iterator[None]:
    """Run `job` in a thread if the code within has to build a program. Once all is built, it costs nothing."""
    token = _WAITING.set((*_WAITING.get(), [job]))
    try:
        yield
    finally:
        _WAITING.reset(token)


def start_waiting_jobs() -> None:
    """Called just before a program is built."""
    for jobs in _WAITING.get():
        if jobs and core_count() > 1:
            # It is no daemon, since a process that ends while XLA is compiling may crash.
            threading.Thread(target=_attempt, args=[jobs.pop()], name="ioc-ppl compiler").start()


def _attempt(job: Callable[[], object]) -> None:
    with suppress(Exception):  # The call that needs the program will meet the same fault, and report it.
        job()
