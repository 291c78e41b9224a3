"""A traced program, run on CasADi's symbols.

An array is one of numbers in a table of scalar expressions, so JAX itself can say where an operation moves each entry.
Loops are unrolled, and an index or a branch that is known only at run time becomes a choice among all its values.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate, product
from typing import Any, NamedTuple, TypeAlias

import casadi
import jax
import numpy as np
from casadi import SX
from jax.extend.core import JaxprEqn, Literal

from .._control.derivatives import alone
from .._control.entries import Nodes, paired, rearranged
from .._control.programs import Program, opened
from .._types import Array
from .operations import ARITHMETIC, LOGIC, OF_MATRICES, SETTINGS, greatest_at, select, truncated

_MOST_TURNS = 200  # of a loop whose end depends on the arguments
_MOST_CHOICES = 100_000  # for indices that do

_TYPES = bool, np.int32, np.uint32, np.int64, np.uint64, np.float64  # The rest round or wrap at ordinary values.
_CALLS = frozenset({"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "remat2", "checkpoint"})
# For the operations that take indices, which operands hold the entries.
_MOVES = {
    "gather": [0],
    "dynamic_slice": [0],
    "dynamic_update_slice": [0, 1],
    "scatter": [0, 2],
    "scatter-add": [0, 2],
    "scatter-sub": [0, 2],
}
_COPIES = frozenset({"copy", "device_put", "optimization_barrier", "reshape", "stage", "tile"})
_AFFINE = frozenset({"scatter-add", "scatter-sub", "reduce_window_sum", "conv_general_dilated"})
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "mul", "or": "max"}


class Inexpressible(Exception):
    """Its text names the operation."""


class Symbolic(NamedTuple):
    """An array that depends on the arguments."""

    nodes: Nodes


Value: TypeAlias = Symbolic | np.ndarray | jax.Array


class Translation:
    """The table, and the operations on it."""

    def __init__(self) -> None:
        self._table: list[SX] = []

    def symbolic(self, column: SX, shape: Sequence[int]) -> Symbolic:
        """An array of these entries, in C's order."""
        return Symbolic(self._added(casadi.vertsplit(casadi.densify(column)), shape))

    def column(self, value: Value) -> SX:
        """The inverse of `symbolic`."""
        return casadi.vertcat(SX(0, 1), *(self._table[node] for node in self._nodes(value).flat))

    def run(self, program: Program, *arguments: Value) -> list[Value]:
        """The program's results.

        Raises:
            Inexpressible: CasADi has nothing for an operation that depends on the arguments.
        """
        jaxpr = opened(program)
        found = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *arguments], strict=True))

        def read(atom: Any) -> Value:
            return np.asarray(atom.val, _dtype(atom)) if isinstance(atom, Literal) else found[atom]

        for equation in jaxpr.eqns:
            if equation.outvars:
                found.update(zip(equation.outvars, self._results(equation, [*map(read, equation.invars)]), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _added(self, entries: Sequence[SX], shape: Sequence[int]) -> Nodes:
        self._table += entries
        return np.arange(len(self._table) - len(entries), len(self._table)).reshape(shape)

    def _nodes(self, value: Value) -> Nodes:
        if isinstance(value, Symbolic):
            return value.nodes
        return self._added([SX(number) for number in np.asarray(value, float).ravel().tolist()], np.shape(value))

    def _value(self, nodes: Nodes, atom: Any) -> Value:
        """Plain numbers, if none of the entries depends on the arguments after all."""
        if all(self._table[node].is_constant() for node in np.ravel(nodes)):
            return np.array([float(self._table[n]) for n in np.ravel(nodes)], _dtype(atom)).reshape(np.shape(nodes))
        return Symbolic(np.asarray(nodes))

    def _each(self, function: Callable[..., SX], *operands: Nodes) -> Nodes:
        places = np.broadcast(*operands)
        return self._added([function(*(self._table[node] for node in nodes)) for nodes in places], places.shape)

    def _results(self, equation: JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        settings = equation.params
        if not any(isinstance(operand, Symbolic) for operand in operands):
            return alone(equation)(*operands)
        if name in _CALLS:
            return self.run(settings.get("jaxpr") or settings["call_jaxpr"], *operands)
        if name == "call_hi_primitive":  # Newer releases of JAX keep some functions whole, with their rules.
            parts = partial(equation.primitive.to_lojax, **settings)
            return self.run(jax.make_jaxpr(parts)(*(atom.aval for atom in equation.invars)), *operands)
        if name == "custom_linear_solve":
            first = sum(settings["const_lengths"][:2])
            own = operands[first : first + settings["const_lengths"].solve]
            return self.run(settings["jaxprs"].solve, *own, *operands[sum(settings["const_lengths"]) :])
        flows = {"scan": self._scan, "while": self._while, "cond": self._cond}
        nodes = flows.get(name, self._indexed if name in _MOVES else self._computed)(equation, operands)
        return [self._value(*pair) for pair in zip(nodes, equation.outvars, strict=True)]

    def _computed(self, equation: JaxprEqn, values: list[Value]) -> Sequence[Nodes]:
        name = equation.primitive.name
        settings = equation.params
        if (kind := _dtype(equation.outvars[0])) not in _TYPES:
            raise Inexpressible(f"numbers of the type {kind}")
        operands = [*map(self._nodes, values)]
        if (moved := rearranged(name, settings, operands, _shape(equation.outvars[0]))) is not None:
            return moved
        if function := _scalar_function(equation):
            return [self._each(function, *operands)]
        if name == "dot_general":
            factors, axes = paired(operands[0], operands[1], settings["dimension_numbers"])
            return [self._folded("add", self._each(ARITHMETIC["mul"], *factors), axes)]
        if name.startswith("reduce_") and (fold := _FOLDS.get(name.removeprefix("reduce_"))):
            return [self._folded(fold, operands[0], settings["axes"])]
        if name.startswith("cum") and (fold := _FOLDS.get(name.removeprefix("cum"))):
            order = slice(None, None, -1 if settings["reverse"] else 1)
            along = np.moveaxis(operands[0], settings["axis"], 0)[order]
            return [np.stack([*accumulate(along, partial(self._each, ARITHMETIC[fold]))][order], settings["axis"])]
        if name in ("argmax", "argmin"):
            along = np.moveaxis(operands[0], settings["axes"][0], 0)
            return [self._each(partial(greatest_at, 1 if name == "argmax" else -1), *along)]
        if name == "sort" and settings["num_keys"] == 1:
            return self._sorted(operands, settings["dimension"])
        if name in OF_MATRICES:
            return self._of_matrices(equation, operands)
        if name in _COPIES:
            return self._moved(equation, values, range(len(values)))
        if name in _AFFINE and sum(isinstance(value, Symbolic) for value in values) == 1:
            return self._affine(equation, values)
        raise Inexpressible(f"the operation {name!r}")

    def _folded(self, name: str, terms: Nodes, axes: Sequence[int]) -> Nodes:
        moved = np.moveaxis(terms, axes, range(len(axes)))
        rows = moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])
        return reduce(partial(self._each, ARITHMETIC[name]), rows)

    def _sorted(self, operands: list[Nodes], axis: int) -> list[Nodes]:
        """By insertion, which is stable."""
        table = np.array([np.moveaxis(operand, axis, 0) for operand in operands])
        for end in range(1, table.shape[1]):
            for place in range(end, 0, -1):
                pair = table[:, place - 1 : place + 1]
                pair[...] = self._each(select, self._each(ARITHMETIC["gt"], *pair[0]), pair, pair[:, ::-1])
        return [np.moveaxis(part, 0, axis) for part in table]

    def _of_matrices(self, equation: JaxprEqn, operands: list[Nodes]) -> list[Nodes]:
        results = [np.zeros(_shape(atom), int) for atom in equation.outvars]
        for place in np.ndindex(operands[0].shape[:-2]):
            matrices = (self.column(Symbolic(own[place].T)).reshape(own.shape[-2:]) for own in operands)
            for result, matrix in zip(
                results, OF_MATRICES[equation.primitive.name](*matrices, **equation.params), strict=True
            ):
                result[place] = self.symbolic(casadi.vec(matrix.T), result[place].shape).nodes
        return results

    def _moved(self, equation: JaxprEqn, values: list[Value], holding: Sequence[int]) -> list[Nodes]:
        """JAX moves the entries' numbers."""
        numbers = [1.0 * self._nodes(value) if position in holding else value for position, value in enumerate(values)]
        settings = equation.params | ({"fill_value": np.nan} if "fill_value" in equation.params else {})
        found = jax.tree.leaves(equation.primitive.bind(*numbers, **settings))
        fill = self._nodes(np.array(equation.params.get("fill_value") or 0.0))
        return [np.where(np.isnan(part), fill, part).astype(int) for part in found]

    def _affine(self, equation: JaxprEqn, values: list[Value]) -> list[Nodes]:
        varying = {position: value for position, value in enumerate(values) if isinstance(value, Symbolic)}

        def result(own: dict[int, np.ndarray]) -> Array:
            return alone(equation)(*(own.get(position, value) for position, value in enumerate(values)))[0].ravel()

        zeros = {position: np.zeros(value.nodes.shape) for position, value in varying.items()}
        total = SX(np.asarray(result(zeros)))
        for position, slopes in jax.jacfwd(result)(zeros).items():
            matrix = casadi.sparsify(casadi.DM(np.asarray(slopes).reshape(total.numel(), -1)))
            total += matrix @ self.column(varying[position])
        return [self.symbolic(total, _shape(equation.outvars[0])).nodes]

    def _indexed(self, equation: JaxprEqn, values: list[Value]) -> list[Nodes]:
        """An operation with indices, at each value that they may take."""
        name = equation.primitive.name
        holding = _MOVES[name]

        def at(values: list[Value]) -> Nodes:
            return (self._affine(equation, values) if name in _AFFINE else self._moved(equation, values, holding))[0]

        places = [position for position in range(len(values)) if position not in holding]
        if not any(isinstance(values[position], Symbolic) for position in places):
            return [at(values)]
        indices, sizes = _indices(equation, [self._nodes(values[position]) for position in places])
        known = [self._value(index, equation.invars[places[0]]) for index in indices]
        options = [
            range(-1, size + 1) if isinstance(own, Symbolic) else [own] for own, size in zip(known, sizes, strict=True)
        ]
        if math.prod(map(len, options)) > _MOST_CHOICES:
            raise Inexpressible(f"the operation {name!r}, with too many indices that depend on the arguments")
        if name not in _AFFINE:
            values = [Symbolic(self._nodes(own)) if slot in holding else own for slot, own in enumerate(values)]
        cases = []
        for chosen in product(*options):
            given = dict(zip(places, _index_operands(equation, chosen, places), strict=True))
            cases.append(at([given.get(position, value) for position, value in enumerate(values)]))
        which = self._nodes(np.zeros(()))
        for index, size, own in zip(indices, sizes, known, strict=True):
            if isinstance(own, Symbolic):
                which = self._each(partial(_next_digit, size), which, index)
        if name == "gather":
            which = np.expand_dims(which, equation.params["dimension_numbers"].offset_dims)
        return [self._choice(which, cases)]

    def _choice(self, which: Nodes, cases: Sequence[Nodes]) -> Nodes:
        flat = np.array([np.broadcast_to(which, cases[0].shape), *cases]).reshape(1 + len(cases), -1)
        return self._added([select(*(self._table[node] for node in nodes)) for nodes in flat.T], cases[0].shape)

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Nodes]:
        which, *rest = operands
        branches = equation.params["branches"]
        if not isinstance(which, Symbolic):
            return [*map(self._nodes, self.run(branches[int(which)], *rest))]
        cases = [[*map(self._nodes, self.run(branch, *rest))] for branch in branches]
        return [self._choice(which.nodes, own) for own in zip(*cases, strict=True)]

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Nodes]:
        body = equation.params["jaxpr"]
        inner = opened(body)
        unsliced = sum(_shape(a) == _shape(b) for a, b in zip(equation.invars, inner.invars, strict=True))
        carried = sum(_shape(a) == _shape(b) for a, b in zip(equation.outvars, inner.outvars, strict=True))
        carry = operands[unsliced - carried : unsliced]
        stacks = [np.zeros(_shape(atom), int) for atom in equation.outvars[carried:]]
        for turn in range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]:
            rows = [
                Symbolic(own.nodes[turn, ...]) if isinstance(own, Symbolic) else own[turn]
                for own in operands[unsliced:]
            ]
            results = self.run(body, *operands[: unsliced - carried], *carry, *rows)
            carry = results[:carried]
            for stack, row in zip(stacks, results[carried:], strict=True):
                stack[turn] = self._nodes(row)
        return [*map(self._nodes, carry), *stacks]

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Nodes]:
        """It runs up to a bound that doesn't depend on the arguments, and keeps the values at which it would stop."""
        settings = equation.params
        first = settings["cond_nconsts"]
        last = first + settings["body_nconsts"]
        carry = operands[last:]
        kept = [*map(self._nodes, carry)]
        going = self._nodes(np.ones(()))
        for _ in range(_MOST_TURNS):
            (more,) = self.run(settings["cond_jaxpr"], *operands[:first], *carry)
            if not isinstance(more, Symbolic) and not np.any(more):
                return kept
            going = self._each(LOGIC["and"], going, self._nodes(more))
            carry = self.run(settings["body_jaxpr"], *operands[first:last], *carry)
            # Under `vmap` each of the leading entries stops by itself.
            kept = [
                self._each(select, going.T, old.T, self._nodes(new).T).T for old, new in zip(kept, carry, strict=True)
            ]
        raise Inexpressible(f"a while loop with no fixed bound of at most {_MOST_TURNS} turns")


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _dtype(atom: Any) -> np.dtype:
    return atom.aval.dtype


