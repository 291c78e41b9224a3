"""Digests of problems, data and options. Equal values have equal digests, in every process."""

import re
import sys
import weakref
from typing import Any

import jax
import numpy as np

from .._control.functions import UserFunction
from .._control.problem import Problem, blank_known, functions_of
from .._control.programs import Contents, OpenRule, all_equations, contents, settled
from .._results import arviz_compat
from .._runtime.recipe import TRUSTED, Digester
from .._types import Array

_LIBRARIES = TRUSTED | sys.stdlib_module_names | {"pandas", "pyarrow", "xarray"}


class Opaque(Exception):
    """A value could change without changing its digest. The message says what in it."""


def fingerprint(value: object, *, own_code: bool = False) -> str:
    """A digest of what `value` holds.

    Args:
        own_code: whether the user's functions and classes may count by their names, outside a problem's functions.

    Raises:
        Opaque: it holds other code than that, or what can't be pickled.
    """
    try:
        return _Fingerprinter(None if own_code else _LIBRARIES).digest(value)
    except Exception as error:  # Each object refuses pickling in its own way.
        raise Opaque(str(error)) from None


def number_text(value: Any) -> str | None:
    """The same text for 10, 10.0 and NumPy's tens, and None for what is no number."""
    if type(value) not in (int, float, np.int64, np.float64):  # A subclass may mean more than its number.
        return None
    return f"number:{int(value) if isinstance(value, int | np.integer) or value.is_integer() else float(value)!r}"


class _Fingerprinter(Digester):
    """Leaves out how a value happens to be laid out or what has been computed from it, which would cause refits."""

    def persistent_id(self, value: Any) -> object:
        if isinstance(value, Problem):
            return value.__getstate__(), _computation(value)
        if isinstance(value, UserFunction):
            return value.role, value.size
        if (type(value) is np.ndarray or isinstance(value, jax.Array)) and value.dtype in (float, int, bool):
            return str(value.dtype), value.shape, value.tobytes()
        if type(value).__name__ in ("InferenceData", "DataTree") and (draws := arviz_compat.group(value, "posterior")):
            return draws.attrs, sorted((name, part.values) for name, part in draws.variables.items())
        if hasattr(type(value), "arg_constraints") or hasattr(type(value), "log_abs_det_jacobian"):
            return type(value), {name: part for name, part in vars(value).items() if not _is_cached(value, name)}
        return number_text(value) or super().persistent_id(value)


def _is_cached(owner: object, name: str) -> bool:
    """Whether NumPyro adds the attribute on first use, as a covariance matrix or a link to a transform's inverse."""
    is_lazy = type(getattr(type(owner), name, None)).__name__ == "lazy_property"
    return is_lazy or isinstance(vars(owner)[name], weakref.ref | None)


def _computation(problem: Problem) -> tuple[str, Contents]:
    """One trace of all the functions and their custom derivatives, which takes in every constant wherever it is."""
    functions = [function for function in functions_of(problem) if isinstance(function, UserFunction)]

    def values(known: dict[str, Array], x: Array, u: Array) -> list[Array]:
        return [f.at(known, x) if f.role.startswith(("terminal", "outputs")) else f.at(known, x, u) for f in functions]

    point = np.zeros(len(problem.states)), np.zeros(len(problem.inputs))
    try:
        program = settled(jax.make_jaxpr(values)(blank_known(problem), *point))
    except OpenRule:
        raise Opaque("a custom derivative closes over a traced value") from None
    if any(equation.primitive.name == "pure_callback" for equation in all_equations(program)):
        raise Opaque("the model calls back into Python")
    return re.sub(r" at 0x\w+", "", str(program)), contents(program)
