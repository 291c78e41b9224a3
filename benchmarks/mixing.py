"""R-hat and effective sample size with the default settings. Run with `python -m benchmarks.mixing`."""

import arviz as az
import numpy as np

import ioc_ppl as ioc

from .designs import BICYCLE, GLUCOSE, LEVELS, SPRING, Design, joined, print_table, quietly


def worst(design: Design, level: float, seeds: int) -> tuple[float, float]:
    """The largest R-hat and the least bulk ESS of any free weight, in any of the data sets."""
    r_hats, sizes = [], []
    for seed in range(seeds):
        with quietly():
            posterior = ioc.sample(design.problem, design.data(seed, level=level), fix=design.fix, seed=seed)
        free = posterior.posterior["theta"].isel(weight=slice(1, None)).to_dataset()
        r_hats.append(az.rhat(free)["theta"].values)
        sizes.append(az.ess(free)["theta"].values)
    return float(np.max(r_hats)), float(np.min(sizes))


def main() -> None:
    def row(design: Design) -> list[str]:
        r_hats, sizes = zip(*(worst(design, level, 5) for level in LEVELS), strict=True)
        return [str(design), joined(r_hats, ".4f"), joined(sizes, ".0f")]

    print_table(
        ["5 data sets at 5% / 10% / 20%", "largest R-hat", "least bulk ESS"], map(row, (SPRING, BICYCLE, GLUCOSE))
    )


if __name__ == "__main__":
    main()
