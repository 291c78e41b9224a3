"""What `--out` writes."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._cohort.store import result_bytes
from .._control.problem import Problem
from .._data.recordings import Data
from .._errors import InputError
from .._results.arviz_compat import PLANS, Posterior
from .._results.estimate import Estimate
from .._results.files import writable_folder, write_atomically
from .text import cell, complain

_TABLES = ("summary.csv", "findings.csv", "failures.csv", "comparison.csv")
_DPI = 150  # sharp on a screen, and small enough for a cohort's hundreds of files


class Folder:
    """Raises InputError at once if it can't be written, or if that would replace one of the `sources`."""

    def __init__(self, name: str, sources: list[str]) -> None:
        self.path = writable_folder("--out", name)
        for file in (self.path / name for name in (*_TABLES, "result.nc")):
            if file.is_dir() or (file.exists() and any(map(file.samefile, sources))):
                raise InputError(f"--out would overwrite {file}, which is an input or a folder. Choose another.")

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in [header, *rows])
        _write(self.path / name, text.getvalue().encode())

    def result(self, result: Estimate | Posterior) -> None:
        try:
            content = result_bytes(result, {})
        except InputError as error:
            complain("warning", f"result.nc is written without the trajectories: {error}")
            content = result_bytes(result, {}, dropped=PLANS)
        _write(self.path / "result.nc", content)

    def plots(self, problem: Problem, data: Data, result: Estimate | Posterior, prefix: str = "") -> None:
        from matplotlib import pyplot

        from .. import plot

        pyplot.switch_backend("agg")  # There may be no display.
        for name in "weights", "trajectories", "residuals":
            file = self.path / f"{prefix}{name}.png"
            image = io.BytesIO()
            try:
                figure = plot.weights(result) if name == "weights" else getattr(plot, name)(problem, data, result)
            except InputError as error:  # A fit that didn't converge may have nothing to draw.
                complain("warning", f"{file.name} is left out: {error}")
                file.unlink(missing_ok=True)
                continue
            figure.savefig(image, format="png", dpi=_DPI)
            pyplot.close(figure)
            _write(file, image.getvalue())


def _write(file: Path, content: bytes) -> None:
    try:
        file.parent.mkdir(exist_ok=True)
        write_atomically(file, content)
    except OSError as error:
        raise InputError(f"Can't write {file}: {error.strerror}.") from None
