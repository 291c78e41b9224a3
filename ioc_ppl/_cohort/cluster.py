"""Running a cohort's fits on a Dask cluster.

Everything travels as bytes that are pickled here. So Dask can't mistake a user's tuple or text for a task,
what can't be pickled fails alone, and a worker imports this package, which turns on double precision,
before it unpickles any array.
"""

import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar, cast

import cloudpickle
import distributed

from .._control.problem import Problem
from .._errors import InputError
from .._runtime import memo_of
from .fingerprint import fingerprint
from .outcome import FitFunction, NamedOutcomes, Outcome, attempt, failure, is_built_in
from .workers import Stranded, Watch

_CACHE_SIZE = 8  # problems and fits on a worker: enough for a few cohorts at once, without hoarding compiled code
_Value = TypeVar("_Value")


class _Job(NamedTuple):
    """What all fits of a call share."""

    model: str  # the problem's fingerprint
    problem: bytes
    call: bytes  # the fit and its options
    expected: str | None  # the fit's fingerprint, if its results will be stored under it


def run_on_cluster(
    client: distributed.Client,
    fit: FitFunction,
    problem: Problem,
    model: str,
    datasets: Mapping[Hashable, object],
    options: Mapping[str, object],
    unlike: set[Hashable] | None,
) -> NamedOutcomes:
    """Each data set's outcome, as it arrives. Closing the generator cancels the rest.

    Args:
        unlike: if given, it gets the name of each result from a worker whose copy of the fit differs from the caller's.
    """
    expected = fingerprint([fit, options]) if unlike is not None and not is_built_in(fit) else None
    try:
        job = _Job(model, cloudpickle.dumps(problem), cloudpickle.dumps((fit, options)), expected)
    except Exception as error:
        raise InputError(f"The problem, the fit and its options must be picklable to reach a worker: {error}") from None
    with Watch(client) as watch:
        yield from _run_all(partial(_submit_all, client, watch, job, set() if unlike is None else unlike), datasets)


def _run_all(
    submit: Callable[[Mapping[Hashable, object]], NamedOutcomes], datasets: Mapping[Hashable, object]
) -> NamedOutcomes:
    interrupted = {}
    for name, outcome in submit(datasets):
        if isinstance(outcome.error, distributed.KilledWorker):
            interrupted[name] = outcome.error
        else:
            yield name, outcome
    # Dask blames every task that a dying worker held. Running each alone shows which was the cause.
    for name, killed in interrupted.items():
        if len(interrupted) == 1 and killed.allowed_failures > 0:
            yield name, Outcome(error=killed)
        else:
            yield from submit({name: datasets[name]})


def _submit_all(
    client: distributed.Client, watch: Watch, job: _Job, unlike: set[Hashable], datasets: Mapping[Hashable, object]
) -> NamedOutcomes:
    token, names = uuid.uuid4().hex, {}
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
                outcome, as_called = pickle.loads(future.result())
                if not as_called:
                    unlike.add(names[future])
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
        yield from _submit_all(client, watch, job, unlike, stranded)


def _unpack_problem(job: _Job) -> Problem:
    problem = pickle.loads(job.problem)
    if fingerprint(problem) != job.model:
        raise InputError(
            "The worker's copy of the model differs from the caller's. Functions from a module are imported "
            "there, not sent: restart the workers after editing one, and install the same versions everywhere."
        )
    return problem


_RECENT: dict[Hashable, object] = {}  # least recently used first
_LOCK, _COMPILING = threading.Lock(), threading.Lock()


def _cached(key: Hashable, make: Callable[[], _Value]) -> _Value:
    """One object for a worker's threads, from task to task and from call to call, and so one compilation."""
    with _LOCK:
        _RECENT[key] = _RECENT.pop(key) if key in _RECENT else make()
        if len(_RECENT) > _CACHE_SIZE:
            del _RECENT[next(iter(_RECENT))]
        return cast(_Value, _RECENT[key])


def _attempt_compiling_once(fit: FitFunction, problem: Problem, data: object, options: Mapping[str, object]) -> Outcome:
    """A problem's first fit runs alone, or each of the worker's threads would compile the same code.

    A user's own function doesn't hold the others up, since it may be waiting for one of them.
    """
    if is_built_in(fit) and fit not in memo_of(problem):
        with _COMPILING:
            if fit not in memo_of(problem):
                outcome = attempt(fit, problem, data, options)
                if outcome.error is None:
                    memo_of(problem)[fit] = True
                return outcome
    return attempt(fit, problem, data, options)


def _work(shared: bytes, data: bytes) -> bytes:
    job = pickle.loads(shared)
    problem = _cached(job.model, lambda: _unpack_problem(job))
    fit, options = _cached(job.call, lambda: pickle.loads(job.call))
    as_called = job.expected is None or fingerprint([fit, options]) == job.expected
    outcome = _attempt_compiling_once(fit, problem, pickle.loads(data), options)
    if outcome.error is not None:
        try:
            pickle.loads(cloudpickle.dumps(outcome.error))
        except Exception:  # Such as an exception whose class takes other arguments than it keeps.
            outcome = Outcome(error=RuntimeError(f"{type(outcome.error).__name__}: {outcome.error}"))
    return cloudpickle.dumps((outcome, as_called))
