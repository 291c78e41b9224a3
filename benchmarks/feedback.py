"""Fits of experts who react. Run with `python -m benchmarks.feedback [study ...]`, or with no name for all.

The experts are simulated by CasADi, in benchmarks/experts.py.
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import ioc_ppl as ioc

from .designs import SHORT_CHAINS, holds, joined, posterior_interval, print_table, quietly
from .experts import PROTOTYPE, RECEDING, Expert

DIAGONAL = ioc.Noise(cov="diagonal")
CELLS = {
    (system, horizon, trials): expert if horizon == "receding" else replace(expert, lookahead=None)
    for horizon in ("receding", "shrinking")
    for (system, trials), expert in RECEDING.items()
}


def recorded(expert: Expert, seed: int) -> ioc.Demonstrations:
    return ioc.Demonstrations(**expert.recordings(seed))


def fitted(expert: Expert, data: ioc.Demonstrations, fit: Callable[..., Any] = ioc.fit_tls, **options: Any) -> Any:
    """A fit that is told the lookahead, and nothing of the noise."""
    demonstrator = ioc.Feedback(lookahead=expert.lookahead, **expert.options)
    defaults = {"fix": {"w0": expert.model.theta[0]}, "noise": DIAGONAL, "demonstrator": demonstrator}
    with quietly():
        return fit(expert.model.problem, data, **defaults | options)


def kinds(expert: Expert, data: ioc.Demonstrations, result: Any) -> set[str]:
    return {finding.kind for finding in ioc.check(expert.model.problem, data, result).findings}


class Tally(NamedTuple):
    """Of the free weights."""

    bias: np.ndarray  # in standard deviations of the estimates
    held: np.ndarray  # the share of 90% intervals that hold the truth
    error: np.ndarray  # the RMSE


def tally(expert: Expert, estimates: list[ioc.Estimate]) -> Tally:
    truth = np.array(expert.model.theta)
    errors = np.array([estimate.theta - truth for estimate in estimates])[:, 1:]
    held = np.mean([holds(estimate.interval(), truth) for estimate in estimates], axis=0)[1:]
    return Tally(errors.mean(0) / errors.std(0), held, np.sqrt((errors**2).mean(0)))


def calibration(seeds: int = 200) -> None:
    shares = []

    def row(cell: tuple[str, ...], expert: Expert) -> list[str]:
        datasets = [recorded(expert, seed) for seed in range(seeds)]
        estimates = [fitted(expert, data) for data in datasets]
        found = tally(expert, estimates)
        shares.append(found.held.mean())
        alarms = np.mean([bool(kinds(expert, *pair)) for pair in zip(datasets, estimates, strict=True)])
        return [*cell, f"{np.abs(found.bias).max():.2f}", joined(100 * found.held, ".0f"), f"{alarms:.1%}"]

    header = ["system", "horizon", "data", "largest bias, in sds", "90% intervals hold, %", "any finding"]
    print_table(header, (row(*entry) for entry in CELLS.items()))
    print(f"Over all cells: {np.mean(shares):.1%}\n")


def prototype(seeds: int = 200) -> None:
    """The effort weight on the spring-damper, by each fit."""
    datasets = [recorded(PROTOTYPE, seed) for seed in range(seeds)]

    def row(name: str, **options: Any) -> list[str]:
        estimates = [fitted(PROTOTYPE, data, **options) for data in datasets]
        found = tally(PROTOTYPE, estimates)
        warned = np.mean(["misfit" in kinds(PROTOTYPE, *pair) for pair in zip(datasets, estimates, strict=True)])
        return [name, f"{found.error[-1]:.3f}", f"{found.held[-1]:.0%}", f"{warned:.0%}"]

    def rows() -> Iterator[list[str]]:
        yield row("one plan", demonstrator=None)
        yield row("one plan, AR(1) noise", demonstrator=None, noise=ioc.Noise(autocorrelated=True))
        yield row("`Feedback`")

    print_table(["", "RMSE of the effort weight", "90% intervals hold", "a misfit is found"], rows())


def short_trials(seeds: int) -> tuple[np.ndarray, np.ndarray]:
    """For one trial of the prototype's case: which intervals hold their weight, and whether it shows no motor noise."""
    expert = replace(PROTOTYPE, trials=1, start_spread=0.0)
    estimates = [fitted(expert, recorded(expert, seed)) for seed in range(seeds)]
    held = np.array([holds(estimate.interval(), expert.model.theta)[1:] for estimate in estimates])
    return held, np.array([estimate.demonstrator.motor_noise["u0"] == 0 for estimate in estimates])


def short(seeds: int = 300) -> None:
    held, at_zero = short_trials(seeds)
    print_table(
        ["90% intervals hold, %", "the motor noise is put at zero", "and then they hold"],
        [[joined(100 * held.mean(0), ".0f"), f"{at_zero.mean():.0%}", f"{held[at_zero].mean():.0%}"]],
    )


