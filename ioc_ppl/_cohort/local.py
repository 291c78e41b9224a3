"""The fits of a cohort in this process."""

from collections.abc import Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context

from .._control.problem import Problem
from .._runtime import usable_cores
from .._runtime.blas import one_blas_thread
from .outcome import FitFunction, NamedOutcomes, attempt, built_in_name

_MOST_THREADS = 4  # Much of a fit is Python, which runs on one core at a time.


def run_here(
    fit: FitFunction, problem: Problem, datasets: Mapping[Hashable, object], options: Mapping[str, object]
) -> NamedOutcomes:
    """The outcomes, as the fits finish.

    The package's own fits run in threads. `sample` has threads of its own, and a user's function may not bear any.
    """
    threads = min(usable_cores(), _MOST_THREADS, len(datasets))
    if threads < 2 or built_in_name(fit) in (None, "sample"):
        yield from ((name, attempt(fit, problem, data, options)) for name, data in datasets.items())
        return
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:
        try:
            names = {
                pool.submit(copy_context().run, attempt, fit, problem, data, options): name
                for name, data in datasets.items()
            }
            yield from ((names[future], future.result()) for future in as_completed(names))
        finally:
            pool.shutdown(cancel_futures=True)  # An interrupt waits only for the fits that have begun.
