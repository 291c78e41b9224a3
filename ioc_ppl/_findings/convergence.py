"""Searches, solves and chains that didn't finish their job."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._control.cause import Cause
from .._control.problem import Problem
from .._errors import quoted, some_of
from .._model.study import Study
from .._report import Finding
from .._results.arviz_compat import MODEL_VARIABLES, mixing
from .._results.draws import Sampled
from .._types import Array, Bool, Float

_MOST_R_HAT = 1.02  # 1.01 is the aim, but chance alone passes it too often to warn of.
_LEAST_EFFECTIVE, _AIMED_EFFECTIVE = 200, 600
_LEAST_DRAWS = 8  # in a chain, for either to be computed
_MOST_FAILURES = 0.05
_SELDOM = 0.02  # of the draws; R-hat says nothing of a value that they take less often
_MOST_CHECKED = 4  # entries of each variable that is neither the weights nor a parameter
_STRETCHES = 10  # the parts of a chain that choose those entries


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
        if cause := study.why_left_out:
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


def chain_findings(problem: Problem, draws: Sampled) -> list[Finding]:
    """Everything that can be told from the chains."""
    settings = draws.settings
    present = [name for name in problem.weights if name not in settings.without]
    names = [name for name in present if name not in (settings.fix or {}) and len(present) > 1]
    columns = [draws.by_chain("theta")[..., list(map(problem.weights.index, names))]]
    whole = [*problem.parameters, *["slack"] * (settings.slack == "learn")]
    for name in [*whole, *(name for name in draws if name not in MODEL_VARIABLES and name not in whole)]:
        values = draws.by_chain(name)
        values = values.reshape(*values.shape[:2], -1)
        if (checked := values if name in whole else _slowest(values)).size:
            columns.append(checked)
            names += [name] * checked.shape[2]
    return list(_unmixed_chains(names, np.concatenate(columns, axis=2), draws.failed_solves))


def _slowest(columns: Float[np.ndarray, "chain draw entries"]) -> Float[np.ndarray, "chain draw checked"]:
    """The entries that vary and whose draws' ranks stay longest where they are. R-hat for all would take long."""
    middle = np.median(columns, axis=(0, 1))
    varying = (columns != middle).mean((0, 1)) > _SELDOM
    above = (columns > middle)[..., varying]
    stretches = np.array([part.mean(1) for part in np.array_split(above, min(_STRETCHES, above.shape[1]), axis=1)])
    return columns[..., varying][..., np.argsort(-stretches.var((0, 1)))[:_MOST_CHECKED]]


def _unmixed_chains(names: list[str], draws: np.ndarray, failed_solves: float) -> Iterator[Finding]:
    """R-hat and the effective sample size of `draws` (chain, draw, names), and the share of failed solves."""
    if names:
        r_hat, effective = mixing(draws) if draws.shape[1] >= _LEAST_DRAWS else np.full((2, len(names)), np.nan)
        bad = ~((r_hat <= _MOST_R_HAT) & (effective >= _LEAST_EFFECTIVE))
        if bad.any():
            concerned = tuple(dict.fromkeys(name for name, flag in zip(names, bad, strict=True) if flag))
            yield Finding("convergence", concerned, *_unmixed(concerned, draws.shape[:2], r_hat[bad], effective[bad]))
    if failed_solves > _MOST_FAILURES:
        concerned = tuple(dict.fromkeys(names))
        yield Finding(
            "convergence",
            concerned,
            f"The forward solve failed for {failed_solves:.0%} of the proposals, which were rejected, so the "
            f"posterior of {quoted(concerned)} may lack a part.",
            "Narrow the priors to values at which the problem is feasible and has a minimum.",
        )


def _unmixed(names: Sequence[str], shape: tuple[int, ...], r_hat: np.ndarray, effective: np.ndarray) -> tuple[str, str]:
    """A message with only the figures that are at fault, and advice."""
    if np.isnan(r_hat + effective).any():
        why = "they are too short to be checked" if shape[1] < _LEAST_DRAWS else "a chain never moved"
        return f"The chains haven't mixed for {quoted(names)}: {why}.", "Run sample with more draws and a warmup."
    reasons = [f"R-hat is up to {r_hat.max():.3f}, above {_MOST_R_HAT}"] * int(r_hat.max() > _MOST_R_HAT)
    if effective.min() < _LEAST_EFFECTIVE:
        reasons.append(f"the effective sample size is down to {int(effective.min())}, below {_LEAST_EFFECTIVE}")
    wanted = int(float(f"{shape[1] * max(_AIMED_EFFECTIVE / effective.min(), 2):.1g}"))
    return (
        f"The chains haven't mixed for {quoted(names)}: {' and '.join(reasons)}.",
        f"Deal with any other finding first. Then run sample with chains={shape[0]} and draws={wanted} "
        "or more, and a warmup of half as many.",
    )
