"""How often `compare` finds the true model. Run with `python -m benchmarks.comparison`."""

import numpy as np

import ioc_ppl as ioc

from .designs import print_table

SYSTEM = ioc.systems.spring_damper()
REACTING = ioc.Feedback(motor_noise={"force": 0.1}, start_spread=False)
MODELS = {
    "all features": {},
    "no speed": {"without": SYSTEM.problem.weights[1]},
    "reacting": {"demonstrator": ioc.Feedback(start_spread=False, weight_spread=False)},
}
TRUTHS = {
    "all features": (SYSTEM.theta, None),
    "no speed": (SYSTEM.theta * [1, 0, 1], None),
    "reacting": (SYSTEM.theta, REACTING),
}


def ranks(truth: str, seeds: int, models: dict = MODELS) -> np.ndarray:
    """The shares of data sets in which it is first, and within two standard errors of the first; and its `inside`."""
    theta, expert = TRUTHS[truth]
    found = []
    for seed in range(seeds):
        options = {"count": 20, "noise_sd": {"force": 0.03}, "demonstrator": expert, "seed": seed}
        data = ioc.simulate(SYSTEM.problem, theta, SYSTEM.x0, SYSTEM.horizon, **options)
        row = ioc.compare(SYSTEM.problem, data, models).loc[truth]
        found.append([row["difference"] == 0, -row["difference"] <= 2 * row["difference_se"], row["inside"]])
    return np.mean(found, axis=0)


if __name__ == "__main__":
    rows = ([truth, *(f"{share:.0%}" for share in ranks(truth, 60))] for truth in TRUTHS)
    print_table(["the true model", "is first", "or within two standard errors", "its band holds"], rows)