def _scalar_function(equation: JaxprEqn) -> Callable[..., SX] | None:
    name = equation.primitive.name
    first, result = (_dtype(atoms[0]).kind for atoms in (equation.invars, equation.outvars))
    whole = result in "iu"
    if name == "convert_element_type":
        return (lambda x: x != 0) if result == "b" else truncated if whole and first == "f" else SX
    if name == "div" and whole:
        return lambda a, b: truncated(a / b)
    if name in SETTINGS:
        return lambda x: ARITHMETIC[name](x, equation.params[SETTINGS[name]])
    return ARITHMETIC.get(name) or (LOGIC.get(name) if result == "b" else None)


def _next_digit(size: int, number: SX, index: SX) -> SX:
    """One digit stands for all indices before the axis, and one for all beyond it."""
    return (size + 2) * number + casadi.fmin(casadi.fmax(index, -1), size) + 1


def _indices(equation: JaxprEqn, operands: list[Nodes]) -> tuple[list[Nodes], list[int]]:
    """The indices that vary independently, and how many values each may take. A gather's rows all take them at once."""
    shape = _shape(equation.invars[0])
    if "dimension_numbers" not in equation.params:
        return operands, list(shape)
    numbers = equation.params["dimension_numbers"]
    if equation.primitive.name == "gather":
        return list(np.moveaxis(operands[0], -1, 0)), [shape[axis] for axis in numbers.start_index_map]
    sizes = [shape[axis] for axis in numbers.scatter_dims_to_operand_dims]
    return list(operands[0].ravel()), sizes * (operands[0].size // len(sizes))


def _index_operands(equation: JaxprEqn, indices: Sequence[Any], places: list[int]) -> list[np.ndarray]:
    """The inverse of `_indices`, for numbers."""
    atom = equation.invars[places[0]]
    if "dimension_numbers" not in equation.params:
        return [np.asarray(index).astype(_dtype(atom)) for index in indices]
    if equation.primitive.name == "gather":
        return [np.stack([np.broadcast_to(index, _shape(atom)[:-1]) for index in indices], -1).astype(_dtype(atom))]
    return [np.array(indices).astype(_dtype(atom)).reshape(_shape(atom))]
