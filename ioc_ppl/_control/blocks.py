"""The derivatives of large dynamics, taken in one part of the variables at a time.

A robot's mass matrix depends on its angles alone, and the torques enter last of all. JAX sees that only if the parts
are separate arguments, so the slices that the dynamics take of x and u are made so.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._types import Array, Float
from .functions import Known, UserFunction
from .programs import nested_equations, rebuilt

_LARGE = 4000  # entries that the dynamics compute. Below this, tracing each part costs more than it saves.
_SHORTEST = 3  # of a part


def is_large(dynamics: UserFunction) -> bool:
    """Whether `by_blocks` pays."""
    results = (atom for equation in nested_equations(dynamics.program) for atom in equation.outvars)
    return dynamics.replays and sum(math.prod(getattr(atom.aval, "shape", ())) for atom in results) > _LARGE


def _ranges(equation: JaxprEqn) -> list[tuple[int, int]]:
    """Those of a vector that the equation's results are, if it only slices."""
    settings = equation.params
    if equation.primitive.name == "split":
        return list(pairwise(np.cumsum([0, *settings["sizes"]]).tolist()))
    if equation.primitive.name == "slice" and settings["strides"] in (None, (1,)):
        return [(*settings["start_indices"], *settings["limit_indices"])]
    return []


def _in_parts(program: ClosedJaxpr, n: int, m: int) -> tuple[list[int], Callable[..., Array]]:
    """Where to cut z, and the program as a function of a list of those parts and of its further arguments."""
    origins = dict(zip(program.jaxpr.invars[:2], (0, n), strict=True))
    taken = dict(zip(origins, [(0, n), (n, n + m)], strict=True))
    kept = []
    for equation in program.eqns:
        first = next((start for atom, start in origins.items() if atom in equation.invars[:1]), None)
        if first is None or not (ranges := _ranges(equation)):
            kept.append(equation)
            continue
        taken |= {atom: (first + low, first + high) for atom, (low, high) in zip(equation.outvars, ranges, strict=True)}
    cuts = [0, n, n + m]
    for cut in sorted({end for ends in taken.values() for end in ends}):
        cuts += [cut] * (min(abs(cut - other) for other in cuts) >= _SHORTEST)
    cuts.sort()
    jaxpr = program.jaxpr
    wider = rebuilt(
        program, eqns=kept, invars=[*taken, *jaxpr.invars[2:]], debug_info=jaxpr.debug_info.with_unknown_names()
    )

    def run(parts: Sequence[Array], *further: Array) -> Array:
        def piece(low: int, high: int) -> Array:
            own = (part[max(low - start, 0) : max(high - start, 0)] for part, start in zip(parts, cuts, strict=False))
            return jnp.concatenate([np.zeros(0), *(part for part in own if part.size)])

        return jax.core.eval_jaxpr(wider.jaxpr, wider.consts, *(piece(*ends) for ends in taken.values()), *further)[0]

    return cuts, run


def by_blocks(
    dynamics: UserFunction, known: Known, z: Float[Array, " n+m"], costate: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, "n n+m"], Float[Array, "n+m n+m"]]:
    """The next state, its Jacobian, and the Hessian of costate·next state. Symmetry gives half of that."""
    cuts, run = _in_parts(dynamics.lifted, *dynamics.point)
    further = dynamics.further(known)
    parts = jnp.split(z, cuts[1:-1])
    slopes, bends = [], []
    for index, start in enumerate(cuts[:-1]):

        def first_order(part: Array, index: int = index) -> tuple[tuple[Array, Array], Array]:
            value, pull_back = jax.vjp(
                lambda later: run([*parts[:index], *later], *further), [part, *parts[index + 1 :]]
            )
            return (value, jnp.concatenate(pull_back(costate)[0])), value

        (slope, bend), value = jax.jacfwd(first_order, has_aux=True)(parts[index])
        slopes.append(slope)
        bends.append(jnp.pad(bend, ((start, 0), (0, 0))))
    lower = jnp.hstack(bends)
    return value, jnp.hstack(slopes), jnp.where(np.tri(len(z), dtype=bool), lower, lower.T)
