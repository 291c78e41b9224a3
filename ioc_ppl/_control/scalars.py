"""A traced program, rewritten as operations on single numbers.

JAX differentiates whole arrays, so most of the work on a model's Hessian multiplies by zeros and ones. Entry by entry,
those products vanish, equal terms are found, and only what a result needs is kept. Here an array is a NumPy array of
node numbers, so slicing, joining and transposing cost nothing when the program runs.

In a derivative, a zero that is known while tracing cancels even a NaN. What comes out is not to be differentiated.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .._types import Array, Float
from .entries import Nodes, paired, rearranged
from .programs import Program, opened

# Operations in all, and for each of the program's own. Dense algebra needs more, and compiles far sooner as arrays.
_MOST_OPERATIONS = (1000, 3)
_MOST_ENTRIES = 8192  # of one array; a larger one is a table to look things up in
_MOST_WORK = 100_000  # entries visited, which bounds the time spent on a program that turns out too long
# XLA computes a shared value again in each of its uses, unless it is a quotient. So one that takes this many
# operations is divided by one. It counts a sine as cheap too, though that is a call to the C library.
_WORTH_KEEPING = 8

_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call"})
_CHEAP = frozenset(
    """
    abs add and ceil clamp convert_element_type eq floor ge gt integer_pow is_finite le lt max min mul ne neg not
    one_minus_square or round select_n sign square sub xor
    """.split()  # noqa: SIM905
)
_COSTLY = frozenset(
    """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh div erf erfc exp exp2 expm1 log log1p logistic pow rem rsqrt
    sin sinh sqrt tan tanh
    """.split()  # noqa: SIM905
)
ELEMENTWISE = _CHEAP | _COSTLY
# What is computed at once from constants: enough for the indices, masks and unit vectors that JAX makes.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "neg": np.negative,
    "eq": np.equal,
    "lt": np.less,
    "ge": np.greater_equal,
}


class _Unsuitable(Exception):
    """The program is too large, or has an operation that isn't known here."""


class _Entry(NamedTuple):
    """An entry of an array that is known only when the program runs."""

    array: Var
    place: tuple[int, ...]


class _Operation(NamedTuple):
    name: str
    function: Callable[..., Array]
    operands: tuple[int, ...]


