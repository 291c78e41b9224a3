"""Whether the draws of a run can fit in memory."""

from pathlib import Path

import psutil

from .._control.stages import limit_count
from .._errors import InputError
from .._model.study import Study

_BYTES = 8  # of a value
_SCALARS = 12  # in a draw beside its arrays: the acceptances, the slack and the like
_USABLE_SHARE = 0.8  # of the free memory; the rest is for the copies that ArviZ makes
_GIGABYTE = 1e9


def _available_memory() -> int:
    available = psutil.virtual_memory().available
    try:  # A container may allow less than the machine has.
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return available


def check_memory(study: Study, count: int) -> None:
    """Raise `InputError` if `count` draws can't fit."""
    problem, recordings = study.problem, study.recordings
    width = len(problem.states) + len(problem.inputs) + limit_count(problem)
    plans = len(recordings.horizons) * (int(recordings.horizons.max()) + 1) * width
    others = len(study.noise.channel_of) ** 2 + len(recordings.owner) + 2 * len(problem.weights) + _SCALARS
    each, room = _BYTES * (plans + others), int(_USABLE_SHARE * _available_memory())
    if count * each > room:
        raise InputError(
            f"{count:,} draws need {count * each / _GIGABYTE:,.1f} GB of memory, but only {room / _GIGABYTE:,.1f} GB "
            f"can be had. Ask for at most {room // each:,} draws over all chains, or use fit_map or fit_tls, which "
            "keep none."
        )
