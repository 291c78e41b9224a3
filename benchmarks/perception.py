"""Fits of experts who perceive. Run with `python -m benchmarks.perception [study ...]`, or with no name for all.

The experts are simulated by CasADi and NumPy, in benchmarks/experts.py.
"""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from .designs import holds, print_table
from .experts import ARM, TRACKER, Expert
from .feedback import fitted, recorded


def true_values(expert: Expert) -> dict[str, float]:
    """By the rows of a summary."""
    model = expert.model
    sources = {
        "motor_noise[u{}]": np.broadcast_to(expert.motor_noise, model.inputs),
        "proportional_noise[u{}]": np.broadcast_to(expert.proportional_noise, model.inputs),
        "disturbances[x{}]": np.broadcast_to(expert.disturbances, len(model.x0)),
        "w{}": model.theta,
    }
    found = {row.format(index): value for row, values in sources.items() for index, value in enumerate(values)}
    return found | {f"sensory_noise[{name}]": sd for name, sd in expert.senses.items()}


def calibration(expert: Expert, seeds: int) -> pd.DataFrame:
    """A row for each unknown."""
    tables = [fitted(expert, recorded(expert, seed)).summary().iloc[1:] for seed in range(seeds)]
    truth = pd.Series(true_values(expert))[tables[0].index].to_numpy()
    found = np.array(tables)
    errors = found[..., 0] - truth
    columns = {
        "bias, in sds": errors.mean(0) / errors.std(0),
        "90% intervals hold, %": 100 * holds(found[..., 2:], truth).mean(0),
        "median relative error": np.median(np.abs(errors / truth), axis=0),
    }
    table = pd.DataFrame(columns, tables[0].index)
    table.attrs["errors"] = np.abs(errors / truth).tolist()
    return table


def _show(table: pd.DataFrame) -> None:
    rows = (
        [f"`{name}`", f"{bias:.2f}", f"{held:.0f}", f"{error:.2f}"] for name, bias, held, error in table.itertuples()
    )
    print_table(["", *table.columns], rows)


def tracker(seeds: int = 200) -> None:
    _show(calibration(TRACKER, seeds))


def arm(seeds: int = 200) -> None:
    _show(calibration(ARM, seeds))


def like_nioc(seeds: int = 10) -> None:
    """From as many trials as that package's authors use."""
    errors = calibration(replace(ARM, trials=50), seeds).attrs["errors"]
    print(f"Median relative error over all the unknowns: {np.median(errors):.3f}\n")


if __name__ == "__main__":
    for study in (tracker, arm, like_nioc):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
