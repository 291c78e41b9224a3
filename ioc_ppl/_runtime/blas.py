"""Keeping BLAS to one thread while the chains run.

It shares even a small matrix among all cores, and its threads spin while they wait for each other. If those cores are
taken, by the other chains or by another program, a sweep can then take tens of times as long.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module

from threadpoolctl import threadpool_limits

_LOCK = threading.Lock()
_LIMITS = ExitStack()
_users = 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, until the last thread that asked for it leaves."""
    global _users
    import_module("scipy.linalg")  # JAX calls SciPy's BLAS, which can be limited only once it is loaded.
    with _LOCK:
        if not _users:
            _LIMITS.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMITS.close()
