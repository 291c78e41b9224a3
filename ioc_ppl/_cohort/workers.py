"""Keeping a local cluster in workers while a cohort waits for it.

A while after a worker dies, Dask closes its place if that is empty at just that moment, even if it is only restarting
after a later death. A data set that kills workers can so empty the cluster, whose tasks then wait for ever.
"""

import threading
import time
from concurrent.futures import CancelledError

import distributed

_INTERVAL = 0.5  # seconds between looks
# Seconds without any worker before the fits are given up: if none has been asked for, and if some are to come.
_PATIENCE, _PATIENCE_FOR_A_START = 15, 120


class Watch:
    """A context in which closed workers are opened again, and `futures` are cancelled if none comes.

    Other clusters are left alone: their workers may wait in a queue, or be started by hand.
    """

    def __init__(self, client: distributed.Client) -> None:
        self.futures: list[distributed.Future] = []
        self._client, self._deserted = client, False
        self._finished = threading.Event()

    def __enter__(self) -> "Watch":
        if isinstance(cluster := getattr(self._client, "cluster", None), distributed.LocalCluster):
            threading.Thread(target=self._watch, args=[cluster], name="fit_each", daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._finished.set()

    def explained(self, error: Exception) -> Exception:
        """`error`, or the reason for it if the watch cancelled the fit."""
        if not (self._deserted and isinstance(error, CancelledError)):
            return error
        return RuntimeError(
            "The local cluster has no workers left, and none is starting. Add some with client.cluster.scale(n), or "
            "make a new Client, and call fit_each again."
        )

    def _watch(self, cluster: distributed.LocalCluster) -> None:
        last_seen = time.monotonic()
        while not self._finished.wait(_INTERVAL):
            if cluster.scheduler_info["workers"]:
                last_seen = time.monotonic()
                continue
            wanted = len(cluster.worker_spec)
            expected = wanted or getattr(getattr(cluster, "_adaptive", None), "periodic_callback", None)
            if time.monotonic() - last_seen > (_PATIENCE_FOR_A_START if expected else _PATIENCE):
                self._deserted = True
                self._client.cancel([future for future in self.futures if future.status in ("pending", "lost")])
            elif len(cluster.workers) < wanted:
                cluster.scale(wanted)
