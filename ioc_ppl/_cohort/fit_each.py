"""One fit for each of many data sets: `fit_each` and the `Cohort` that it returns."""

import inspect
import os
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice
from numbers import Real
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from .._api.settings import settle
from .._control.arguments import check_problem
from .._control.problem import Problem
from .._display import Described, counted, progress_bar
from .._errors import FitWarning, InputError, check_type, some_of
from .._runtime.recipe import PACKAGE_DIGEST
from .._warnings import warn
from .fingerprint import Opaque, fingerprint
from .local import run_here
from .outcome import FitFunction, Name, Outcome, built_in_name, stacked
from .store import Store

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

Result = TypeVar("Result")

_NAMED = 5  # failures that a cohort prints, so that it stays a few lines long however large the cohort is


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
        lines = {label: some_of(list(group)) for label, group in groups.items() if group}
        for name, error in islice(self.failures.items(), _NAMED):
            lines[f"  {name!r:.40}"] = f"{type(error).__name__}: {' '.join(str(error).split()):.200}"
        return f"Cohort: {counted(len(self.results), 'result')}, {counted(len(self.failures), 'failure')}", lines


def fit_each(
    fit: Callable[..., Result],
    problem: Problem,
    datasets: Mapping[Name, object],
    *,
    client: "Client | None" = None,
    store: str | os.PathLike[str] | None = None,
    fit_version: str | int | None = None,
    **options: object,
) -> Cohort[Name, Result]:
    """Call `fit(problem, data, **options)` for each data set. One that fails loses no other.

    Args:
        fit: `fit_tls`, `fit_map`, `fit_kkt`, `sample`, a `functools.partial` of one, or a function of your own.
        datasets: {name: data}.
        client: a `dask.distributed.Client`. Without it the fits run in this process.
        store: a folder where each result is saved as it arrives. A later call fits only what is missing or
            damaged there, or whose data, model, options or package have changed.
        fit_version: a label for your own code, which the store doesn't look into. Your own `fit` is resumed only
            under the label that it was stored with, so change the label whenever the fit, or what it reads, changes.

    Raises:
        InputError: an argument that all the fits share is wrong, or `store` can't be written.

    Warns:
        FitWarning: once for each kind of finding, with the names of the data sets that have it.
        UserWarning: the store can't tell whether results are current, or couldn't save some.
    """
    while type(fit) is partial and not fit.args:
        options = fit.keywords | options
        fit = fit.func
    options = checked_options(fit, problem, options)
    if not isinstance(fit_version, str | Real | None):
        raise InputError(f"fit_version must be text or a number, but is of type {type(fit_version).__name__}.")
    check_type("datasets", datasets, Mapping, "a dict from names to data, such as dict(enumerate(a_list))")
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scheduler_info")):
        raise InputError(f"client must be a dask.distributed.Client, but is of type {type(client).__name__}.")
    folder = None if store is None else Store(store)
    keys = {} if folder is None else _keys(fit, fit_version, problem, datasets, options)

    outcomes: dict[Hashable, Outcome] = {}
    unsaved: dict[Hashable, Exception] = {}
    with progress_bar("fit_each", len(datasets), "fit", cast(bool | None, options.get("progress"))) as bar:
        for name, key in keys.items():
            if folder is not None and (stored := folder.read(name, key)):
                outcomes[name] = stored
                bar.update()
        missing: dict[Hashable, object] = {name: data for name, data in datasets.items() if name not in outcomes}
        if built_in_name(fit) == "sample":
            options["progress"] = False  # The cohort's one bar stands for those of its fits.
        if client is not None and missing:
            from .cluster import run_on_cluster  # Dask is optional.

            finished = run_on_cluster(client, fit, problem, missing, options)
        else:
            finished = run_here(fit, problem, missing, options)
        with closing(finished):
            for name, outcome in finished:
                outcomes[name] = outcome
                if folder is not None and outcome.error is None:
                    try:
                        folder.write(name, keys.get(name, "never resumed"), outcome)
                    except Exception as error:  # Whatever the cause, the result itself is still good.
                        unsaved[name] = error
                bar.update()
    if unsaved:
        reason = next(iter(unsaved.values()))
        warn(f"The results for {some_of(list(unsaved))} are returned, but weren't stored: {reason}", UserWarning)
    return cast(Cohort[Name, Result], _conclude({name: outcomes[name] for name in datasets}))


def checked_options(fit: FitFunction, problem: Problem, options: dict[str, object]) -> dict[str, object]:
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
    if built_in_name(fit):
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


def _keys(
    fit: FitFunction, version: object, problem: Problem, datasets: Mapping[Name, object], options: dict[str, object]
) -> dict[Hashable, str]:
    """A digest of all that each result depends on. A data set gets none, and a warning, if a change could go unseen."""
    own_code = version is not None
    keys: dict[Hashable, str] = {}
    try:
        if not (own_code or built_in_name(fit)):
            raise Opaque("fit is code of your own")
        if PACKAGE_DIGEST is None:
            raise Opaque("the package's source can't be read")
        settings = sorted(item for item in options.items() if item[0] != "progress")
        shared = fingerprint([PACKAGE_DIGEST, _identity(fit), version, problem, settings], own_code=own_code)
    except Opaque as error:
        cause = str(error)
    else:
        for name, data in datasets.items():
            try:
                keys[name] = fingerprint([shared, data], own_code=own_code)
            except Opaque as error:
                cause = str(error)
    if unsure := [name for name in datasets if name not in keys]:
        cure = "Pass fit_version=1, and change it whenever that code or anything that it reads changes."
        warn(
            f"The results for {some_of([*unsure])} are stored, but each call fits them again, since the store "
            f"can't tell whether they are current: {cause}. {cure if cause.endswith('your own') else ''}".rstrip(),
            UserWarning,
        )
    return keys


def _identity(fit: FitFunction) -> object:
    """What tells one fit from another without a look at its code."""
    if isinstance(fit, partial):
        return _identity(fit.func), fit.args, sorted(fit.keywords.items())
    return built_in_name(fit), getattr(fit, "__qualname__", type(fit).__qualname__)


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
            f"{some_of(list(messages))}. The cohort's findings hold them all. For {name!r}: {message}",
            ours.get(category, UserWarning),
        )
    return Cohort(
        results={name: outcome.result for name, outcome in outcomes.items() if outcome.error is None},
        failures={name: outcome.error for name, outcome in outcomes.items() if outcome.error is not None},
        findings={name: [text for _, text in outcome.notes] for name, outcome in outcomes.items() if outcome.notes},
    )
