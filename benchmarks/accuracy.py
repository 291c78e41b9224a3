"""The paper's three tables. Run with `python -m benchmarks.accuracy`."""

from collections import defaultdict

import numpy as np
from scipy.optimize import least_squares

import ioc_ppl as ioc

from .baselines import ScholtesTls
from .designs import BICYCLE, GLUCOSE, LEVELS, NOISY_BICYCLE, SPRING, Design, joined, print_table, quietly
from .models import BUILT_IN

# Rickenbach, Scampicchio and Zeilinger (L4DC 2024), means over ten runs.
PAPER = {
    SPRING: [(2.38, 1.41, 2.89), (0.57, 0.73, 1.05), (0.024, 0.05, 0.11), (0.01, 0.02, 0.04)],
    BICYCLE: [(3.20, 3.20, 3.18), (0.29, 0.48, 0.98), (0.0006, 0.001, 0.002), (0.0007, 0.001, 0.002)],
    GLUCOSE: [(0.12, 0.13, 0.24), (0.09, 0.10, 0.12), (0.70, 1.40, 3.25), (0.10, 0.20, 0.41)],
}
PAPER_ROWS = (
    "θ, the paper's inverse KKT",
    "θ, the paper's method",
    "U, the paper's sample mean",
    "U, the paper's method",
)


def told_the_truth(design: Design, mean: np.ndarray) -> np.ndarray:
    """Maximum likelihood under the true noise, equal on all inputs, from the true weights."""

    def residuals(free: np.ndarray) -> np.ndarray:
        return (design.inputs(np.append(design.theta[0], free)) - mean).ravel()

    found = least_squares(residuals, design.theta[1:], bounds=(0, np.inf), x_scale="jac", diff_step=1e-6, gtol=1e-12)
    return np.append(design.theta[0], found.x)


def errors(design: Design, level: float, seeds: int) -> dict[str, float]:
    """The RMSE over all weights, or over all inputs, as a mean over seeds."""
    found, problem, fix = defaultdict(list), design.problem, design.fix
    # A limit within two standard errors of the mean counts as active here, which fit_kkt can't know of.
    baseline = ScholtesTls(BUILT_IN[design.name])
    for seed in range(seeds):
        data = design.data(seed, level=level)
        mean = data.inputs.mean(0)
        with quietly():
            fits = {"MAP": ioc.fit_map(problem, data, fix=fix), "TLS": ioc.fit_tls(problem, data, fix=fix)}
            thetas = {
                "inverse KKT": ioc.fit_kkt(problem, data, fix=fix).theta,
                "inverse KKT on the mean": baseline.inverse_kkt(data.inputs),
                **{name: fit.theta for name, fit in fits.items()},
            }
        if design != BICYCLE:
            thetas["reference"] = told_the_truth(design, mean)
        for name, theta in thetas.items():
            found[f"θ, {name}"].append(theta - design.theta)
        for name, inputs in {"sample mean": mean, **{n: f.trajectories[0].inputs for n, f in fits.items()}}.items():
            found[f"U, {name}"].append((inputs - design.inputs()).ravel())
    return {name: float(np.sqrt(np.square(values).mean(1)).mean()) for name, values in found.items()}


def main() -> None:
    designs = SPRING, BICYCLE, NOISY_BICYCLE, GLUCOSE
    cells: dict[str, dict[Design, str]] = defaultdict(dict)
    for design in designs:
        by_level = [errors(design, level, 100) for level in LEVELS]
        for name in by_level[0]:
            cells[name][design] = joined((found[name] for found in by_level), ".2g" if name[0] == "U" else ".3f")
        if design != BICYCLE:
            bounds = (np.sqrt((design.cramer_rao(level=level) ** 2).sum() / len(design.theta)) for level in LEVELS)
            cells["θ, Cramér–Rao bound"][design] = joined(bounds, ".3f")
        for name, figures in zip(PAPER_ROWS, PAPER.get(design, []), strict=False):
            cells[name][design] = joined(figures)
    rows = [[name, *(cells[name].get(d, "–") for d in designs)] for name in sorted(cells, key=lambda n: n[0] == "U")]
    print_table(["RMSE at 5% / 10% / 20%", *map(str, designs)], rows)


if __name__ == "__main__":
    main()
