"""The error against the number of demonstrations. Run with `python -m benchmarks.consistency`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import ioc_ppl as ioc

from .designs import SPRING, joined, print_table, quietly

COUNTS = 10, 100, 1000, 10000
# Each has mean zero and variance one.
NOISES = {
    "Gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.uniform(-(3**0.5), 3**0.5, shape),
    "skewed": lambda rng, shape: rng.exponential(size=shape) - 1,
}
CASES = [("map", "Gaussian"), *(("tls", noise) for noise in NOISES), ("kkt", "Gaussian")]


def errors(method: str, noise: str, counts: Sequence[int], seeds: int) -> np.ndarray:
    """The RMSE of the spring-damper's weights at 10% noise, for each number of demonstrations."""
    fit, clean = getattr(ioc, f"fit_{method}"), SPRING.inputs()

    def error(count: int, seed: int) -> np.ndarray:
        drawn = NOISES[noise](np.random.default_rng([seed, count]), (count, *clean.shape))
        with quietly():
            return (
                fit(SPRING.problem, SPRING.recorded(clean + SPRING.sd() * drawn), fix=SPRING.fix).theta - SPRING.theta
            )

    return np.array([np.sqrt(np.mean([error(count, seed) ** 2 for seed in range(seeds)])) for count in counts])


def slope(counts: Sequence[int], found: np.ndarray) -> float:
    return float(np.polyfit(np.log(counts), np.log(found), 1)[0])


def main() -> None:
    found = {f"{m.upper()}, {noise} noise": errors(m, noise, COUNTS, 20 if m == "kkt" else 100) for m, noise in CASES}
    rows = [[name, joined(values), f"{slope(COUNTS, values):.2f}"] for name, values in found.items()]
    print_table(["", f"RMSE at D = {joined(COUNTS, ',')}", "slope"], rows)
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    axes = figure.subplots()
    for (name, values), marker in zip(found.items(), "osv^D", strict=True):
        axes.loglog(COUNTS, values, marker=marker, markersize=4, linewidth=1, label=name)
    bound = [np.sqrt((SPRING.cramer_rao(count) ** 2).sum() / len(SPRING.theta)) for count in COUNTS]
    axes.loglog(COUNTS, bound, "k--", linewidth=1, label="Cramér–Rao bound")
    axes.set(xlabel="demonstrations", ylabel="RMSE of the weights")
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(Path(__file__).parent.parent / "docs" / "consistency.png", dpi=130)


if __name__ == "__main__":
    main()
