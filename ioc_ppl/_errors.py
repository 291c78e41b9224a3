"""The errors and warnings of the package, and the checks of plain values that raise them."""

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

Numbers: TypeAlias = ArrayLike | Sequence["Numbers | None"]
"""What users may pass for an array: a number, a NumPy, JAX or pandas array, or nested lists with None for a gap."""

_MOST_NAMED = 5  # in a message


class InputError(ValueError):
    """An argument can't be used. The message names it and the cause."""


class FitWarning(UserWarning):
    """A result should not be taken at face value."""


class IdentifiabilityWarning(FitWarning):
    """The data don't determine some weights or parameters."""


class MisfitWarning(FitWarning):
    """The cost or the noise model doesn't explain the data."""


class ConvergenceWarning(FitWarning):
    """A chain, a search or a forward solve didn't finish its job."""


def quoted(names: Iterable[object]) -> str:
    """Names as a list to be read in a message."""
    return ", ".join(repr(name) for name in names) or "none"


def some_of(names: Sequence[object]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return quoted(names[:_MOST_NAMED]) + more


def check_names(argument: str, given: Iterable[object], known: Iterable[str], what: str) -> None:
    """Refuse a name in `given` that isn't among `known`, which are the problem's `what`."""
    known = list(known)
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"{argument} names {name!r}, but the {what} are: {quoted(known)}.{hint}")


def check_type(argument: str, value: object, kind: type, expected: str) -> None:
    """Refuse a value that is no instance of `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{argument} must be {expected}, but is of type {type(value).__name__}.")


def whole_number(argument: str, value: object, least: int) -> int:
    """`value` as an int of at least `least`."""
    if getattr(value, "shape", None) == () and np.issubdtype(getattr(value, "dtype", object), np.integer):
        try:
            value = np.asarray(value).item()
        except TypeError:
            raise InputError(f"{argument} sets a shape, so it must be a plain int, not traced.") from None
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def positive_number(argument: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{argument} must be a finite number above zero, but is {value!r}.")
    return float(value)


def check_level(level: object) -> None:
    """Refuse an interval's level that isn't strictly between 0 and 1."""
    if positive_number("level", level) >= 1:
        raise InputError(f"level must be between 0 and 1, such as 0.9, but is {level!r}.")


def real_array(argument: str, value: object, *, missing: bool = False, infinite: bool = False) -> NDArray[np.float64]:
    """A float copy of `value`. It is finite, but `missing` allows NaN (or None, or a mask), or else `infinite` ±∞."""
    try:
        if np.iscomplexobj(cast(ArrayLike, value)):
            raise TypeError("it is complex")
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must be a rectangular array of real numbers ({error}).") from None
    except MemoryError:
        raise InputError(f"{argument} has more values than can fit in memory.") from None
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    allowed = ~np.isinf(array) if missing else ~np.isnan(array) if infinite else np.isfinite(array)
    if np.count_nonzero(allowed) < array.size:  # On a few values this is several times quicker than `all`.
        index = tuple(int(i) for i in np.argwhere(~allowed)[0])
        what = "an infinite value" if np.isinf(array[index]) else "NaN or None"
        advice = "Use NaN for what wasn't recorded." if missing else "It must be finite."
        raise InputError(f"{argument} holds {what}{f' at index {index}' if index else ''}. {advice}")
    return array
