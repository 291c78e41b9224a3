"""Reading the next states, or their rates, by the names that a function gives them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from .._errors import InputError, quoted
from .._types import Array
from .labels import Axis, positions


class States(NamedTuple):
    """A problem's states, while one of its functions is traced."""

    names: tuple[str, ...]
    arrays: list[Array]  # those known to hold them in that order; any other may be a part or a rearrangement


class _Part(NamedTuple):
    label: str | None  # the innermost key or field under which it stands
    keyed: bool  # whether it is in a dict, whose order JAX doesn't keep
    value: Array


_SHOWN = 4  # faults in a message
_TRACED: ContextVar[States | None] = ContextVar("traced_states", default=None)


@contextmanager
def holding(x: Array, names: tuple[str, ...]) -> Iterator[None]:
    """Let the functions from `discretize` that a user's function calls know that `x` holds these states."""
    token = _TRACED.set(States(names, [x]))
    try:
        yield
    finally:
        _TRACED.reset(token)


def traced_states() -> States:
    """What `holding` was given. Outside a problem it is empty."""
    return _TRACED.get() or States((), [])


def in_order(source: str, value: object, states: tuple[str, ...] | None) -> object:
    """What `source` returns, with any labelled entries in the order of `states`, which are None if unknown.

    A dict must name each state. Fields, such as a named tuple's, have an order too, and are read like pandas' labels.
    """
    parts = list(_parts(value))
    if all(part.label is None for part in parts):
        return value
    values = [part.value for part in parts]
    labels = tuple(part.label for part in parts for _ in range(np.size(part.value)))
    keyed = any(part.keyed for part in parts)
    if states is None:
        _require_order(source, labels, keyed)
        return values
    if keyed:
        _require_each_state(source, parts, states)
    if len(labels) != len(states) or set(labels).isdisjoint(states):
        return values
    index = positions(f"The result of {source}", Axis(labels=(labels,)), states, "states").tolist()
    return values if index == sorted(index) else [values[i] for i in index]


def _parts(value: object) -> Iterator[_Part]:
    for path, leaf in jax.tree.leaves_with_path(value):
        if isinstance(leaf, Mapping):  # JAX looks only into the standard ones.
            yield from _parts(dict(leaf))
            continue
        named = [key for key in path if isinstance(key, DictKey | GetAttrKey)]
        labels = [str(key.key) if isinstance(key, DictKey) else key.name for key in named]
        yield _Part(labels[-1] if labels else None, any(isinstance(key, DictKey) for key in named), leaf)


def _require_order(source: str, labels: tuple[str | None, ...], keyed: bool) -> None:
    """Without names for x only the position can count, so the labels mustn't suggest another order."""
    names = traced_states().names
    places = [names.index(label) for label in labels if label in names]
    if keyed or places != sorted(places):
        raise InputError(
            f"{source} returns its rates by name ({quoted(labels)}), but its x isn't a Problem's own, so the order "
            "of its entries is unknown. Name them in order, with discretize(ode, states=[...]), or return a list."
        )


def _require_each_state(source: str, parts: list[_Part], states: tuple[str, ...]) -> None:
    labels = [part.label for part in parts]
    faults = [
        *(f"{part.label!r} has shape {np.shape(part.value)}" for part in parts if np.size(part.value) != 1),
        *(f"{name!r} has {labels.count(name) or 'no'} values" for name in states if labels.count(name) != 1),
        *(f"{label!r} is no state" for label in labels if label not in states),
    ]
    if faults:
        raise InputError(
            f"{source} returns a dict, which must hold one number for each state ({quoted(states)}), but "
            f"{' and '.join(faults[:_SHOWN])}. Use the states' names as keys, or return a list in their order."
        )
