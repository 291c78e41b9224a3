"""The derivatives of large dynamics, taken in one part of the variables at a time.

A robot's mass matrix depends on its angles alone, and the torques enter last of all. JAX sees that only if the parts
are separate arguments, so the slices that the dynamics take of x and u are made so.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from .._types import Array, Flag, Float
from .functions import Known, UserFunction
from .fusion import announce
from .programs import rebuilt

_SHORTEST = 3  # of a part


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
    dynamics: UserFunction, known: Known, z: Float[Array, " n+m"], costate: Float[Array, " n"], rough: Flag
) -> tuple[Float[Array, " n"], Float[Array, "n n+m"], Float[Array, "n+m n+m"]]:
    """The next state, its Jacobian, and the Hessian of costate·next state, or zeros for that if `rough`."""
    announce(dynamics.lifted)
    cuts, run = _in_parts(dynamics.lifted, *dynamics.point)
    further = dynamics.further(known)
    parts = jnp.split(z, cuts[1:-1])

    def first_order(bent: bool, index: int, part: Array) -> tuple[tuple[Array, Array], Array]:
        """Symmetry gives the Hessian's entries for the earlier parts."""

        def following(later: list[Array]) -> Array:
            return run([*parts[:index], *later], *further)

        later = [part, *parts[index + 1 :]]
        if not bent:
            return (value := following(later), jnp.zeros_like(z)), value
        value, pull_back = jax.vjp(following, later)
        return (value, jnp.pad(jnp.concatenate(pull_back(costate)[0]), (cuts[index], 0))), value

    def derivatives(bent: bool) -> tuple[Array, Array, Array]:
        each = [jax.jacfwd(partial(first_order, bent, index), has_aux=True)(part) for index, part in enumerate(parts)]
        slopes, lower = map(jnp.hstack, zip(*(found for found, _ in each), strict=True))
        return each[0][1], slopes, jnp.where(np.tri(len(z), dtype=bool), lower, lower.T)

    if isinstance(rough, bool):
        return derivatives(not rough)
    return lax.cond(rough, partial(derivatives, False), partial(derivatives, True))
