"""Refusing what can't fit in memory, before the system kills the process for it.

Callers estimate their needs from the shapes, so that a refusal comes before any work. What an estimate can't know,
such as the size of the user's own functions, XLA reports for each program before its first run.
"""

import sys
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import jax
from jax.stages import Compiled

from .._errors import InputError

_BYTES = 8  # of a value
_NEGLIGIBLE = 10**7  # bytes. JAX itself takes far more, so the system isn't asked and a quick call stays quick.
_USABLE_SHARE = 0.8  # of the free memory; the rest is for the copies that no estimate counts
_GIGABYTE = 10**9

# For each version of Linux's control groups: its folder, the files of the limit and the usage, and how the statistics
# of the cached files begin. Those count as used, but give way.
_CONTROL_GROUPS = {
    "": ("/sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def require_memory(count: int, unit: str, values: float, cure: str) -> None:
    """Raise `InputError` unless `count` of `unit`, such as "draws", fit with this many floats each.

    Args:
        cure: a sentence, in which `{most}` stands for the count that would fit.
    """
    each = max(int(_BYTES * values), 1)
    needed = int(count) * each
    if needed > _NEGLIGIBLE and needed > (room := int(_USABLE_SHARE * available_memory())):
        raise InputError(
            f"{_figure(count, 0)} {unit} need about {_figure(needed, 1, _GIGABYTE)} GB of memory, but only "
            f"{_figure(room, 1, _GIGABYTE)} GB can be had. {cure.format(most=_figure(room // each, 0))}"
        )


def require_memory_to_run(executable: Compiled) -> None:
    """Raise `InputError` unless the program's working arrays and results fit."""
    # Another device has a memory of its own, and raises an error when that is full.
    if jax.default_backend() == "cpu" and (sizes := executable.memory_analysis()) is not None:
        require_memory(
            (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) // _BYTES,
            "working values of the compiled problem",
            1,
            "Use a shorter horizon, fewer tasks or demonstrations, or fewer substeps in discretize.",
        )


def available_memory() -> int:
    """The bytes that the machine, a container or a batch job, and `ulimit` all still allow."""
    import psutil  # Most programs never come here.

    rooms = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in (psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                rooms.append(limit - taken)
        rooms += _room_in_control_groups()
    return max(min(rooms), 0)


def _room_in_control_groups() -> list[int]:
    """What is left of each limit, from the process's own group up to the root."""
    rooms = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, place = line.split(":", 2)
            if controller not in _CONTROL_GROUPS:
                continue
            root, *files, prefix = _CONTROL_GROUPS[controller]
            own = Path(place.lstrip("/"))
            for folder in (root / group for group in (own, *own.parents)):
                with suppress(OSError, ValueError):  # There is no such group here, or it has no limit.
                    limit, usage = (int((folder / name).read_text()) for name in files)
                    statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    cached = sum(int(statistics.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                    rooms.append(limit - usage + cached)
    return rooms


def _figure(value: int, decimals: int, per: int = 1) -> str:
    """A mistyped argument may be beyond the range of a float."""
    exact = Decimal(int(value)) / per
    return f"{exact:,.{decimals}f}" if exact < 10**sys.float_info.dig else f"{exact:.1e}"
