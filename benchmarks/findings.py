"""How often the findings are raised, rightly and wrongly. Run with `python -m benchmarks.findings`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ioc_ppl as ioc

from .designs import BICYCLE, NOISY_BICYCLE, SPRING, Design, print_table, quietly


def rate(fit: Callable[..., Any], design: Design, data: Callable[[int], Any], seeds: int, category: type) -> float:
    """The share of data sets for which `fit` warns with this category."""
    raised = 0
    for seed in range(seeds):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit(design.problem, data(seed), fix=design.fix)
        raised += any(issubclass(warning.category, category) for warning in caught)
    return raised / seeds


def misfitting(design: Design, seed: int) -> Any:
    """Ten recordings of a plan that is three standard errors RMS from the nearest optimal one."""
    rng, clean = np.random.default_rng(seed), design.inputs()
    plan = design.tilted(0.05 * rng.standard_normal(clean.shape))
    with quietly():
        exact = ioc.Noise(cov=np.eye(clean.shape[1]))
        miss = plan - ioc.fit_tls(design.problem, design.recorded(plan), noise=exact).trajectories[0].inputs
    miss *= 3 * design.sd() / np.sqrt(10) / np.sqrt(np.mean(miss**2))
    return design.recorded(clean + miss + design.sd() * rng.standard_normal((10, *clean.shape)))


def main() -> None:
    def row(design: Design, what: str, data: Callable[[int], Any], category: type) -> list[str]:
        runs = (ioc.fit_tls, 300), (ioc.fit_map, 100), (ioc.sample, 40)
        return [f"{design}: {what}", *(f"{rate(fit, design, data, seeds, category):.1%}" for fit, seeds in runs)]

    cases = [(d, "any finding, nothing wrong", d.data, ioc.FitWarning) for d in (SPRING, BICYCLE, NOISY_BICYCLE)]
    cases += [
        (d, "misfit of 3 standard errors", partial(misfitting, d), ioc.MisfitWarning) for d in (SPRING, NOISY_BICYCLE)
    ]
    print_table(["", "fit_tls (300 runs)", "fit_map (100)", "sample (40)"], (row(*case) for case in cases))


if __name__ == "__main__":
    main()
