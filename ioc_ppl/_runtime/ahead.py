"""Compiling a program that will soon be needed, on another core, while the caller compiles the one it needs now."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import jax


class _Job(threading.Thread):
    """A thread that builds a program. It is no daemon, since a process that ends while XLA is compiling may crash."""

    def __init__(self, build: Callable[[], object]) -> None:
        super().__init__(name="ioc-ppl compiler")
        self._build = build
        self.abandoned = False
        self.traced = threading.Event()

    def run(self) -> None:
        with suppress(Exception):  # The call that needs the program will meet the same fault, and report it.
            self._build()
        self.traced.set()


_WAITING: ContextVar[tuple[_Job, ...]] = ContextVar("waiting", default=())


def usable_cores() -> int:
    """How many threads can share the caller's work. A setting from one of JAX's `with` blocks would reach no other."""
    elsewhere: dict[str, object] = {}
    thread = threading.Thread(target=lambda: elsewhere.update(jax.config.values))
    thread.start()
    thread.join()
    return core_count() if all(elsewhere.get(name) == value for name, value in jax.config.values.items()) else 1


def core_count() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def compiling_ahead(build: Callable[[], object]) -> Iterator[None]:
    """Run `build` in a thread if the code within has to build a program. Once all is built, it costs nothing.

    The block ends only when that thread has traced its program, since NumPyro's handlers are shared by all threads.
    """
    job = _Job(build)
    token = _WAITING.set((*_WAITING.get(), job))
    try:
        yield
    except BaseException:
        job.abandoned = True
        raise
    finally:
        _WAITING.reset(token)
        if job.ident is not None:
            job.traced.wait()


def start_waiting_jobs() -> None:
    """Start the jobs of the enclosing blocks. It is called just before a program is built."""
    if (jobs := [job for job in _WAITING.get() if job.ident is None]) and usable_cores() > 1:
        for job in jobs:
            job.start()


def finish_tracing() -> None:
    """Called between tracing a program and compiling it.

    Raises:
        InterruptedError: it was begun ahead for a call that has failed since.
    """
    if isinstance(job := threading.current_thread(), _Job):
        job.traced.set()
        if job.abandoned:
            raise InterruptedError
