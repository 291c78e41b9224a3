"""Reading pandas' and xarray's arrays by their labels.

`labelled` takes such an array apart, which needs no problem. `by_name` later puts the problem's names in their order
on the last axis. Neither imports pandas or xarray: whoever has one of their arrays has loaded them.
"""

import math
import sys
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from .._errors import InputError, check_names, quoted, real_array
from .._runtime import require_memory

Names = tuple[str | None, ...]
"""A label for each entry of an axis, with None for one that isn't text. Without any, the position counts."""

_CLASSES = {"pandas": ("Series", "DataFrame"), "xarray": ("DataArray", "Dataset")}
# Where a dimension of one of these names belongs, counted from the end.
_REPEATS, _TIME, _CHANNELS = -3, -2, -1
_PLACES = {
    **dict.fromkeys(["repeat", "repetition", "trial", "demonstration", "demo", "recording", "draw"], _REPEATS),
    **dict.fromkeys(["time", "step", "t", "k"], _TIME),
    **dict.fromkeys(["state", "input", "output", "channel", "signal", "variable"], _CHANNELS),
}
_SHOWN = 12  # labels in a message
_COPY = 1.25  # floats for each value that is read: its copy, and the masks that check it


class Axis(NamedTuple):
    """What a labelled array says about one of its axes."""

    place: int | None = None  # where its dimension's name says that it belongs
    labels: tuple[Names, ...] = ()  # It may have several rows of them, as the levels of an index are.
    keyed: bool = False  # whether they are a Dataset's variables, whose order means nothing


class LabelledArray(np.ndarray):
    """A NumPy array that remembers the text labels of its axes.

    Copies, pickles, arithmetic and slices keep those of each axis that they leave whole. Any other result has none.
    """

    axes: tuple[Axis, ...] = ()

    def __getitem__(self, index: Any) -> Any:
        part = np.asarray(self)[index]
        entries = index if isinstance(index, tuple) else (index,)
        whole = _axes_left_whole(entries, self.ndim)
        return with_axes(part, (Axis(),) * (np.ndim(part) - whole) + axes_of(self)[self.ndim - whole :])

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = np.asarray(array)
        if context is not None and context[0].signature is None and plain.shape == self.shape:
            return with_axes(plain, self.axes)
        return plain[()] if return_scalar else plain

    def copy(self, order: Any = "C") -> Any:
        """A copy with the same labels."""
        return with_axes(np.asarray(self).copy(order), self.axes)

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return with_axes, (np.asarray(self), self.axes)


def _axes_left_whole(entries: tuple[Any, ...], ndim: int) -> int:
    """How many of an array's last axes an index leaves as they are."""
    if any(np.ndim(entry) > 1 for entry in entries):  # A mask may span several.
        return 0
    unnamed = ndim - sum(entry is not None and entry is not Ellipsis for entry in entries)
    whole = 0
    for entry in reversed(entries if any(entry is Ellipsis for entry in entries) else (*entries, Ellipsis)):
        if entry is not Ellipsis and not (isinstance(entry, slice) and entry == slice(None)):
            break
        whole += unnamed if entry is Ellipsis else 1
    return whole


def axes_of(array: np.ndarray) -> tuple[Axis, ...]:
    """One for each axis, also of a plain array."""
    return array.axes if isinstance(array, LabelledArray) and array.axes else (Axis(),) * array.ndim


