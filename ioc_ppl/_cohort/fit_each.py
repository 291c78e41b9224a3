"""One fit for each of many data sets: `fit_each` and the `Cohort` that it returns."""

import inspect
import os
import secrets
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from .._api.settings import settle
from .._control.arguments import check_problem
from .._control.problem import Problem
from .._display import Described, counted, progress_bar
from .._errors import FitWarning, InputError, check_type, quoted
from .._warnings import warn
from .fingerprint import Examined, examine
from .local import run_here
from .outcome import FitFunction, Name, Outcome, is_built_in
from .store import Store
from .table import stacked

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

Result = TypeVar("Result")

# Messages stay a few lines long, however large the cohort is.
_NAMED = 5  # data sets
_NAME_LENGTH, _ERROR_LENGTH = 40, 200  # characters

_OTHER_COPY = (
    "a worker's copy of the fit, or of a setting that it reads, differs from the caller's. Modules are imported there, "
    "not sent: pass settings as options, and restart the workers after editing a module."
)


@dataclass(frozen=True, eq=False, repr=False)
class Cohort(Described, Generic[Name, Result]):
    """What `fit_each` returns. Each dict is in the order of the data sets.

    Attributes:
        results: {name: what the fit returned}.
        failures: {name: the exception that it raised}.
        findings: {name: the messages of its warnings}, for the results that have any.
    """

    results: dict[Name, Result]
    failures: dict[Name, Exception]
    findings: dict[Name, list[str]]

    def table(self, level: float = 0.9) -> "pd.DataFrame":
        """The summaries, stacked by name. A posterior gives its median, its sd and an equal-tailed interval."""
        return stacked(self.results, level)

    def _describe(self) -> tuple[str, dict[str, str]]:
        groups: dict[str, Collection[Name]] = {
            "results": self.results,
            "with findings": self.findings,
            "failures": self.failures,
        }
        lines = {label: _first_few(list(group)) for label, group in groups.items() if group}
        for name, error in islice(self.failures.items(), _NAMED):
            lines[f"  {name!r:.{_NAME_LENGTH}}"] = (
                f"{type(error).__name__}: {' '.join(str(error).split()):.{_ERROR_LENGTH}}"
            )
        return f"Cohort: {counted(len(self.results), 'result')}, {counted(len(self.failures), 'failure')}", lines


def fit_each(
    fit: Callable[..., Result],
    problem: Problem,
    datasets: Mapping[Name, object],
    *,
    client: "Client | None" = None,
    store: str | os.PathLike[str] | None = None,
    **options: object,
) -> Cohort[Name, Result]:
    """Call `fit(problem, data, **options)` for each data set. One that fails loses no other.

    Args:
        fit: `fit_tls`, `fit_map`, `fit_kkt`, `sample`, or a function of your own.
        datasets: {name: data}.
        client: a `dask.distributed.Client`. Without it the fits run in this process.
        store: a folder where each result is saved as it arrives. A later call fits only what is missing or
            damaged there, or whose data, model, fit or options have changed. If that can't be told, as of a fit
            that reads files, it fits again and warns.

    Raises:
        InputError: an argument that all the fits share is wrong, or `store` can't be written.

    Warns:
        FitWarning: once for each kind of finding, with the names of the data sets that have it.
    """
    options = _checked_options(fit, problem, options)
    check_type("datasets", datasets, Mapping, "a dict from names to data, such as dict(enumerate(a_list))")
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scheduler_info")):
        raise InputError(f"client must be a dask.distributed.Client, but is of type {type(client).__name__}.")
    folder = None if store is None else Store(store)
    model = examine(None if folder is None and client is None else problem)
    settings = sorted(item for item in options.items() if item[0] != "progress")
    shared = None if folder is None else examine([model.digest, fit, settings])

    outcomes: dict[Hashable, Outcome] = {}
    keys: dict[Hashable, str] = {}
    unsaved: dict[Hashable, Exception | str] = {}
    unlike: set[Hashable] = set()
    name: Hashable
    with progress_bar("fit_each", len(datasets), "fit", cast(bool | None, options.get("progress"))) as bar:
        if folder is not None and shared is not None:
            keys = _keys(shared, model, datasets)
            for name in datasets:
                if stored := folder.read(name, keys[name]):
                    outcomes[name] = stored
                    bar.update()
        missing: dict[Hashable, object] = {name: data for name, data in datasets.items() if name not in outcomes}
        options = _without_own_bar(fit, options)
        if client is not None and missing:
            from .cluster import run_on_cluster  # Dask is optional.

            finished = run_on_cluster(client, fit, problem, model.digest, missing, options, unlike if keys else None)
        else:
            finished = run_here(fit, problem, missing, options)
        with closing(finished):
            for name, outcome in finished:
                outcomes[name] = outcome
                if name in unlike and outcome.error is None:
                    unsaved[name] = _OTHER_COPY
                elif folder is not None and outcome.error is None:
                    try:
                        folder.write(name, keys[name], outcome)
                    except Exception as error:  # Whatever the cause, the result itself is still good.
                        unsaved[name] = error
                bar.update()
    if unsaved:
        reason = next(iter(unsaved.values()))
        warn(f"The results for {_first_few(list(unsaved))} are returned, but weren't stored: {reason}", UserWarning)
    return cast(Cohort[Name, Result], _conclude({name: outcomes[name] for name in datasets}))


