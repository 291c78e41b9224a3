"""Telling someone who waits for the compiler what they are waiting for."""

import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._display import is_watched

_MESSAGE = "ioc-ppl is compiling code for this problem. Later calls will reuse it."
_PATIENCE = 2.0  # seconds of compiling one program before anything is said
_PAUSE = 10.0  # seconds without compiling that end a wait. One call compiles several programs, with work in between.


class Notice:
    """Says once in each wait that the compiler is at work. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._silenced = 0
        self._ended = -math.inf  # when the latest program was finished
        self._said = False

    @contextmanager
    def compiling(self) -> Iterator[None]:
        """Around the making of one program."""
        if not is_watched():
            yield
            return
        if time.monotonic() - self._ended > _PAUSE:
            self._said = False
        timer = threading.Timer(_PATIENCE, self._say)
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._ended = time.monotonic()

    @contextmanager
    def silenced(self, wanted: bool) -> Iterator[None]:
        """Around a call whose caller may have asked to be shown no progress."""
        with self._lock:
            self._silenced += wanted
        try:
            yield
        finally:
            with self._lock:
                self._silenced -= wanted

    def _say(self) -> None:
        with self._lock:
            if self._said or self._silenced:
                return
            self._said = True
        from tqdm import tqdm  # It moves a progress bar out of the way.

        with suppress(OSError, ValueError):  # The terminal has gone.
            tqdm.write(_MESSAGE, file=sys.stderr)


notice = Notice()
