"""Watching a cluster's workers while a cohort waits for them. Dask has two ways to leave tasks waiting for ever.

A while after a worker dies, Dask closes its place if that is empty at just that moment, even if it is only restarting
after a later death. A data set that kills workers can so empty a local cluster.

A worker that is near its memory limit is paused: it ends the tasks that it runs, and starts no other until memory is
freed. That may never happen, and the tasks that it was already given aren't always passed on.
"""

import sys
import threading
import time
import warnings
from collections.abc import Hashable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

import distributed

from .._display import counted

_INTERVAL = 1.0  # seconds between looks
_PATIENCE = 15  # seconds before a paused worker, or an empty cluster, is taken to stay so
_PATIENCE_FOR_A_START = 120  # seconds for a worker that is due to start
# The states in which a task holds a worker's thread. A cancelled one runs to its end too.
_AT_WORK = "executing", "long-running", "cancelled", "resumed"

_EMPTY = (
    "The local cluster has no workers left, and none is starting. Add some with client.cluster.scale(n), or "
    "make a new Client, and call fit_each again."
)
_PAUSED = (
    "Dask has paused {} for lack of memory, as it does by default at 80% of a worker's memory_limit. Use fewer workers "
    "or threads, or a higher memory_limit. client.restart() frees what earlier fits left behind."
)


class Stranded(Exception):
    """The fit was taken back from a paused worker, and is to be submitted again."""


class Watch:
    """A context in which fits are taken back from paused workers, and given up if a local cluster can't run them.

    On other clusters they are never given up: workers may wait in a queue, or be started by hand.
    """

    def __init__(self, client: distributed.Client) -> None:
        self._client = client
        self._fits: list[distributed.Future] = []
        self._shared_key: Hashable = None
        self._cause: tuple[type[Exception], str] | None = None  # of the latest cancellation
        self._has_warned = False
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="fit_each", daemon=True)

    def __enter__(self) -> "Watch":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._finished.set()
        self._thread.join(_INTERVAL)  # The caller may close the client next.

    def follow(self, fits: list[distributed.Future], shared_key: Hashable) -> None:
        """Watch over `fits`, which all need the task of that key."""
        self._cause = None
        self._shared_key = shared_key
        self._fits = fits

    def explained(self, error: Exception) -> Exception:
        """`error`, or the reason for it if the watch cancelled the fit."""
        if self._cause is None or not isinstance(error, CancelledError):
            return error
        kind, message = self._cause
        return kind(message)

    def _watch(self) -> None:
        cluster = getattr(self._client, "cluster", None)
        last_usable = time.monotonic()
        halted_since: dict[str, float] = {}
        while not self._finished.wait(_INTERVAL):
            workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
            now = time.monotonic()
            halted_since = {name: halted_since.get(name, now) for name in workers if _is_halted(workers[name])}
            if stalled := [name for name, since in halted_since.items() if now - since > _PATIENCE]:
                self._warn_once(_PAUSED.format(f"{len(stalled)} of {counted(len(workers), 'worker')}"))
                if any(worker["status"] == "running" for worker in workers.values()):
                    self._take_back(stalled)
            if len(halted_since) < len(workers):
                last_usable = now
            elif isinstance(cluster, distributed.LocalCluster):
                self._refill_or_give_up(cluster, len(workers), waited=now - last_usable, stalled=len(stalled))

    def _take_back(self, stalled: list[str]) -> None:
        with suppress(KeyError, OSError):  # A worker or the scheduler has gone since the look.
            held = {key for keys in self._client.processing(stalled).values() for key in keys}
            self._cancel([fit for fit in self._fits if fit.key in held or self._shared_key in held], Stranded, "")

    def _refill_or_give_up(self, cluster: distributed.LocalCluster, present: int, waited: float, stalled: int) -> None:
        wanted = len(cluster.worker_spec)
        expected = wanted > present or getattr(getattr(cluster, "_adaptive", None), "periodic_callback", None)
        if stalled == present and waited > (_PATIENCE_FOR_A_START if expected else _PATIENCE):
            self._cancel(self._fits, RuntimeError, _PAUSED.format("every worker") if present else _EMPTY)
        elif len(cluster.workers) < wanted:
            cluster.scale(wanted)

    def _cancel(self, fits: list[distributed.Future], kind: type[Exception], message: str) -> None:
        if unfinished := [fit for fit in fits if fit.status in ("pending", "lost")]:
            self._cause = kind, message
            self._client.cancel(unfinished)

    def _warn_once(self, message: str) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        try:
            warnings.warn_explicit(message, UserWarning, "fit_each", 0)  # This thread has no line of the user's.
        except UserWarning:  # A filter made it an error, which would end the watch and leave the call waiting.
            print(message, file=sys.stderr)


def _is_halted(worker: dict[str, Any]) -> bool:
    """Whether it is paused with nothing running. The end of a running fit may yet free its memory."""
    counts = worker["metrics"].get("task_counts", {})
    return worker["status"] == "paused" and not any(counts.get(state) for state in _AT_WORK)
