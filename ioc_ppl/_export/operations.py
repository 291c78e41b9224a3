"""JAX's operations on single numbers and on matrices, in CasADi's symbols. Truth values are 0 and 1."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import casadi
from casadi import SX
from jax import lax


def select(which: SX, *cases: SX) -> SX:
    """The case at this position. A NaN in another doesn't spread."""
    if which.is_constant():
        return cases[int(float(which))]
    chosen = cases[0]
    for position, case in enumerate(cases[1:], 1):
        chosen = chosen if casadi.is_equal(case, chosen) else casadi.if_else(which == position, case, chosen)
    return chosen


def greatest_at(sign: int, *values: SX) -> SX:
    """The position of the first greatest of sign·values."""
    position, best = SX(0), sign * values[0]
    for index, value in enumerate(values[1:], 1):
        position, best = select(sign * value > best, position, SX(index)), casadi.fmax(sign * value, best)
    return position


def truncated(x: SX) -> SX:
    """Rounded towards zero."""
    return casadi.sign(x) * casadi.floor(casadi.fabs(x))


def _larger(a: SX, b: SX) -> SX:
    """At a tie this and `abs` take one side's derivatives, so a smooth function that is made of both keeps its own."""
    return select(a < b, a, b)


def _smaller(a: SX, b: SX) -> SX:
    return select(b < a, a, b)


def _power(x: SX, y: SX) -> SX:
    """CasADi's slope of 0⁰ is NaN."""
    return x**y if y.is_constant() else select((x == 0) * (y == 0), x**y, SX(1))


def _equal(a: SX, b: SX) -> SX:
    """CasADi would take x == x for true, though it is JAX's test for NaN."""
    return a <= math.inf if casadi.is_equal(a, b) else a == b


def _erfc(x: SX) -> SX:
    """In its tail by Laplace's continued fraction, since 1 − erf has no digits left there."""
    fraction = x
    for term in range(40, 0, -1):
        fraction = x + term / 2 / fraction
    return casadi.if_else(x > 3, casadi.exp(-x * x) / math.sqrt(math.pi) / fraction, 1 - casadi.erf(x))


def _logistic(x: SX) -> SX:
    small = casadi.exp(casadi.if_else(x < 0, x, -x))
    return casadi.if_else(x < 0, small, 1) / (1 + small)


def _rounded(x: SX, rounding_method: int) -> SX:
    size = casadi.floor(casadi.fabs(x) + 0.5)
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        size -= (size - casadi.fabs(x) == 0.5) * casadi.fmod(size, 2)
    return casadi.sign(x) * size


_NAMESAKES = """
    acos acosh asin asinh atan atan2 atanh ceil cos cosh erf exp expm1 floor log log1p sign sin sinh sqrt tan tanh
"""

ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in _NAMESAKES.split()},
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "gt", "ge")},
    "abs": lambda x: select(x < 0, x, -x),
    "add_any": operator.add,
    "cbrt": lambda x: casadi.sign(x) * casadi.fabs(x) ** (1 / 3),
    "clamp": lambda low, x, high: _smaller(_larger(x, low), high),
    "cospi": lambda x: casadi.cos(math.pi * x),
    "div": operator.truediv,
    "eq": _equal,
    "erf_inv": casadi.erfinv,
    "erfc": _erfc,
    "exp2": lambda x: 2**x,
    **dict.fromkeys(["fma", "fmuladd"], lambda a, b, c: a * b + c),
    "integer_pow": lambda x, y: x**y,
    "is_finite": lambda x: casadi.fabs(x) < math.inf,
    "le_to": operator.le,
    "log2": lambda x: casadi.log(x) / math.log(2),
    "logistic": _logistic,
    "lt_to": operator.lt,
    "max": _larger,
    "min": _smaller,
    "ne": lambda a, b: 1 - _equal(a, b),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": lambda x, *coefficients: reduce(lambda total, own: total * x + own, coefficients[::-1]),
    "pow": _power,
    "rem": casadi.fmod,
    "round": _rounded,
    "rsqrt": lambda x: 1 / casadi.sqrt(x),
    "select_n": select,
    "sinpi": lambda x: casadi.sin(math.pi * x),
    "square": lambda x: x * x,
}
SETTINGS = {"integer_pow": "y", "round": "rounding_method"}
"""The one that such an operation takes after its operands."""

LOGIC: dict[str, Callable[..., SX]] = {
    "and": operator.mul,
    "or": lambda a, b: 1 - (1 - a) * (1 - b),
    "xor": operator.ne,
    "not": lambda a: 1 - a,
}
"""As products, which CasADi simplifies if one side is known."""


def _cholesky(matrix: SX, **_: Any) -> list[SX]:
    return [casadi.chol(casadi.tril2symm(casadi.tril(matrix))).T]


def _triangular_solve(
    matrix: SX, right: SX, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> list[SX]:
    triangle = (casadi.tril if lower else casadi.triu)(matrix, not unit_diagonal)
    triangle = triangle + SX.eye(matrix.size1()) if unit_diagonal else triangle
    triangle = triangle.T if transpose_a == left_side else triangle
    return [casadi.solve(triangle, right) if left_side else casadi.solve(triangle, right.T).T]


def _lu(matrix: SX, **_: Any) -> list[SX]:
    """The factors, the pivots and the permutation, with partial pivoting."""
    rows = [casadi.horzcat(matrix[index, :], index) for index in range(matrix.size1())]
    pivots = []
    for column in range(min(matrix.shape)):
        pivot = greatest_at(1, *(casadi.fabs(row[column]) for row in rows[column:]))
        pivots.append(column + pivot)
        lead = select(pivot, *rows[column:])
        for index in range(column + 1, len(rows)):
            row = select(pivot == index - column, rows[index], rows[column])
            ratio = row[column] / lead[column]
            rest = row[:, column + 1 : -1] - ratio * lead[:, column + 1 : -1]
            rows[index] = casadi.horzcat(row[:, :column], ratio, rest, row[:, -1])
        rows[column] = lead
    table = casadi.vertcat(*rows)
    return [table[:, :-1], casadi.vertcat(*pivots), table[:, -1]]


OF_MATRICES: dict[str, Callable[..., list[SX]]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
}