SOURCES = {
    "weight_spread[w2]": (replace(PROTOTYPE, motor_noise=0.05, weight_spread=0.25), 0.25 * np.sqrt(2)),
    "motor_correlation": (replace(PROTOTYPE, motor_correlation=0.6, options={"motor_correlation": True}), 0.6),
}
"""For a row of the summary, an expert who has that source of scatter, and its true value."""


def with_source(name: str, seeds: int, **options: Any) -> tuple[Tally, float]:
    """Also the share of the source's own 90% intervals that hold it, if it is fitted."""
    expert, truth = SOURCES[name]
    estimates = [fitted(expert, recorded(expert, seed), **options) for seed in range(seeds)]
    ends = [estimate.summary().reindex([name])[["lower", "upper"]].to_numpy() for estimate in estimates]
    return tally(expert, estimates), holds(np.array(ends), truth).mean()


def sources(seeds: int = 300) -> None:
    def row(name: str) -> list[str]:
        found, held = with_source(name, seeds)
        without, _ = with_source(name, seeds, demonstrator=ioc.Feedback(lookahead=8, weight_spread=False))
        cells = (joined(*pair) for each in (found, without) for pair in [(each.bias, ".2f"), (100 * each.held, ".0f")])
        return [name.partition("[")[0], f"{held:.0%}", *cells]

    print_table(
        ["", "its interval holds", "bias, in sds", "intervals hold, %", "bias without it", "hold"], map(row, SOURCES)
    )


def posterior(seeds: int = 60) -> None:
    def row(trials: str) -> list[str]:
        expert = RECEDING["spring-damper", trials]
        found = (fitted(expert, recorded(expert, seed), ioc.sample, **SHORT_CHAINS) for seed in range(seeds))
        held = [
            [
                *holds(posterior_interval(each), expert.model.theta)[1:],
                *holds(posterior_interval(each, "motor_noise"), 0.2),
            ]
            for each in found
        ]
        return [trials, joined(100 * np.mean(held, axis=0), ".0f")]

    print_table(
        ["data", "90% intervals hold speed / effort / motor noise, %"], map(row, ("ten trials", "one long trial"))
    )


def lookaheads(seeds: int = 100) -> None:
    candidates = ioc.Feedback(lookahead=[4, 8, 16])

    def row(trials: str) -> list[str]:
        expert = RECEDING["spring-damper", trials]
        datasets = [recorded(expert, seed) for seed in range(seeds)]
        estimates = [fitted(expert, data, demonstrator=candidates) for data in datasets]
        chosen = np.mean([estimate.demonstrator.lookahead == expert.lookahead for estimate in estimates])
        spanned = np.mean(["span" in estimate.summary().attrs["intervals"] for estimate in estimates])
        return [trials, f"{chosen:.0%}", f"{spanned:.0%}", joined(100 * tally(expert, estimates).held, ".0f")]

    header = ["data", "8 is the best", "several stay, with a finding", "90% intervals hold, %"]
    print_table(header, map(row, ("ten trials", "one long trial")))


def open_loop(seeds: int = 100) -> None:
    """`Feedback` on an expert who follows one plan."""
    model, verdicts = PROTOTYPE.model, []
    for seed in range(seeds):
        data = ioc.simulate(model.problem, model.theta, model.x0, model.horizon, noise_sd={"x0": 0.02}, seed=seed)
        estimate = fitted(replace(PROTOTYPE, lookahead=None), data)
        verdicts.append(
            [estimate.summary().loc["motor_noise[u0]", "lower"] == 0, "misfit" in kinds(PROTOTYPE, data, estimate)]
        )
    none, misfit = np.transpose(verdicts)
    print_table(
        ["the interval of the motor noise holds zero", "or a misfit is found"],
        [[f"{none.mean():.0%}", f"{(none | misfit).mean():.0%}"]],
    )


def least_time(call: Callable[[], object], repeats: int = 5) -> float:
    """After a first call, which compiles."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def speed() -> None:
    def seconds(expert: Expert, **options: Any) -> float:
        datasets = [recorded(expert, seed) for seed in range(3)]
        return least_time(lambda: [fitted(expert, data, **options) for data in datasets], 3) / len(datasets)

    def row(name: str, small: float, large: float) -> list[str]:
        return [name, f"{1e3 * small:.0f} → {1e3 * large:.0f}", f"{large / small:.1f}×"]

    def rows() -> Iterator[list[str]]:
        usual, long = seconds(PROTOTYPE), RECEDING["spring-damper", "one long trial"]
        yield row("one plan → `Feedback`", seconds(PROTOTYPE, demonstrator=None), usual)
        yield row("trials 10 → 100", usual, seconds(replace(PROTOTYPE, trials=100)))
        yield row("steps 200 → 2,000", *(seconds(replace(long, steps=steps)) for steps in (200, 2000)))

    print_table(["", "`fit_tls`, ms", "ratio"], rows())


if __name__ == "__main__":
    for study in (calibration, prototype, short, sources, posterior, lookaheads, open_loop, speed):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
