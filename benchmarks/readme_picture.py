"""Draw docs/fit.png, the README's picture: `python benchmarks/readme_picture.py`."""

from pathlib import Path

import ioc_ppl as ioc


def main() -> None:
    system = ioc.systems.spring_damper()
    data = system.demonstrations(count=10, level=0.2, seed=0)
    figure = ioc.plot.trajectories(system.problem, data, ioc.sample(system.problem, data))
    figure.savefig(Path(__file__).parents[1] / "docs" / "fit.png", dpi=150)


if __name__ == "__main__":
    main()
