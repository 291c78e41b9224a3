"""Running a cohort's fits on a Dask cluster.

Everything travels as bytes that are pickled here. So Dask can't mistake a user's tuple or text for a task,
what can't be pickled fails alone, and a worker imports this package, which turns on double precision,
before it unpickles any array.
"""

import pickle
import threading
import uuid
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import NamedTuple

import cloudpickle
import distributed

from .._control.problem import Problem
from .._errors import InputError
from .._runtime.recipe import PACKAGE_DIGEST
from .fingerprint import Opaque, fingerprint
from .outcome import FitFunction, NamedOutcomes, Outcome, attempt, failure
from .workers import Stranded, Watch

_CACHE_SIZE = 8  # problems on a worker: enough for a few cohorts at once, without hoarding compiled code
_UNPICKLING = threading.Lock()


class _Job(NamedTuple):
    """What all fits of a call share."""

    model: str | None  # the caller's `_model_digest`
    problem: bytes
    call: bytes  # the fit and its options


def run_on_cluster(
    client: distributed.Client,
    fit: FitFunction,
    problem: Problem,
    datasets: Mapping[Hashable, object],
    options: Mapping[str, object],
) -> NamedOutcomes:
    """Each data set's outcome, as it arrives. Closing the generator cancels the rest."""
    try:
        job = _Job(_model_digest(problem), cloudpickle.dumps(problem), cloudpickle.dumps((fit, options)))
    except Exception as error:
        raise InputError(f"The problem, the fit and its options must be picklable to reach a worker: {error}") from None
    with Watch(client) as watch:
        interrupted = {}
        for name, outcome in _submit_all(client, watch, job, datasets):
            if isinstance(outcome.error, distributed.KilledWorker):
                interrupted[name] = outcome.error
            else:
                yield name, outcome
        # Dask blames every task that a dying worker held. Running each alone shows which was the cause.
        for name, killed in interrupted.items():
            if len(interrupted) == 1 and killed.allowed_failures > 0:
                yield name, Outcome(error=killed)
            else:
                yield from _submit_all(client, watch, job, {name: datasets[name]})


def _submit_all(
    client: distributed.Client, watch: Watch, job: _Job, datasets: Mapping[Hashable, object]
) -> NamedOutcomes:
    token = uuid.uuid4().hex
    names = {}
    stranded = {}
    # Unlike scattered data, a task's result is made again if the workers that hold it die.
    shared = client.submit(bytes, pickle.dumps(job), key=f"problem-{token}")
    try:
        for index, (name, data) in enumerate(datasets.items()):
            try:
                packed = cloudpickle.dumps(data)
            except Exception as error:
                yield name, failure(error)
            else:
                names[client.submit(_work, shared, packed, key=(f"fit-{token}", index))] = name
        watch.follow(list(names), shared.key)
        for future in distributed.as_completed(list(names), loop=client.loop):
            try:
                outcome = pickle.loads(future.result())
            except Exception as error:
                outcome = failure(watch.explained(error))
            future.release()
            name = names.pop(future)
            if isinstance(outcome.error, Stranded):
                stranded[name] = datasets[name]
            else:
                yield name, outcome
    finally:
        for future in [*names, shared]:
            future.release()
    if stranded:  # Dask gives new tasks only to workers that aren't paused.
        yield from _submit_all(client, watch, job, stranded)


def _model_digest(problem: Problem) -> str | None:
    """A digest of the package and of as much of the problem as can be compared."""
    try:
        return fingerprint([PACKAGE_DIGEST, problem], own_code=True)
    except Opaque:
        return PACKAGE_DIGEST


@lru_cache(_CACHE_SIZE)
def _unpickled_problem(content: bytes, model: str | None) -> Problem:
    """One object for a worker's threads, from task to task and from call to call, and so one compilation."""
    problem = pickle.loads(content)
    if _model_digest(problem) != model:
        raise InputError(
            "The worker's copy of the model, or of ioc-ppl, differs from the caller's. Modules are imported there, "
            "not sent: restart the workers after editing one, and install the same versions everywhere."
        )
    return problem


def _work(shared: bytes, data: bytes) -> bytes:
    """One fit, on a worker."""
    job = pickle.loads(shared)
    with _UNPICKLING:
        problem = _unpickled_problem(job.problem, job.model)
    fit, options = pickle.loads(job.call)
    outcome = attempt(fit, problem, pickle.loads(data), options)
    if outcome.error is not None:
        try:
            pickle.loads(cloudpickle.dumps(outcome.error))
        except Exception:  # Such as an exception whose class takes other arguments than it keeps.
            outcome = Outcome(error=RuntimeError(f"{type(outcome.error).__name__}: {outcome.error}"))
    return cloudpickle.dumps(outcome)
