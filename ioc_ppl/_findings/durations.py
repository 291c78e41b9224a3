"""Chosen durations that lie at their bounds, or beyond them."""

from collections.abc import Iterator

import numpy as np

from .._control.problem import pace_of
from .._data.recordings import Recordings
from .._errors import InputError, quoted
from .._model.situation import Played
from .._model.study import Study
from .._report import Finding
from .convergence import in_tasks

_NEAR = 2.0  # sds, of a duration or of a task's mean
_LEAST_EXCESS, _ON_BOUND = 0.05, 1e-6  # shares of the bound


def refuse_outside(recordings: Recordings) -> None:
    """Raise `InputError` if most durations are further out than noise would put those that lie on a bound."""
    if not (recordings.timed and (pace := pace_of(recordings.problem))):
        return
    durations = recordings.durations[~np.isnan(recordings.durations)]
    spare = len(durations) - np.count_nonzero(recordings.repeats[..., -1])
    scatter = np.sqrt((recordings.deviations[..., -1] ** 2).sum() / max(spare, 1))
    nearest = durations.clip(*pace)
    outside = np.abs(durations - nearest) > np.maximum(_NEAR * scatter, _LEAST_EXCESS * nearest)
    if outside.mean() > 0.5 or (durations.mean() < pace.shortest * _LEAST_EXCESS):
        raise InputError(
            f"The recorded durations, from {durations.min():g} to {durations.max():g}, lie mostly outside the "
            f"problem's bounds of {pace.shortest:g} to {pace.longest:g}. Check their unit, or widen duration."
        )


def at_bounds(study: Study, courses: Played, variance: float) -> Iterator[Finding]:
    """Fitted durations that the data can't tell from a bound. `variance` is that of a recorded one."""
    pace = pace_of(study.problem)
    assert pace is not None
    recordings = study.recordings
    fitted = recordings.at_end(courses.signals[..., -1])
    counts = recordings.by_task(1.0 * ~np.isnan(recordings.durations))
    errors = (counts > 0) * np.sqrt(variance / np.maximum(counts, 1))
    causes = (
        "time costs far more than all else, or the bound is too high",
        "time has next to no price, or the bound is too low",
    )
    for (name, bound), cause in zip(pace._asdict().items(), causes, strict=True):
        # Tasks whose durations are far from the bound show that one near it is no accident of the cost.
        reach = np.maximum(_NEAR * errors * (np.abs(fitted - bound) < 2 * _NEAR * errors).all(), _ON_BOUND * bound)
        if (held := np.abs(fitted - bound) <= reach).any():
            yield Finding(
                "identifiability",
                study.weights,
                f"The fitted duration is at its {name} bound of {bound:g}{in_tasks(study, held)}, where it no longer "
                f"depends on {quoted(study.weights)}. Either {cause}.",
                "Widen duration if the expert isn't held to that bound, and check that a feature is dt itself."
                if recordings.timed
                else "Record the durations: positions alone may not show the time scale, and then no weight is known.",
            )
