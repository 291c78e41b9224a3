"""Time `fit_each` on one Dask worker and on two: python benchmarks/cohort.py [FITS]"""

import sys
import tempfile
import time
import warnings

from distributed import Client, LocalCluster

import ioc_ppl as ioc


def timed(problem: ioc.Problem, datasets: dict, **options: object) -> tuple[float, ioc.Cohort]:
    start = time.perf_counter()
    cohort = ioc.fit_each(ioc.fit_tls, problem, datasets, **options)
    if cohort.failures:
        raise SystemExit(repr(cohort))
    return time.perf_counter() - start, cohort


def measure(label: str, problem: ioc.Problem, datasets: dict, client: Client | None = None) -> ioc.Cohort:
    """The first call pays for imports and compilation; the second finds them done."""
    first, _ = timed(problem, datasets, client=client)
    again, cohort = timed(problem, datasets, client=client)
    print(f"| {label} | {first:.1f} | {again:.1f} | {len(datasets) / again:.1f} |", flush=True)
    return cohort


def main() -> None:
    warnings.simplefilter("ignore", ioc.FitWarning)
    count, system = int(sys.argv[1]) if sys.argv[1:] else 1000, ioc.systems.spring_damper()
    datasets = {seed: system.demonstrations(seed=seed) for seed in range(count)}
    print(f"| {count:,} fits | first call, s | second call, s | fits a second |\n|---|---|---|---|")
    expected = measure("this process", system.problem, datasets).table()
    for workers, label in (1, "one worker"), (2, "two workers"):
        cluster = LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None)
        with cluster, Client(cluster) as client:
            if not measure(label, system.problem, datasets, client).table().equals(expected):
                raise SystemExit(f"The results on {label} differ from those in this process.")
    with tempfile.TemporaryDirectory() as store:
        saving, reading = (timed(system.problem, datasets, store=store)[0] for _ in range(2))
    print(f"\nIn this process with a store: {saving:.1f} s to fit and save, {reading:.1f} s to read back.")


if __name__ == "__main__":
    main()
