"""`ioc-ppl fit`, from the user's MODEL.py to the printed result."""

import sys
import textwrap
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TypeAlias, cast

import pandas as pd

from .._cohort.fit_each import checked_options, fit_each
from .._cohort.outcome import attempt, summarize
from .._cohort.store import file_stem
from .._control.problem import Problem
from .._data.demonstrations import size_of
from .._data.population import members_of
from .._data.recordings import labelled_tasks
from .._display import counted
from .._errors import FitWarning, InputError, check_level
from .._report import LINE_WIDTH
from .._results.arviz_compat import Posterior
from .._results.estimate import Estimate
from .._tables.read import read_groups
from .folder import Folder
from .options import columns_of, fit_options, names, read_data, table_options
from .text import complain, printable, say

_Fit: TypeAlias = Callable[..., Estimate | Posterior]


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


@contextmanager
def held_warnings() -> Iterator[None]:
    """Warnings wait, so that bad input gets its one line and no more."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("ignore", FitWarning)  # The findings are printed with the result.
        yield
    for message in dict.fromkeys(str(warning.message) for warning in held):
        complain("warning", message)


def fit_of(arguments: Namespace) -> _Fit:
    """The one that --method names."""
    return getattr(import_module("ioc_ppl"), "sample" if arguments.method == "sample" else f"fit_{arguments.method}")


def output_folder(arguments: Namespace) -> Folder | None:
    """The one that --out names, if any."""
    return None if arguments.out is None else Folder(arguments.out, [arguments.model, *arguments.data])


def run(arguments: Namespace) -> None:
    """Read the model and the table, fit, and print or write the result."""
    check_level(arguments.level)
    with held_warnings():
        problem = read_problem(arguments.model)
        fit = fit_of(arguments)
        options = checked_options(fit, problem, fit_options(arguments, problem))
        if arguments.by and arguments.together:
            raise InputError("--by fits each label on its own, and --members fits them together. Use one of the two.")
        (_fit_cohort if arguments.by else _fit_one)(arguments, partial(fit, **options), problem)


def _fit_one(arguments: Namespace, fit: _Fit, problem: Problem) -> None:
    data = read_data(arguments, problem)
    folder = output_folder(arguments)
    returned, error, notes = attempt(fit, problem, data, {})
    if error is not None:
        raise error
    result = cast(Estimate | Posterior, returned)
    table = summarize(result, arguments.level)
    findings = [message for _, message in notes]
    if folder:
        folder.result(result)
        folder.table("summary.csv", ["name", *table.columns], table.itertuples())
        folder.table("findings.csv", ["finding"], zip(findings))
    tasks = labelled_tasks(data)
    members = f" and {counted(members_of(data, list(tasks)).max() + 1, 'member')}" if arguments.together else ""
    trials = counted(sum(size_of(task)[0] for task in tasks.values()), "trial")
    say(f"{_title(arguments)} from {trials} of {counted(len(tasks), 'task')}{members}")
    say(f"{100 * arguments.level:g}% intervals from {table.attrs['intervals']}")
    _show(table, findings)
    if folder:
        folder.plots(problem, data, result)


def _fit_cohort(arguments: Namespace, fit: _Fit, problem: Problem) -> None:
    by = names(arguments.by)
    if not by:
        raise InputError("--by must name a column.")
    groups = read_groups(arguments.data, problem, columns_of(arguments.by), table_options(arguments, problem))
    folder = output_folder(arguments)
    readable = {name: data for name, data in groups.items() if not isinstance(data, InputError)}
    store = folder.path / "results" if folder else None
    cohort = fit_each(fit, problem, readable, store=store)
    failures = {name: cohort.failures.get(name, data) for name, data in groups.items() if name not in cohort.results}
    if not cohort.results:
        name, error = next(iter(failures.items()))
        raise InputError(f"No data set could be fitted. For {name!r}: {error}")

    def labels(name: Hashable) -> tuple[Hashable, ...]:
        return name if isinstance(name, tuple) else (name,)

    table = cohort.table(arguments.level).rename_axis([*by, "name"])
    findings = [(name, message) for name, messages in cohort.findings.items() for message in messages]
    if folder:
        rows = [
            (*labels(n), *row) for n, r in cohort.results.items() for row in summarize(r, arguments.level).itertuples()
        ]
        folder.table("summary.csv", [*by, "name", *table.columns], rows)
        folder.table("findings.csv", [*by, "finding"], [(*labels(name), text) for name, text in findings])
        folder.table("failures.csv", [*by, "error"], [(*labels(name), str(e)) for name, e in failures.items()])
    say(f"{_title(arguments)} for {len(cohort.results):,} of {counted(len(groups), 'data set')}")
    say(f"{100 * arguments.level:g}% intervals")
    _show(table, [f"{name!r}: {message}" for name, message in findings])
    for name, error in failures.items():
        complain("warning", f"{name!r} failed, and is left out: {error}")
    if folder:
        for name, result in cohort.results.items():
            folder.plots(problem, readable[name], result, f"plots/{file_stem(name)}-")


def _title(arguments: Namespace) -> str:
    return "Posterior medians" if arguments.method == "sample" else f"{arguments.method.upper()} estimates"


def _show(table: pd.DataFrame, findings: list[str]) -> None:
    legible = table.rename(index=lambda label: printable(str(label)))
    say(f"\n{legible.to_string(float_format='{:.4g}'.format)}\n")
    say(counted(len(findings), "finding") if findings else "No findings: every check passed.")
    wrapper = textwrap.TextWrapper(LINE_WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
    for finding in findings:
        say(wrapper.fill(printable(finding)))
