"""Noticing a process that was forked after JAX had started. It has JAX's thread pools without their threads."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import jax

_DEVICE_COUNT = "jax_num_cpu_devices"
_XLA_THREAD = "tf_XLA"  # how the names of its threads begin


class _Forks:
    def __init__(self) -> None:
        self._started = False
        self.lost_threads = False

    def before(self) -> None:
        self._started = _jax_has_started()

    def after_in_child(self) -> None:
        self.lost_threads = self._started


_FORKS = _Forks()


def watch_forks() -> None:
    """It is called once, at import."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_FORKS.before, after_in_child=_FORKS.after_in_child)
        _FORKS.lost_threads = _forked_before_import()


def refuse_forked() -> None:
    """Raise `RuntimeError` where JAX would wait for ever."""
    if _FORKS.lost_threads:
        raise RuntimeError(
            "This process was forked from one in which JAX had already started, so JAX would hang here. Start the "
            "workers with spawn: multiprocessing.get_context('spawn').Pool(), or ProcessPoolExecutor(mp_context="
            "multiprocessing.get_context('spawn')). Or use fit_each with a Dask client."
        )


def _jax_has_started() -> bool:
    """JAX has no public way to ask without starting it, but it refuses another number of devices once it has."""
    count = jax.config.values[_DEVICE_COUNT]
    try:
        jax.config.update(_DEVICE_COUNT, abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update(_DEVICE_COUNT, count)
    return False


def _forked_before_import() -> bool:
    """Whether this is a child of `multiprocessing` in which JAX counts as started, but has no threads."""
    multiprocessing = sys.modules.get("multiprocessing")
    if multiprocessing is None or multiprocessing.parent_process() is None or not _jax_has_started():
        return False
    names = []
    for thread in Path("/proc/self/task").glob("*/comm"):  # Only Linux lists them, and only it forks by default.
        with suppress(OSError):
            names.append(thread.read_text(errors="replace"))
    return bool(names) and not any(name.startswith(_XLA_THREAD) for name in names)