class _Graph:
    """Numbered nodes, each after its operands. No two are alike."""

    def __init__(self) -> None:
        self.nodes: list[np.generic | _Entry | _Operation] = []
        self._numbers: dict[Hashable, int] = {}
        self._work = 0
        self.cancels = True  # whether a zero times anything is zero

    def entries(self, array: Var) -> Nodes:
        shape = _shape(array)
        entries = [_Entry(array, place) for place in np.ndindex(shape)]
        return np.array([self._number(entry, entry) for entry in entries], int).reshape(shape)

    def constants(self, values: Any, dtype: np.dtype | None = None) -> Nodes:
        if isinstance(values, jax.core.Tracer) or np.size(values) > _MOST_ENTRIES:
            raise _Unsuitable
        if isinstance(values, jax.Array) and not isinstance(values.dtype, np.dtype):  # A random key has no numbers.
            raise _Unsuitable
        values = np.asarray(values, dtype)
        return np.array([self._constant(value) for value in values.ravel()], int).reshape(values.shape)

    def apply(self, equation: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
        """The results of one equation."""
        name = equation.primitive.name
        settings = equation.params
        if name in _CALLS:
            return self._call(settings.get("jaxpr") or settings["call_jaxpr"], operands)
        if not equation.outvars:
            raise _Unsuitable
        shape = _shape(equation.outvars[0])
        dtype = _dtype(equation.outvars[0])
        if name == "add_any":
            return [self._each("add", lax.add, {}, *operands)]
        if name in ELEMENTWISE:
            return [self._each(name, partial(equation.primitive.bind, **settings), settings, *operands)]
        if name == "iota":
            return [self.constants(np.indices(shape, dtype)[settings["dimension"]])]
        if name == "reduce_sum":
            return [self._sum(operands[0], settings["axes"], dtype)]
        if name == "dot_general" and all(_dtype(atom) == dtype for atom in equation.invars):
            products, axes = paired(operands[0], operands[1], settings["dimension_numbers"])
            return [self._sum(self._each("mul", lax.mul, {}, *products), axes, dtype).reshape(shape)]
        if name == "dynamic_slice":
            starts = np.clip([self._index(start) for start in operands[1:]], 0, np.subtract(operands[0].shape, shape))
            return [operands[0][tuple(map(slice, starts, starts + shape))]]
        if (moved := rearranged(name, settings, operands, shape)) is None:
            raise _Unsuitable
        return moved

    def _call(self, program: Program, arguments: list[Nodes]) -> list[Nodes]:
        jaxpr = opened(program)
        constants = [self.constants(value) for value in getattr(program, "consts", ())]
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Var | Literal) -> Nodes:
            return self.constants(atom.val, _dtype(atom)) if isinstance(atom, Literal) else found[atom]

        for equation in jaxpr.eqns:
            found.update(zip(equation.outvars, self.apply(equation, [*map(read, equation.invars)]), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _index(self, node: Nodes) -> int:
        if not isinstance(value := self.nodes[int(node)], np.generic):
            raise _Unsuitable
        return int(value.item())

    def _sum(self, terms: Nodes, axes: Sequence[int], dtype: np.dtype) -> Nodes:
        moved = np.moveaxis(terms, axes, range(len(axes)))
        shape = moved.shape[len(axes) :]
        zero = np.full(shape, self._constant(dtype.type(0)))
        count = math.prod(moved.shape[: len(axes)])
        return reduce(partial(self._each, "add", lax.add, {}), moved.reshape(count, *shape), zero)

    def _each(self, name: str, function: Callable[..., Array], settings: Mapping[str, Any], *operands: Nodes) -> Nodes:
        places = np.broadcast(*operands)
        self._work += places.size
        if self._work > _MOST_WORK:
            raise _Unsuitable
        given = tuple((key, value) for key, value in settings.items() if value is not None)
        found = [self._operation(name, function, given, tuple(map(int, nodes))) for nodes in places]
        return np.array(found, int).reshape(places.shape)

    def _operation(
        self, name: str, function: Callable[..., Array], settings: tuple[Any, ...], operands: tuple[int, ...]
    ) -> int:
        known: list[Any] = [node if isinstance(node := self.nodes[i], np.generic) else None for i in operands]
        first = known[0]
        last = known[-1]
        if name in _FOLDED and all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return self._constant(_FOLDED[name](*known))
        if name == "convert_element_type" and first is not None and np.isfinite(first):
            return self._constant(first.astype(dict(settings)["new_dtype"]))
        if name == "select_n" and (first is not None or len(set(operands[1:])) == 1):
            return operands[1 + int(first or 0)]
        if name in ("add", "sub") and last == 0:
            return operands[0]
        if name in ("mul", "div") and (last == 1 or (self.cancels and first == 0)):
            return operands[0]
        if (name == "add" and first == 0) or (name == "mul" and (first == 1 or (self.cancels and last == 0))):
            return operands[1]
        if name in ("add", "mul"):
            operands = tuple(sorted(operands))
        return self._number((name, settings, operands), _Operation(name, function, operands))

    def _constant(self, value: np.generic) -> int:
        return self._number((value.dtype, value.tobytes()), value)

    def _number(self, key: Hashable, node: np.generic | _Entry | _Operation) -> int:
        if (number := self._numbers.setdefault(key, len(self.nodes))) == len(self.nodes):
            self.nodes.append(node)
        return number


def _shape(atom: Any) -> tuple[int, ...]:
    if math.prod(atom.aval.shape) > _MOST_ENTRIES or not isinstance(atom.aval.dtype, np.dtype):
        raise _Unsuitable
    return atom.aval.shape


def _dtype(atom: Any) -> np.dtype:
    return atom.aval.dtype


def _leading_to(results: Sequence[Var | Literal], equations: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """The equations that these results need, in their order."""
    needed = {atom for atom in results if isinstance(atom, Var)}
    found = []
    for equation in reversed(equations):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
            found.append(equation)
    return found[::-1]


class ScalarProgram:
    """See `in_scalars`."""

    def __init__(self, program: ClosedJaxpr, fixed: int, exact: int) -> None:
        self._program = program
        self._graph = _Graph()
        jaxpr = program.jaxpr
        self._lookups: list[JaxprEqn] = []  # the equations that don't depend on the later arguments
        constants = dict(zip(jaxpr.constvars, program.consts, strict=True))
        varying = set(jaxpr.invars[fixed:])
        found: dict[Var, Nodes] = {}

        def read(atom: Var | Literal) -> Nodes:
            if isinstance(atom, Literal):
                return self._graph.constants(atom.val, _dtype(atom))
            if atom not in found:
                known = atom in constants and not isinstance(constants[atom], jax.core.Tracer)
                found[atom] = self._graph.constants(constants[atom]) if known else self._graph.entries(atom)
            return found[atom]

        strict = set(map(id, _leading_to(jaxpr.outvars[len(jaxpr.outvars) - exact :], jaxpr.eqns)))
        for equation in jaxpr.eqns:
            self._graph.cancels = id(equation) not in strict
            if varies := any(isinstance(atom, Var) and atom in varying for atom in equation.invars):
                varying.update(equation.outvars)
            else:
                self._lookups.append(equation)
            try:
                results = self._graph.apply(equation, [*map(read, equation.invars)])
                found.update(zip(equation.outvars, results, strict=True))
            except _Unsuitable:
                if varies or equation.effects:
                    raise
        self._results = [read(atom) for atom in jaxpr.outvars]
        self._uses = Counter(int(node) for result in self._results for node in np.unique(result))
        for number, node in reversed(list(enumerate(self._graph.nodes))):
            if number in self._uses and isinstance(node, _Operation):
                self._uses.update(set(node.operands))
        if len(self._uses) > _MOST_OPERATIONS[0] + _MOST_OPERATIONS[1] * len(jaxpr.eqns):
            raise _Unsuitable

    def __call__(self, one: Float[Array, ""], *arguments: Array) -> list[Array]:
        """The program's results. `one` is 1.0, which the compiler must not know."""
        nodes = {number: self._graph.nodes[number] for number in sorted(self._uses)}
        arrays = self._arrays([node.array for node in nodes.values() if isinstance(node, _Entry)], arguments)
        values: dict[int, Any] = {}
        costs: Counter[int] = Counter()
        for number, node in nodes.items():
            if isinstance(node, _Entry):
                entry = lax.slice(arrays[node.array], node.place, [i + 1 for i in node.place])
                values[number] = lax.reshape(entry, ())
            elif isinstance(node, _Operation):
                value = node.function(*(values[i] for i in node.operands))
                cost = sum(costs[i] for i in set(node.operands)) + (_WORTH_KEEPING if node.name in _COSTLY else 1)
                if cost >= _WORTH_KEEPING and self._uses[number] > 1 and value.dtype == one.dtype:
                    value = value if node.name == "div" else lax.div(value, one)
                    cost = 0
                values[number] = value
                costs[number] = cost
            else:
                values[number] = node
        cells = {int(i): lax.reshape(values[i], (1,)) for result in self._results for i in np.unique(result)}
        return [
            lax.concatenate([cells[i] for i in result.flat], 0).reshape(result.shape)
            if result.size
            else np.zeros(result.shape, _dtype(atom))
            for result, atom in zip(self._results, self._program.jaxpr.outvars, strict=True)
        ]

    def _arrays(self, wanted: list[Var], arguments: Sequence[Array]) -> dict[Var, Array]:
        """The arrays whose entries are read: arguments, traced constants, and what is looked up in those."""
        wanted = list(dict.fromkeys(wanted))
        jaxpr = self._program.jaxpr
        equations = _leading_to(wanted, self._lookups)
        part = jaxpr.replace(eqns=equations, outvars=wanted, debug_info=jaxpr.debug_info.with_unknown_names())
        return dict(zip(wanted, jax.core.eval_jaxpr(part, self._program.consts, *arguments), strict=True))


def in_scalars(program: ClosedJaxpr, fixed: int, exact: int = 0) -> ScalarProgram | None:
    """`program` entry by entry, or None if it is too large for that, or has a loop or an uncommon operation.

    Any operation will do where it depends only on constants and on the first `fixed` arguments. The last `exact`
    results are no derivatives, and keep every NaN.
    """
    try:
        return ScalarProgram(program, fixed, exact)
    except _Unsuitable:
        return None
