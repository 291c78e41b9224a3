"""Does TLS end as low as Scholtes relaxation with IPOPT? Run with `python -m benchmarks.optimality`."""

import numpy as np

import ioc_ppl as ioc

from .baselines import ScholtesTls, misfit
from .designs import BICYCLE, GLUCOSE, LEVELS, SPRING, Design, joined, print_table, quietly
from .models import BUILT_IN


def excesses(design: Design, level: float, seeds: int) -> np.ndarray:
    """Our objective over the baseline's, less one. Both are scored after an exact re-solve, with our Σ_U."""
    baseline, found = ScholtesTls(BUILT_IN[design.name], relaxations=(1e-2, 1e-4, 1e-6, 1e-9)), []
    for seed in range(seeds):
        data = design.data(seed, level=level)
        with quietly():
            ours = ioc.fit_tls(design.problem, data, noise=ioc.Noise())
        theirs = np.maximum(baseline.fit(data.inputs, ours.noise_cov).theta, 0.0)
        low, other = (misfit(data.inputs, design.inputs(theta), ours.noise_cov) for theta in (ours.theta, theirs))
        found.append(low / other - 1)
    return np.array(found)


def main() -> None:
    def row(design: Design) -> list[str]:
        found = np.array([excesses(design, level, 100) for level in LEVELS])
        return [str(design), joined((found <= 1e-6).sum(1)), joined((found < -1e-6).sum(1))]

    print_table(["of 100 seeds, at 5% / 10% / 20%", "as low, to 1e-6", "lower"], map(row, (SPRING, BICYCLE, GLUCOSE)))


if __name__ == "__main__":
    main()
