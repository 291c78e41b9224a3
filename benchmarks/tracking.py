"""The recorded tracking trials. Run with `python -m benchmarks.tracking [study ...]`, or with no name for all.

`peer` needs LQG_PYTHON, the path of a Python that has the package lqg. That is under the AGPL, so it only ever runs in
an environment of its own.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from scipy import stats

import ioc_ppl as ioc

from .designs import joined, print_table, quietly

TRACKING = Path(__file__).parents[2] / "shared/data/tracking/tracking.csv"
REFERENCE = {11: 9.5, 13: 10.5, 17: 20.1, 21: 24.4, 25: 31.2, 29: 51.2}  # a steady-state filter's noise on the target
SETTLING = 180  # frames
PROBLEM, FIX = ioc.systems.tracking().problem, {"error": 1}
_PEER = """
import json, sys, time, arviz, numpy
from lqg.infer import infer
trials = numpy.array(json.load(sys.stdin))
def run(draws):
    start = time.perf_counter()
    chain = infer(trials, draws, 100, progress_bar=False)
    found = {name: numpy.array(own) for name, own in chain.get_samples().items()}
    return found, time.perf_counter() - start
(_, before), (found, seconds) = run(1), run(201)
print(json.dumps([min(float(arviz.ess(own[None])) for own in found.values() if own.std() > 0), seconds - before]))
"""


def settled_frames() -> pd.DataFrame:
    """The cursor is blank for the first three seconds, in which the observer settles, and has no offset afterwards."""
    table = pd.read_csv(TRACKING)
    table["cursor"] = table["cursor"].where(table["frame"] >= SETTLING)
    table["cursor"] -= (table["cursor"] - table["target"]).groupby([table["blob"], table["trial"]]).transform("mean")
    return table


def blobs() -> dict[int, ioc.Demonstrations]:
    return ioc.read_table(settled_frames(), PROBLEM, time="frame", task="blob", x0=[0, 0])


def observer(delay: Any, **more: Any) -> ioc.Feedback:
    sources = {"disturbances": {"target": 1}, "start_spread": {"target": 1}, "weight_spread": False}
    return ioc.Feedback(lookahead=30, delay=delay, **sources | {"sensory_noise": {"target": None, "cursor": 3}} | more)


def timed(call: Any, *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    with quietly():
        return call(PROBLEM, *arguments, fix=FIX, **options), time.perf_counter() - start


def cursor_density(data: ioc.Population, estimate: ioc.Estimate) -> float:
    """The log density of a frame, less that of the target's own random walk."""
    targets = np.concatenate([own.states[..., 0] for own in data.datasets.values()])
    return (ioc.score(PROBLEM, data, estimate).sum() - stats.norm.logpdf(np.diff(targets, prepend=0)).sum()) / targets[
        :, SETTLING:
    ].size


def senses(**more: Any) -> None:
    data = ioc.Population(blobs(), varying="sensory_noise")
    estimate, seconds = timed(ioc.fit_map, data, demonstrator=observer(range(8, 17), **more))
    table = estimate.summary()
    rows = [table.loc[f"member_sensory_noise[{blob}, target]"] for blob in REFERENCE]
    cells = [[f"{row['estimate']:.1f} ({row['lower']:.1f}–{row['upper']:.1f})" for row in rows]]
    cells += [[f"{table.loc[f'member_theta[{blob}, effort]', 'estimate']:.1f}" for blob in REFERENCE]]
    print_table(
        ["blob", *map(str, REFERENCE)],
        [["noise on the target", *cells[0]], ["the reference", *map(str, REFERENCE.values())], ["effort", *cells[1]]],
    )
    print(
        f"Delay: {joined(table.loc['delay', ['estimate', 'lower', 'upper']], '.0f')}. It took {seconds:.0f} s.",
        flush=True,
    )
    print(f"Log density of the cursor, a frame: {cursor_density(data, estimate):.4f}\n")


def senses_with_own_weights() -> None:
    senses(weight_spread=None)


def speed() -> None:
    """All trials at one delay, once compiled."""
    data = blobs()

    def row(weight_spread: bool | None) -> list[str]:
        seconds = [timed(ioc.fit_tls, data, demonstrator=observer(12, weight_spread=weight_spread))[1] for _ in "ab"]
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        return [f"`weight_spread={weight_spread}`", f"{seconds[1]:.0f}", f"{memory:.1f}"]

    print_table(["", "`fit_tls`, s", "peak memory, GB"], map(row, (False, None)))


def peer() -> None:
    """Effective draws a second of the worst unknown, by one chain. lqg's compilation and warm-up are left out."""
    data = blobs()[11]
    timed(ioc.sample, data, demonstrator=observer(12), chains=1, warmup=10, draws=10)
    posterior, seconds = timed(ioc.sample, data, demonstrator=observer(12), chains=1, warmup=300, draws=1000)
    drawn = [posterior.posterior[name].values.reshape(1000, -1) for name in ("theta", "motor_noise", "sensory_noise")]
    ours = min(float(az.ess(own[None])) for own in np.hstack(drawn).T if own.std() > 0), seconds
    # It has no delay to speak of, so as in its tutorial the cursor is moved twelve frames earlier.
    shifted = np.stack([data.states[:, SETTLING:-12, 0], data.states[:, SETTLING + 12 :, 1]], axis=-1)
    command = [os.environ["LQG_PYTHON"], "-c", _PEER]
    answer = subprocess.run(command, input=json.dumps(shifted.tolist()), capture_output=True, text=True, check=True)
    found = {"`sample`": ours, "lqg's NUTS": json.loads(answer.stdout.splitlines()[-1])}
    rows = ([name, f"{size:.0f}", f"{seconds:.0f}", f"{size / seconds:.1f}"] for name, (size, seconds) in found.items())
    print_table(["", "least ESS", "s", "a second"], rows)


if __name__ == "__main__":
    for study in (senses, senses_with_own_weights, speed, peer):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