def with_axes(array: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """`array` with these axes, or as it is if none of them has labels."""
    if not any(axis.labels for axis in axes):
        return array
    view = array.view(LabelledArray)
    view.axes = tuple(axes)
    return view


def has_labels(value: object) -> bool:
    """Whether `value` is of a type that can have labels."""
    if isinstance(value, np.ndarray):
        return isinstance(value, LabelledArray) and bool(value.axes)
    return not isinstance(value, list | tuple | dict) and any(_is_from(library, value) for library in _CLASSES)


def _is_from(library: str, value: object) -> bool:
    return isinstance(value, tuple(getattr(sys.modules.get(library), name, ()) for name in _CLASSES[library]))


def labelled(argument: str, value: object, *, missing: bool = False) -> np.ndarray:
    """What `real_array` gives, with the text labels kept, and with dimensions that have known names in our order."""
    listed = isinstance(value, list | tuple) and len(value) > 0
    parts: Any = value if listed else [value]
    # A view, a file or one array listed many times may stand for far more than the memory that it takes.
    if isinstance(shape := getattr(parts[0], "shape", None), tuple):
        require_memory(len(parts) * math.prod(shape), f"values of {argument}", _COPY, "Pass a part of them.")
    if not any(map(has_labels, parts)):
        return real_array(argument, value, missing=missing)
    if listed:
        return _stacked(argument, [labelled(argument, part, missing=missing) for part in parts], missing)
    values, axes = _taken_apart(value)
    return _arranged(real_array(argument, values, missing=missing), axes)


def _taken_apart(value: Any) -> tuple[object, Sequence[Axis]]:
    if isinstance(value, np.ndarray):
        return value, axes_of(value)
    if _is_from("pandas", value):
        axes = [_axis(index.name, map(index.get_level_values, range(index.nlevels))) for index in value.axes]
        return np.where(value.isna(), np.nan, value.to_numpy()), axes  # NumPy can't convert pandas' own NA.
    if hasattr(value, "data_vars"):
        if not value.data_vars:
            return [], [Axis()]
        values, (*axes, variables) = _taken_apart(value.to_dataarray("variable").transpose(..., "variable"))
        return values, [*axes, variables._replace(keyed=True)]
    axes = [_axis(dim, [row.values for row in value.coords.values() if row.dims == (dim,)]) for dim in value.dims]
    if {axis.place for axis in axes} == {_REPEATS, _TIME} and len(axes) == 2:  # It is a single channel.
        return value.values[..., None], [*axes, _axis("channel", [[value.name]])]
    return value.values, axes


def _axis(dimension: object, rows: Iterable[Any]) -> Axis:
    texts = (tuple(map(_text, row)) for row in rows if getattr(getattr(row, "dtype", None), "kind", "O") in "OSUT")
    return Axis(_PLACES.get(str(dimension).lower().removesuffix("s")), tuple(filter(any, texts)))


def _text(label: object) -> str | None:
    if isinstance(label, bytes):  # as a netCDF file may give them
        return label.decode(errors="replace")
    return str(label) if isinstance(label, str) else None


def _arranged(array: np.ndarray, axes: Sequence[Axis]) -> np.ndarray:
    """Each axis that knows its place goes there, and the others fill the rest in their order."""
    placed = {axis.place: i for i, axis in enumerate(axes) if axis.place is not None and axis.place >= -len(axes)}
    rest = (i for i in range(len(axes)) if i not in placed.values())
    order = [placed[place] if place in placed else next(rest) for place in range(-len(axes), 0)]
    return with_axes(np.asarray(array).transpose(order), [axes[i] for i in order])


def _stacked(argument: str, parts: list[np.ndarray], missing: bool) -> np.ndarray:
    """A list of arrays as one. Those with the first one's labels in another order are brought into its order."""
    first = axes_of(parts[0])
    for dimension, axis in enumerate(first):
        parts = [aligned(part, dimension, axis) if part.ndim == len(first) else part for part in parts]
    array = real_array(argument, parts, missing=missing)
    return with_axes(array, [Axis(), *map(merged, zip(*map(axes_of, parts), strict=True))])


def aligned(array: np.ndarray, dimension: int, model: Axis) -> np.ndarray:
    """`array` with that axis in the order of `model`, if their labels differ only in order."""
    axes = list(axes_of(array))
    for own, wanted in zip(axes[dimension].labels, model.labels, strict=False):
        if len(set(own)) == len(own) == len(wanted) and set(own) == set(wanted):
            axes[dimension] = model
            return with_axes(np.asarray(array).take([own.index(name) for name in wanted], dimension), axes)
    return array


def merged(axes: Sequence[Axis]) -> Axis:
    """One axis for several that run over the same things. If their labels differ, they can only count by position."""
    if len({axis.labels for axis in axes}) == 1:
        return axes[0]
    return Axis(axes[0].place, (*dict.fromkeys(row for axis in axes for row in axis.labels), ()))


def distinct_names(argument: str, names: object) -> tuple[str, ...]:
    """`names` as a tuple of texts that all differ."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"{argument} must be a list of names, such as ['a', 'b'], but is {names!r}.")
    listed = tuple(names)
    for position, name in enumerate(listed):
        if not isinstance(name, str) or not name:
            raise InputError(f"The names of {argument} must be text and not empty, but one is {name!r}.")
        if name in listed[:position]:
            raise InputError(f"The name {name!r} appears twice among {argument}. Rename one.")
    return tuple(map(str, listed))


def by_name(
    argument: str,
    array: np.ndarray,
    names: Sequence[str],
    what: str,
    *,
    missing: bool = False,
    others: Collection[str] = (),
) -> np.ndarray:
    """A plain array whose last axis runs over `names`, which are the problem's `what`, if its labels hold any.

    Args:
        array: from `labelled`.
        missing: whether names may be left out. Their values are then NaN.
        others: the problem's names for something else, which mustn't be taken for these.
    """
    axes = list(axes_of(array))
    plain = np.asarray(array)
    ours = {*names, *others}
    named = [i for i, axis in enumerate(axes) if any(ours.intersection(row) for row in axis.labels)]
    if not named:
        for axis in axes:
            if axis.keyed and axis.labels:
                check_names(argument, axis.labels[0], names, what)
        return plain
    index = positions(argument, axes[named[-1]], names, what, missing=missing, others=others)
    axes = [Axis(None if axis.place == _CHANNELS else axis.place) for axis in axes]
    axes[named[-1]] = Axis(_CHANNELS)
    plain = _arranged(plain, axes)
    return np.ascontiguousarray(np.where(index >= 0, plain[..., index], np.nan))


def positions(
    argument: str, axis: Axis, names: Sequence[str], what: str, *, missing: bool = False, others: Collection[str] = ()
) -> np.ndarray:
    """Where each of `names` is on an axis that has some of them or of `others`, and −1 for one that is left out."""
    ours = {*names, *others}
    in_order = tuple(range(len(names)))
    readings = {in_order} if () in axis.labels else set()
    for row in filter(ours.intersection, axis.labels):
        found = [label for label in row if label in names]
        absent = [name for name in names if name not in row]
        strangers = [label for label in row if label not in names]
        if len(row) == len(names) and all(a == b or a not in ours for a, b in zip(row, names, strict=True)):
            readings.add(in_order)
        elif len(set(found)) < len(found):
            raise InputError(f"{argument} has the label {max(found, key=found.count)!r} more than once. Keep one.")
        elif absent and strangers:
            raise InputError(
                f"{argument} has the labels {quoted(row[:_SHOWN])}, but the {what} are {quoted(names[:_SHOWN])}, so it "
                f"can be read neither by name nor by position. Rename or drop {quoted(strangers[:_SHOWN])}, or pass a "
                "plain array in that order."
            )
        elif absent and not missing:
            raise InputError(f"{argument} has no value for {quoted(absent[:_SHOWN])}.")
        else:
            readings.add(tuple(row.index(name) if name in row else -1 for name in names))
    if len(readings) > 1:
        raise InputError(
            f"The parts of {argument} disagree on which entry is which of the {what} ({quoted(names[:_SHOWN])}). "
            "Give them all the same labels."
        )
    return np.array(readings.pop())
