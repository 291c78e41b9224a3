"""Which weights the cost can't do without.

A set of weights is *essential* if, with all of them at zero, some change of the inputs costs nothing, so that there
is no single optimum. That depends on where each feature has curvature, and not on the size of its weight. It shows
as a vanishing pivot in the Riccati recursion.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.fusion import one_kernel
from .._control.linalg import diagonal, matmul
from .._control.pace import stated_mask
from .._control.packing import Packed, pack, unpack
from .._control.problem import Problem
from .._control.riccati import factorize
from .._control.stages import Task, known_at, limit_kinds, over_rows, running_features, terminal_features
from .._data.arrays import TINY, each_task, finite_part
from .._data.folding import Folding
from .._errors import InputError, quoted
from .._model import parameters
from .._model.study import Study
from .._runtime import compiled
from .._types import Array, Bool, Flag, Float

_LEAST_CHANGE = 0.3  # of its second-order change, for a feature that stays near its minimum

# Each feature's largest curvature is scaled to one, and so is each limit's.
_RIDGE = 1e-14  # keeps a pivot that should be zero above its rounding error
_NO_CURVATURE = 1e-12
_VANISHED = 1e-8  # A pivot has vanished if it is below this share of its value with all features.


class Curvatures(NamedTuple):
    """Where the features bend along a fit's trajectories."""

    sets: Bool[np.ndarray, "q q"]  # least essential sets, or empty. One of weight i alone is in row i.
    sizes: Float[np.ndarray, " q"]  # each feature's second-order change over a task, as the variables move by theirs
    loose: Flag  # whether some input gets no curvature from any feature
    freed: Bool[np.ndarray, " m"]  # the inputs that get it only from features whose weights are held at zero


class Linearisations(NamedTuple):
    """The tasks' linearisations, stacked or one alone."""

    horizon: Array
    counts: Flag  # A task that is out of all proportion doesn't.
    context: dict[str, Array]
    variables: Float[Array, "R n+m"]
    transition: Float[Array, "R n n+m"]
    normals: Float[Array, "R limits n+m"]
    active: Bool[Array, "R limits"]


