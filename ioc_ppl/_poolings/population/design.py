"""A population's table as the model takes it: the terms of the effects, and the groups."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from ioc_ppl._data.population import Column, Population, columns_of, text_of
from ioc_ppl._errors import InputError, check_names, quoted
from ioc_ppl._types import Array, Float, Int

_SPAN = 2.0  # A numeric column is scaled by so many sds, which gives it the sd of an even split between two levels.
_DEPENDENT = 1e-8  # of a term's length, for the part that the terms before it leave


class Places(NamedTuple):
    """Where M members stand."""

    rows: Float[Array, "M K"]  # a one, and the terms, centred and scaled
    groups: Int[Array, "M groupings"]  # positions among the groups of all groupings, or −1 for a new group


class Design(NamedTuple):
    """What a result keeps of the population that it was fitted to. JSON can hold it."""

    members: list[str]
    effects: dict[str, list[str] | None]  # each column's levels, or None if it is numeric
    groups: dict[str, list[str]]  # the column with the most groups is last
    varying: list[str]
    centre: list[float]  # of each term
    unit: list[float]
    typical: list[float] | None = None  # the typical member's terms; they are zero in results before format version 3

    @property
    def terms(self) -> list[str]:
        each = (
            [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
            for name, levels in self.effects.items()
        )
        return [term for terms in each for term in terms]

    @property
    def grouping(self) -> Int[np.ndarray, " groups"]:
        """For each group, the position of its column."""
        return np.repeat(np.arange(len(self.groups)), np.array([len(each) for each in self.groups.values()], int))

    def places(self, columns: Mapping[str, Column], count: int) -> Places:
        """Members stand at the typical one's level of an effect that `columns` lacks, and in a new group."""
        terms = (_terms(self.effects, columns, count, self.typical) - self.centre) / self.unit
        groups = np.full((count, len(self.groups)), -1)
        first = 0
        for index, (name, levels) in enumerate(self.groups.items()):
            if name in columns:
                known = {level: first + position for position, level in enumerate(levels)}
                groups[:, index] = [known.get(text, -1) for text in columns[name].texts]
            first += len(levels)
        return Places(np.hstack([np.ones((count, 1)), terms]), groups)

    def places_of(self, population: Population) -> Places:
        """Raises InputError if its table lacks one of these columns, or has a level that is new to an effect."""
        columns = columns_of(population, [*self.effects, *self.groups], "The result")
        return self.places(columns, len(population.datasets))

    def place_at(self, values: Mapping[str, object]) -> Places:
        """The place of one member with these values of the columns."""
        check_names("member", values, [*self.effects, *self.groups], "result's effects and groups")
        columns = {
            name: Column([text_of(value)], [float(value)] if isinstance(value, Real) else None, [])
            for name, value in values.items()
        }
        return self.places(columns, 1)

    def position(self, label: Hashable) -> int:
        check_names("member", [text_of(label)], self.members, "result's members")
        return self.members.index(text_of(label))


def _terms(
    effects: dict[str, list[str] | None], columns: Mapping[str, Column], count: int, typical: list[float] | None = None
) -> Float[np.ndarray, "M _"]:
    """An effect that `columns` lacks takes its `typical` terms."""
    parts = [np.zeros((count, 0))]
    for name, levels in effects.items():
        if name not in columns:
            parts.append(np.full((count, 1 if levels is None else len(levels) - 1), np.nan))
        elif levels is not None:
            check_names(f"The column {name!r}", columns[name].texts, levels, "levels that were fitted")
            parts.append(np.array(columns[name].texts)[:, None] == np.array(levels[1:]))
        elif (numbers := columns[name].numbers) is not None and np.isfinite(numbers).all():
            parts.append(np.array(numbers)[:, None])
        else:
            raise InputError(f"The column {name!r} was fitted as a number, but holds {columns[name].texts[0]!r}.")
    terms = np.hstack(parts)
    return np.where(np.isnan(terms), typical or 0.0, terms)


def design_of(population: Population) -> Design:
    """Raises InputError if the table can't tell an effect, or a column's groups, from the rest."""
    count = len(population.datasets)
    if count < 2:
        raise InputError("A Population needs at least two members to be fitted. Pass the one member's data alone.")
    columns = columns_of(population, population.effects + population.groups, "Population")
    for name, column in columns.items():
        if len(column.levels) < 2:
            raise InputError(f"All members have the same {name!r}, so the data say nothing of it. Leave it out.")
        if name in population.groups and len(column.levels) == count:
            raise InputError(f"Each {name!r} has one member, so groups can't be told from members. Leave it out.")
    effects = {name: None if columns[name].numbers else columns[name].levels for name in population.effects}
    groups = {name: columns[name].levels for name in sorted(population.groups, key=lambda n: len(columns[n].levels))}
    terms = _terms(effects, columns, count)
    numeric = [levels is None for levels in effects.values() for _ in ([0] if levels is None else levels[1:])]
    unit = np.where(numeric, _SPAN * terms.std(0), 1.0)
    members = list(map(text_of, population.datasets))
    centre = terms.mean(0)
    typical = np.where(numeric, centre, 0.0).tolist()
    design = Design(members, effects, groups, list(population.varying), centre.tolist(), unit.tolist(), typical)
    _check_independent(design.terms, design.places(columns, count).rows)
    return design


def _check_independent(terms: list[str], rows: Float[Array, "M K"]) -> None:
    if len(terms) + 1 >= len(rows):
        raise InputError(
            f"The effects have {len(terms)} terms, which is too many for {len(rows)} members. "
            "A column of labels, such as the person, belongs in groups."
        )
    left = np.abs(np.linalg.qr(rows).R.diagonal()) / np.linalg.norm(rows, axis=0)
    if (dependent := left[1:] < _DEPENDENT).any():
        first = int(dependent.argmax())
        raise InputError(f"The effect of {terms[first]!r} can't be told from {quoted(terms[:first])}. Leave one out.")