def _checked_options(fit: FitFunction, problem: Problem, options: dict[str, object]) -> dict[str, object]:
    """Refuse at once what would fail for every data set."""
    if not callable(fit):
        raise InputError(f"fit must be a function, such as ioc_ppl.fit_tls, but is {fit!r}.")
    check_problem(problem)
    try:
        inspect.signature(fit, follow_wrapped=False).bind(problem, None, **options)
    except TypeError as error:
        raise InputError(f"fit can't be called as fit(problem, data, **options): {error}.") from None
    except ValueError:  # It has no signature to check.
        pass
    if is_built_in(fit):
        settings = settle(
            problem,
            options.get("fix"),
            options.get("noise"),
            options.get("slack"),
            options.get("priors"),
            demonstrator=options.get("demonstrator"),
            without=options.get("without"),
        )
        if "without" in options:  # It may have been an iterator.
            return options | {"without": settings.without}
    return options


def _without_own_bar(fit: FitFunction, options: dict[str, object]) -> dict[str, object]:
    """The cohort's one bar stands for those of `sample`."""
    return options | {"progress": False} if is_built_in(fit) and fit.__name__ == "sample" else options


def _keys(shared: Examined, model: Examined, datasets: Mapping[Name, object]) -> dict[Hashable, str]:
    """Each data set's key. Where a change could go unseen, it is one that no later call will ask for."""
    keys: dict[Hashable, str] = {}
    unsure: dict[Hashable, tuple[str, ...]] = {}
    for name, data in datasets.items():
        own = examine([shared.digest, data], shared.named)
        keys[name] = own.digest
        if doubts := model.doubts + shared.doubts + own.doubts:
            keys[name], unsure[name] = secrets.token_hex(), doubts
    if unsure:
        warn(
            f"The store can't tell whether the results for {_first_few(list(unsure))} are current, so each call fits "
            f"them again. Their fit, model or data use {_first_few([*next(iter(unsure.values()))])}, which may give "
            "something else next time. To resume, read such values before fit_each, and pass them as options or data.",
            UserWarning,
        )
    return keys


def _conclude(outcomes: dict[Hashable, Outcome]) -> Cohort[Hashable, object]:
    """Warn once for each category of warning, and sort the outcomes into results and failures."""
    by_category: dict[str, dict[Hashable, str]] = {}
    for name, outcome in outcomes.items():
        for category, message in outcome.notes:
            by_category.setdefault(category, {}).setdefault(name, message)
    kinds: list[type[Warning]] = [FitWarning, *FitWarning.__subclasses__()]
    ours = {kind.__name__: kind for kind in kinds}
    for category, messages in by_category.items():
        name, message = next(iter(messages.items()))
        warn(
            f"{len(messages):,} of {counted(len(outcomes), 'data set')} raised {category}: "
            f"{_first_few(list(messages))}. The cohort's findings hold them all. For {name!r}: {message}",
            ours.get(category, UserWarning),
        )
    return Cohort(
        results={name: outcome.result for name, outcome in outcomes.items() if outcome.error is None},
        failures={name: outcome.error for name, outcome in outcomes.items() if outcome.error is not None},
        findings={name: [text for _, text in outcome.notes] for name, outcome in outcomes.items() if outcome.notes},
    )


def _first_few(names: list[Hashable]) -> str:
    return quoted(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