def curvatures_along(
    study: Study, folding: Folding, plans: Linearisations, free: Float[Array, " f"], sizes: Float[np.ndarray, " n+m"]
) -> Curvatures:
    """The same along any trajectories, with the parameters at `free`."""
    q = len(study.present)
    present = study.present

    def examine(absent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        found = examine_features(study.problem, Packed(*pack((folding, plans, free, sizes, present, absent), np)))
        return unpack(np.asarray(found.vector), found.layout)

    flat, changes, loose, freed = examine(np.zeros(q, bool))
    sets = np.diag(flat[:q])
    others = present & ~flat[:q]
    found: list[np.ndarray] = []
    # Another set lacks a member of each known one, so each member in turn is brought back to look for it.
    starts = [others] * bool(flat[q] and others.any())
    while starts and len(found) < others.sum():
        absent = starts.pop(0)
        for known in found:
            if (absent >= known).all():
                absent = absent & (np.arange(q) != known.argmax())
        if (least := _least_within(absent, lambda some: examine(some)[0][:q])) is not None:
            found.append(least)
            starts += [others & (np.arange(q) != index) for index in np.flatnonzero(least)]
    for row, least in zip(np.flatnonzero(others), found, strict=False):
        sets[row] = least
    # All weights together are essential in any problem, and their shares sum to one anyway.
    sets &= (sets != present).any(1, keepdims=True)
    return Curvatures(sets, finite_part(changes), loose, freed)


def _least_within(absent: Bool[np.ndarray, " q"], switched: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """A least essential set among these weights, if there is one.

    Args:
        switched: whether an input is free without some weights, with each one switched in turn.
    """
    if not absent.any():
        return None
    first = np.arange(len(absent)) == absent.argmax()
    if not switched(absent & ~first)[first].all():
        return None
    absent = absent.copy()
    while (spare := np.flatnonzero(absent & switched(absent))).size:
        absent[spare[0]] = False
    return absent


def _convex_part(bends: Float[Array, "T R q n+m n+m"], signed: Bool[Array, " q"]) -> Array:
    """The Hessians that hold a trajectory in place, and zeros for those with a negative minor of size one or two."""
    bends = jnp.where((signed & (diagonal(bends).sum(-1) < 0))[..., None, None], -bends, bends)
    own = diagonal(bends)[..., None]
    convex = (own >= 0) & (bends**2 <= own * own.mT * (1 + _VANISHED))
    return bends * convex.all((-2, -1), keepdims=True)


@compiled
def examine_features(problem: Problem, arguments: Packed) -> Packed:
    """Whether an input is left free without some weights, and the last three fields of `Curvatures`.

    It begins with all features, and then with those that are `kept`, which are all that count from there on. It tries
    the `absent` weights with each one switched in turn, and last all whose switch left no input free.
    """
    folding, plans, free, sizes, kept, absent = unpack(arguments.vector, arguments.layout)
    constants = parameters.constrain(problem, free)
    n = len(problem.states)
    q = len(absent)
    # A feature is seldom convex in the inputs and the duration together, so that is held.
    free_inputs = stated_mask(problem.inputs)
    moving = stated_mask(problem.states + problem.inputs)

    def bends_of(plan: Linearisations) -> Float[Array, "R q n+m n+m"]:
        task = Task(jnp.zeros(q), jnp.zeros(n), plan.horizon, plan.context, constants, jnp.zeros(0))

        def row(terminal: bool, k: Array, z: Array) -> Array:
            features = terminal_features if terminal else running_features
            return jax.jacfwd(jax.jacfwd(lambda z: features(problem, known_at(task, k), z)))(z)

        return (
            jnp.where(plan.counts, over_rows(row, plan.horizon, plan.variables), 0.0)
            * np.outer(moving, moving)
            * sizes
            * sizes[:, None]
        )

    bends = jnp.nan_to_num(folding.map(jax.vmap(bends_of), plans), posinf=0.0, neginf=0.0)
    extents = jnp.abs(diagonal(bends))
    signed = np.array([name in problem.signed for name in problem.weights])
    unit_bends = _convex_part(bends, signed) / (extents.max((0, 1, 3))[:, None, None] + TINY)

    def pivots(sizes: Array, present: Bool[Array, " q"], plan: Linearisations, bends: Array) -> Float[Array, "R m"]:
        held = plan.active | limit_kinds(problem, plan.horizon, len(plan.variables))[1]
        normals: Array = held[..., None] * plan.normals * sizes
        normals /= jnp.sqrt((normals**2).sum(-1, keepdims=True)) + TINY
        hessian = (present[:, None, None] * bends).sum(1) + matmul(normals.mT, normals)
        hessian += np.diag(np.pad(np.where(free_inputs, _RIDGE, 1 / _RIDGE), (n, 0)))
        softness = factorize(hessian, plan.transition * sizes / sizes[:n, None], plan.horizon).softness
        return jnp.where(plan.counts & (softness > 0), 1 / softness, 0.0)

    def trials(
        folding: Folding, plans: Linearisations, unit_bends: Array, sizes: Array, kept: Array, absent: Array
    ) -> tuple[Array, Array, Array]:
        def trial(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            flat, full, freed = carry
            present = (index < 0) | jnp.where(index < q, absent == (np.arange(q) == index), flat[:q])
            found = folding.map(
                partial(each_task, partial(pivots, sizes, present & (kept | (index < -1)))), plans, unit_bends
            )
            vanished = ((found < _VANISHED * full) & (full > _NO_CURVATURE)).any((0, 1))
            flat |= vanished.any() & (np.arange(q + 1) == index)
            return flat, jnp.where(index < 0, found, full), freed | vanished & (index < 0)

        blank = jnp.zeros(q + 1, bool), jnp.zeros_like(plans.variables[..., n:]), jnp.zeros(len(sizes) - n, bool)
        return lax.fori_loop(jnp.where(kept.all(), -1, -2), q + 1, trial, blank)

    flat, full, freed = one_kernel(trials, folding, plans, unit_bends, sizes, kept, absent)
    live = (folding.steps(full.shape[1]) < folding.repeat(plans.counts * plans.horizon)[:, None])[..., None]
    loose = (live & (full <= _NO_CURVATURE)).any()
    return Packed(*pack((flat, extents.sum((0, 1, 3)) / plans.counts.sum(), loose, freed), jnp))


def positive_or(value: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    """`value` where it is positive, and `fallback` elsewhere."""
    return np.where(value > 0, value, fallback)


def feature_sizes(
    study: Study, theta: Float[Array, " q"], changes: Float[Array, " q"], bends: Float[np.ndarray, " q"]
) -> np.ndarray:
    """How much each feature changes, summed over the steps of a task, as the variables move by their sizes.

    That is `changes`, to first order. For one that stays near its minimum, a part of the second-order change `bends`
    counts instead, but no more than gives its weight in `theta` an even share.
    """
    changes = finite_part(changes)
    least = _LEAST_CHANGE * bends
    theta = np.abs(theta)
    if (even := (theta * changes)[study.present].mean()) > 0:
        least /= np.maximum(theta * least / even, 1.0)
    return positive_or(np.maximum(changes, least), 1.0)


def refuse_free_inputs(study: Study, free: Bool[np.ndarray, " m"]) -> None:
    """Raise `InputError` if any input is marked."""
    if inputs := [name for name, marked in zip(study.problem.inputs, free, strict=True) if marked]:
        absent = [name for name in study.problem.weights if name not in study.weights]
        raise InputError(
            f"Without {quoted(absent)}, the input {quoted(inputs)} is undetermined: some change of it costs nothing, "
            "so the cost has no single optimum. Keep a feature that depends on it, such as its square."
        )
