"""The fits of a cohort in this process."""

from collections import deque
from collections.abc import Hashable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context

from .._control.problem import Problem
from .._runtime import core_count
from .._runtime.blas import one_blas_thread
from .outcome import FitFunction, NamedOutcomes, Outcome, attempt, is_built_in

_MOST_THREADS = 4  # Much of a fit is Python, which runs on one core at a time.


def run_here(
    fit: FitFunction, problem: Problem, datasets: Mapping[Hashable, object], options: Mapping[str, object]
) -> NamedOutcomes:
    """The outcomes, in order.

    The package's own fits run in threads. `sample` has threads of its own, and a user's function may not bear any.
    """
    threads = min(core_count(), _MOST_THREADS, len(datasets)) if is_built_in(fit) and fit.__name__ != "sample" else 1
    if threads < 2:
        yield from ((name, attempt(fit, problem, data, options)) for name, data in datasets.items())
        return
    running: deque[tuple[Hashable, Future[Outcome]]] = deque()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        # No more are begun than can run, so an interrupt loses few and waits for few.
        for name, data in datasets.items():
            running.append((name, pool.submit(copy_context().run, attempt, fit, problem, data, options)))
            if len(running) > threads:
                done, outcome = running.popleft()
                yield done, outcome.result()
        yield from ((name, outcome.result()) for name, outcome in running)
