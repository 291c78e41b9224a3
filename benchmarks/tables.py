"""Time and peak memory of `read_table` on large CSV files: python benchmarks/tables.py [ROWS ...]"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import ioc_ppl as ioc

DT = 0.01


def write(path: Path, rows: int, length: int) -> None:
    """Trials of `length` rows, with jittered time stamps."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(length, 3))
    stamps = (np.arange(length) + rng.uniform(-0.1, 0.1, length)) * DT
    block = "".join(f"@,{t:.5f},{x:.4f},{v:.4f},{u:.4f}\n" for t, (x, v, u) in zip(stamps, values, strict=True))
    with path.open("w") as file:
        file.write("trial,time,position,velocity,force\n")
        file.writelines(block.replace("@", str(trial)) for trial in range(rows // length))


def measure(path: Path) -> tuple[float, float]:
    """Seconds, and the growth of the process's peak memory in MB (on Linux)."""
    problem = ioc.Problem(
        states=["position", "velocity"],
        inputs=["force"],
        dynamics=lambda x, u: x + u,
        features=lambda x, u: {"effort": u[0] ** 2},
        dt=DT,
    )
    read_table = ioc.read_table  # Imported on first use, which is not to be timed.
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    read_table(path, problem)
    return time.perf_counter() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1000


def main() -> None:
    print("| rows | trials | file, MB | time, s | memory, MB |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for length in 1000, 10:
            for rows in [int(float(argument)) for argument in sys.argv[1:]] or [10**6, 10**7]:
                write(path, rows, length)
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    seconds, memory = fresh.submit(measure, path).result()
                size = path.stat().st_size / 1e6
                print(
                    f"| {rows:,} | {rows // length:,} | {size:.0f} | {seconds:.1f} | {memory:,.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
