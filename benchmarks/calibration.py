"""How often the 90% intervals hold the truth. Run with `python -m benchmarks.calibration [usual|few|slack]`."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import ioc_ppl as ioc

from .designs import (
    GLUCOSE,
    NOISY_BICYCLE,
    SHORT_CHAINS,
    SPRING,
    Design,
    holds,
    joined,
    posterior_interval,
    print_table,
    quietly,
)

METHODS = "sample", "fit_map", "fit_tls"


def coverage(design: Design, data: Callable[[int], Any], seeds: int, **options: Any) -> dict[str, np.ndarray]:
    """For each method, the share of data sets in which each free weight's interval holds the truth."""
    hits = []
    for seed in range(seeds):
        recorded = design.problem, data(seed)
        with quietly():
            posterior = ioc.sample(*recorded, fix=design.fix, seed=seed, **SHORT_CHAINS | options)
            fits = ioc.fit_map(*recorded, posterior=posterior), ioc.fit_tls(*recorded, fix=design.fix)
        hits.append(holds(np.array([posterior_interval(posterior), *(fit.interval() for fit in fits)]), design.theta))
    return dict(zip(METHODS, np.mean(hits, axis=0)[:, 1:], strict=True))


def _percent(found: dict[str, np.ndarray]) -> list[str]:
    return [joined(100 * shares, ".0f") for shares in found.values()]


def by_count(counts: tuple[int, ...], designs: tuple[Design, ...], seeds: int) -> Iterator[list[Any]]:
    for count in counts:
        for design in designs:
            yield [design, seeds, count, *_percent(coverage(design, partial(design.data, count=count), seeds))]


def by_slack() -> Iterator[list[Any]]:
    for slack in (20, 5):
        data = partial(SPRING.suboptimal_data, slack=slack)
        yield [SPRING, 100, slack, *_percent(coverage(SPRING, data, 100, slack="learn", warmup=400, draws=600))]


STUDIES = {
    "usual": ("D", partial(by_count, (10,), (SPRING, NOISY_BICYCLE, GLUCOSE), 500)),
    "few": ("D", partial(by_count, (3, 1), (SPRING, NOISY_BICYCLE), 200)),
    "slack": ("true slack", by_slack),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or STUDIES:
        varied, rows = STUDIES[name]
        print_table(["% for each free weight", "data sets", varied, *METHODS], rows())
