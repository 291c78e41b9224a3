"""The interior phase: complementarity relaxed to λ·slack = μ, with a filter line search.

A limit g ≤ 0 becomes g + slack = excess, where the excess costs excess²/(2·give). The give shrinks with
μ. So every subproblem is feasible, whether the limits are redundant, have no interior or contradict
each other, and no restoration phase is needed. An equality is a limit without a slack.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .linalg import matvec
from .scales import Scales
from .stages import Expansion, Point, Values

_GIVE = 1e-2
_LENIENT_GIVE = 10.0
_FILTER_SIZE = 8
_BACKTRACKS = 20


class Barrier(NamedTuple):
    level: Array  # μ, as a share of the cost's scale
    slacks: Array  # (R, limits); one where there is no inequality
    excess: Array  # (R, limits)
    size: Array  # (R, limits): the limits' scales
    softness: Array  # (R, limits): the give, in units of μ and the scales
    inequality: Array  # (R, limits)
    equality: Array  # (R, limits)
    history: Array  # (2, _FILTER_SIZE): infeasibility and objective of the points not to return to


def blank_history() -> Array:
    return jnp.full((2, _FILTER_SIZE), jnp.inf)


def begin(barrier: Barrier, limits: Array, size: Array, scales: Scales, lenient: Array) -> tuple[Barrier, Array]:
    """Centred slacks for these limits, and the multipliers that go with them.

    If `lenient`, equalities and the limits broken here begin soft. Steps are then longer, but may lead
    to a place from which the limits can't be met.
    """
    slacks = jnp.where(barrier.inequality, jnp.maximum(-limits, jnp.sqrt(barrier.level) * size), 1.0)
    multipliers = jnp.where(barrier.inequality, barrier.level * scales.cost / slacks, 0.0)
    broken = barrier.equality | (limits > jnp.sqrt(barrier.level) * size)
    softness = jnp.where(lenient & broken, _LENIENT_GIVE, _GIVE)
    fresh = barrier._replace(
        softness=softness, slacks=slacks, excess=jnp.zeros_like(slacks), size=size, history=blank_history()
    )
    return fresh, multipliers


def _give(barrier: Barrier, scales: Scales) -> Array:
    return barrier.softness * barrier.level * barrier.size**2 / scales.cost


def spring(barrier: Barrier, limits: Array, multipliers: Array, scales: Scales) -> tuple[Array, Array]:
    """Each limit's stiffness and offset in the Newton step."""
    give = _give(barrier, scales)
    reciprocal = jnp.where(barrier.inequality, 1 / multipliers, 0.0)
    stiffness = jnp.where(barrier.inequality | barrier.equality, 1 / (barrier.slacks * reciprocal + give), 0.0)
    return stiffness, limits + barrier.level * scales.cost * reciprocal - give * multipliers


def _longest_step(values: Array, steps: Array, mask: Array) -> Array:
    """The fraction-to-the-boundary rule."""
    return 1 / jnp.max(jnp.where(mask, -steps / (0.995 * values), 1.0), initial=1.0)


def advance(
    barrier: Barrier,
    point: Point,
    step: Point,
    expansion: Expansion,
    scales: Scales,
    evaluate: Callable[[Array], Values],
) -> tuple[Barrier, Point, Array]:
    """Move along `step` as far as the filter allows. Returns the share taken too."""
    mu, give = barrier.level * scales.cost, _give(barrier, scales)
    inequality, live = barrier.inequality, barrier.inequality | barrier.equality
    predicted = point.multipliers + step.multipliers
    excess_step = give * predicted - barrier.excess
    reached = expansion.values.limits + matvec(expansion.normals, step.variables)
    slack_step = jnp.where(inequality, barrier.excess + excess_step - reached - barrier.slacks, 0.0)

    def moved(share: Any, values: Values) -> tuple[Array, Array]:
        excess = barrier.excess + share * excess_step
        # Room that a curved limit leaves beyond the linear prediction is taken at no cost.
        slacks = jnp.maximum(barrier.slacks + share * slack_step, excess - values.limits)
        return jnp.where(inequality, slacks, 1.0), excess

    def measure(values: Values, slacks: Array, excess: Array) -> Array:
        gaps = jnp.where(live, values.limits + inequality * slacks - excess, 0.0)
        defects = values.defects / scales.variables[: values.defects.shape[1]]
        objective = values.cost.sum() + (excess**2 / (2 * give) - mu * jnp.log(slacks)).sum()
        price = ((point.costates + step.costates) * values.defects).sum() + (predicted * gaps).sum()
        infeasibility = jnp.abs(defects).sum() + jnp.abs(gaps / barrier.size).sum()
        return jnp.stack([infeasibility, objective / scales.cost, (objective + price) / scales.cost])

    now = measure(expansion.values, barrier.slacks, barrier.excess)
    slope = (expansion.gradient * step.variables).sum()
    slope = (slope + (barrier.excess * excess_step / give - mu * slack_step / barrier.slacks).sum()) / scales.cost
    rows, rounding = len(point.variables), 1e-13 * (jnp.abs(now[1]) + 1)

    def trial(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        share, count = carry[0] / 2, carry[1] + 1
        values = evaluate(point.variables + share * step.variables)
        slacks, excess = moved(share, values)
        infeasibility, objective, lagrangian = measure(values, slacks, excess)
        descending = (now[0] < 1e-4 * rows) & (-share * slope > now[0])
        progress = jnp.where(
            descending,
            objective <= now[1] + 1e-4 * share * slope + rounding,
            (infeasibility <= (1 - 1e-2 * share) * now[0]) | (objective <= now[1] - 1e-3 * now[0] + rounding),
        )
        # Near a solution a good step may raise both measures (the Maratos effect), but not the Lagrangian.
        progress |= (infeasibility < 1e-2 * rows) & (lagrangian < now[2])
        unseen = jnp.all((infeasibility < barrier.history[0]) | (objective < barrier.history[1]))
        bounded = (infeasibility <= jnp.maximum(now[0], 10.0 * rows)) & jnp.isfinite(objective)
        return share, count, progress & unseen & bounded, slacks, excess

    longest = _longest_step(barrier.slacks, slack_step, inequality)
    share, _, accepted, slacks, excess = lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < _BACKTRACKS),
        trial,
        (2 * longest, 0, False, barrier.slacks, barrier.excess),
    )
    dual_share = jnp.where(inequality, _longest_step(point.multipliers, step.multipliers, inequality), share)
    multipliers = point.multipliers + dual_share * step.multipliers
    multipliers = jnp.where(inequality, jnp.clip(multipliers, 1e-8 * mu / slacks, 1e8 * mu / slacks), multipliers)
    history = jnp.where(accepted, jnp.hstack([now[:2, None], barrier.history[:, :-1]]), jnp.inf)
    return (
        barrier._replace(slacks=slacks, excess=excess, history=history),
        Point(point.variables + share * step.variables, point.costates + share * step.costates, multipliers),
        share,
    )
