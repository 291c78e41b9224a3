"""Data in two parts for each of some folds: one to fit, and one that is left out."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from .._control.problem import Problem
from .._errors import InputError
from .._types import Bool, Int
from .demonstrations import Demonstrations, in_order, size_of, some_repeats
from .population import Population, clusters_of, columns_of, members_of
from .recordings import Data, labelled_tasks


class Fold(NamedTuple):
    """One split."""

    fitted: Data
    held: Data
    trials: Int[np.ndarray, " held"]  # their positions among all the demonstrations


def units_of(data: Data) -> Int[np.ndarray, " D"]:
    """What each demonstration is left out with: its group, its member, or else nothing."""
    tasks = labelled_tasks(data)
    counts = [size_of(task)[0] for task in tasks.values()]
    clusters = clusters_of(data, list(tasks))
    units = np.arange(sum(counts)) if clusters is None else np.repeat(clusters.of_task, counts)
    if not units.any():
        name = "demonstrations" if clusters is None else f"of its {clusters.name.removeprefix('the ')}"
        raise InputError(f"To leave some out, data needs at least two {name}.")
    return units


def folds_of(problem: Problem, data: Data, count: int) -> Iterator[Fold]:
    """The units are dealt out in turn. The last folds begin again with the first, so that all have one size."""
    units = units_of(data)
    total = units.max() + 1
    count = min(count, total)
    for dealt in np.arange(-(-total // count) * count).reshape(-1, count).T % total:
        held = np.isin(units, dealt)
        yield Fold(_part(problem, data, ~held), _part(problem, data, held), np.flatnonzero(held))


def _part(problem: Problem, data: Data, kept: Bool[np.ndarray, " D"]) -> Data:
    tasks = labelled_tasks(data)
    each = np.split(kept, np.cumsum([size_of(task)[0] for task in tasks.values()])[:-1])
    if isinstance(data, Population):
        labels = list(data.datasets)
        members = [labels[i] for i, own in zip(members_of(data, list(tasks)), each, strict=True) if own.any()]
        datasets = {label: data.datasets[label] for label in members}
        return Population(datasets, data.table, effects=data.effects, groups=data.groups, varying=data.varying)
    found: dict[Hashable, Demonstrations] = {}
    for (label, task), own in zip(tasks.items(), each, strict=True):
        if own.any():
            found[label] = some_repeats(in_order(problem, task), np.flatnonzero(own))
    return found


def new_members(held: Data, labels: list[Hashable]) -> list[dict[str, object] | None]:
    """The effects and groups of each task, as `replicate` takes them."""
    if not isinstance(held, Population):
        return [None] * len(labels)
    effects, groups = (columns_of(held, getattr(held, role), role) for role in ("effects", "groups"))
    values = {name: own.numbers or own.texts for name, own in effects.items()} | {n: groups[n].texts for n in groups}
    return [{name: own[member] for name, own in values.items()} for member in members_of(held, labels)]
