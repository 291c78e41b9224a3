"""The fits of a cohort in this process."""

from collections.abc import Hashable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import islice

from .._control.problem import Problem
from .._runtime import usable_cores
from .._runtime.blas import one_blas_thread
from .outcome import FitFunction, NamedOutcomes, Outcome, attempt, is_built_in

_MOST_THREADS = 4  # Much of a fit is Python, which runs on one core at a time.


def run_here(
    fit: FitFunction, problem: Problem, datasets: Mapping[Hashable, object], options: Mapping[str, object]
) -> NamedOutcomes:
    """The outcomes, as the fits finish.

    The package's own fits run in threads. `sample` has threads of its own, and a user's function may not bear any.
    """
    threads = min(usable_cores(), _MOST_THREADS, len(datasets)) if is_built_in(fit) and fit.__name__ != "sample" else 1
    if threads < 2:
        yield from ((name, attempt(fit, problem, data, options)) for name, data in datasets.items())
        return
    waiting, running = iter(datasets.items()), dict[Future[Outcome], Hashable]()
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        while True:
            # No more are begun than can run, so an interrupt waits for those alone.
            for name, data in islice(waiting, threads - len(running)):
                running[pool.submit(copy_context().run, attempt, fit, problem, data, options)] = name
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
