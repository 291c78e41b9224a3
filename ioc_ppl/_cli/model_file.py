"""Running the user's MODEL.py for its `problem`."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from .._control.problem import Problem
from .._errors import InputError


def read_problem(name: str) -> Problem:
    """Run the file as a module that can import its neighbours. Its `if __name__ == "__main__"` part is skipped."""
    path = Path(name).absolute()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Can't read the model {name}: {error.strerror}.") from None
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".txt", ".trc", ".gz", ".parquet"):
        raise InputError(f"{name} is a table, but the model comes first: ioc-ppl fit MODEL.py DATA.csv.")
    module = sys.modules["__ioc_model__"] = ModuleType("__ioc_model__")
    module.__file__ = str(path)
    # Last in the search, so that a neighbour can't stand in for a library that is yet to be imported.
    sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{name}, line {lines[-1]}" if lines else name
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    if not hasattr(module, "problem"):
        raise InputError(f"{name} defines no `problem`. It must have a line such as problem = ioc_ppl.Problem(...).")
    if not isinstance(module.problem, Problem):
        raise InputError(f"In {name}, `problem` must be a Problem, but is of type {type(module.problem).__name__}.")
    return module.problem
