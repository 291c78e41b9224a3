"""The words for searches and solves that didn't finish their job."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._control.cause import Cause
from .._errors import quoted, some_of
from .._model.study import Study
from .._report import Finding
from .._types import Array, Bool


def the_named(kind: str, labels: Sequence[object]) -> str:
    """Such as "the tasks 'a', 'b'"."""
    return f"the {kind}{'s' * (len(labels) > 1)} {some_of(labels)}"


def in_tasks(study: Study, marked: Bool[Array, " T"]) -> str:
    """Words that name the marked tasks, or none if there is only one task."""
    labels = study.recordings.labels
    return f" in {the_named('task', [labels[index] for index in np.flatnonzero(marked)])}" if len(labels) > 1 else ""


def left_out(study: Study) -> Iterator[Finding]:
    """The tasks that a fit goes without."""
    if study.left_out:
        where = the_named("task", [task.label for task in study.left_out])
        message = f"The forward solve failed in {where}, so the result rests on the other tasks alone."
        if cause := next((task.cause for task in study.left_out if task.cause), None):
            yield Finding("convergence", (), f"{message} {cause.message}", cause.advice)
        else:
            yield Finding("convergence", (), message, "Call solve with that x0 and context, which says why.")


def unreliable(study: Study, reason: str, advice: str) -> Finding:
    """A reason, as a sentence, for which all the weights may be off."""
    return Finding("convergence", study.weights, f"{reason} So {quoted(study.weights)} may be off.", advice)


def stopped_short(study: Study, cause: Cause | None = None) -> Finding:
    """A search that didn't converge."""
    reason = "The search stopped short of an optimum."
    if cause is None:
        return unreliable(study, reason, "Deal with any other finding first, or use sample, which needs no optimum.")
    return unreliable(study, f"{reason} {cause.message}", cause.advice)
