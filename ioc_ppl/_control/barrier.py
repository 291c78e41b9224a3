"""The interior phase: complementarity relaxed to λ·slack = μ, with a filter line search.

A limit g ≤ 0 becomes g + slack = excess, where the excess costs excess²/(2·δ). This dual regularisation δ
shrinks with μ. So every subproblem is feasible, whether the limits are redundant, have no interior or contradict
each other, and no restoration phase is needed. An equality is a limit without a slack.

The slack here is the interior-point method's slack variable, and has nothing to do with the model's slack.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._types import Array, Bool, Flag, Float, Scalar, Whole
from .linalg import matvec
from .scales import Scales
from .stages import Expansion, Point, Values

# δ, in units of μ and the scales: small enough to keep limits nearly exact, or large enough to let them be violated.
_REGULARIZATION = 1e-2
_LENIENT_REGULARIZATION = 10.0
# A multiplier may sum the costs of all later steps, so beyond this horizon the smaller δ falls in proportion.
_SHORT_HORIZON = 30
_FILTER_SIZE = 8  # Compiled code needs a fixed size, so the filter forgets all but its latest points.
_BACKTRACKS = 20  # halvings, which end at a millionth of the step
_BOUNDARY_FRACTION = 0.995  # of the way to zero that a slack or a multiplier may go in one step
_MULTIPLIER_RANGE = (1e-8, 1e8)  # of λ·slack/μ, which keeps the Newton matrix near the barrier's true Hessian

# What the line search accepts. Infeasibility is measured in the scales, and the objective in the cost's scale.
_ARMIJO_FRACTION = 1e-4  # of the decrease that the slope predicts
_INFEASIBILITY_DECREASE = 1e-2  # the share of the infeasibility that a full step must remove, or else ...
_OBJECTIVE_DECREASE = 1e-3  # ... the fall of the objective, for each unit of infeasibility
_ROUNDING = 1e-13  # the relative rise of the objective that rounding alone may cause
# Thresholds on the infeasibility of the average row:
_FEASIBLE = 1e-4  # Below it, a descent step is judged by the objective alone.
_NEARLY_FEASIBLE = 1e-2  # Below it, a fall of the Lagrangian is enough.
_MOST_INFEASIBLE = 10.0  # No step may raise the infeasibility beyond it.


class Barrier(NamedTuple):
    """The state of the interior phase."""

    level: Scalar  # μ, as a share of the cost's scale
    first_level: Scalar  # μ may rise above it, but δ doesn't follow
    highest_level: Scalar
    slacks: Float[Array, "R limits"]  # one where there is no inequality
    excess: Float[Array, "R limits"]
    size: Float[Array, "R limits"]  # the limits' scales
    regularization: Float[Array, "R limits"]  # δ, in units of μ and the scales
    inequality: Bool[Array, "R limits"]
    equality: Bool[Array, "R limits"]
    history: Float[Array, "2 filter"]  # the filter: the infeasibility and objective of the points not to return to


class _Trial(NamedTuple):
    """The line search's latest step."""

    share: Scalar  # of the Newton step
    backtracks: Whole
    accepted: Flag
    slacks: Float[Array, "R limits"]
    excess: Float[Array, "R limits"]


def _blank_history() -> Float[Array, "2 filter"]:
    """A filter that rejects nothing."""
    return jnp.full((2, _FILTER_SIZE), jnp.inf)


def blank_barrier(
    level: Scalar, rise: Scalar, inequality: Bool[Array, "R limits"], equality: Bool[Array, "R limits"]
) -> Barrier:
    """A barrier that has yet to `begin`, at this μ, which may `rise` by that factor."""
    ones = jnp.ones(inequality.shape)
    return Barrier(level, level, rise * level, ones, ones, ones, ones, inequality, equality, _blank_history())


def _capped_level(barrier: Barrier) -> Scalar:
    return jnp.minimum(barrier.level, barrier.first_level)


def begin(
    barrier: Barrier,
    limits: Float[Array, "R limits"],
    size: Float[Array, "R limits"],
    scales: Scales,
    horizon: Whole,
    lenient: Flag,
    yielding: Flag,
) -> tuple[Barrier, Float[Array, "R limits"]]:
    """Centred slacks for these limits, and the multipliers that go with them.

    If `lenient`, equalities and the limits violated here get a large δ. Steps are then longer, but may
    lead to a place from which the limits can't be met. The `yielding` limits get a large δ in any case.
    """
    margin = jnp.sqrt(_capped_level(barrier)) * size
    slacks = jnp.where(barrier.inequality, jnp.maximum(-limits, margin), 1.0)
    multipliers = jnp.where(barrier.inequality, barrier.level * scales.cost / slacks, 0.0)
    violated = barrier.equality | (limits > margin)
    firm = _REGULARIZATION * jnp.minimum(_SHORT_HORIZON / horizon, 1.0)
    regularization = jnp.where(lenient & violated | yielding, _LENIENT_REGULARIZATION, firm)
    fresh = barrier._replace(
        regularization=regularization, slacks=slacks, excess=jnp.zeros_like(slacks), size=size, history=_blank_history()
    )
    return fresh, multipliers


def _delta(barrier: Barrier, scales: Scales, give: Scalar) -> Float[Array, "R limits"]:
    """δ in the problem's own units, with the compliance `give` of the soft limits."""
    return barrier.regularization * _capped_level(barrier) * barrier.size**2 / scales.cost + give


def linearize(
    barrier: Barrier,
    limits: Float[Array, "R limits"],
    multipliers: Float[Array, "R limits"],
    scales: Scales,
    give: Scalar,
) -> tuple[Float[Array, "R limits"], Float[Array, "R limits"]]:
    """Each limit's stiffness and offset in the Newton step, from the relaxed form of the paper's eq:kkt2u."""
    delta = _delta(barrier, scales, give)
    reciprocal = jnp.where(barrier.inequality, 1 / multipliers, 0.0)
    stiffness = jnp.where(barrier.inequality | barrier.equality, 1 / (barrier.slacks * reciprocal + delta), 0.0)
    return stiffness, limits + barrier.level * scales.cost * reciprocal - delta * multipliers


def _longest_step(values: Array, steps: Array, mask: Array) -> Array:
    """The fraction-to-the-boundary rule."""
    return 1 / jnp.max(jnp.where(mask, -steps / (_BOUNDARY_FRACTION * values), 1.0), initial=1.0)


def advance(
    barrier: Barrier,
    point: Point,
    step: Point,
    expansion: Expansion,
    scales: Scales,
    give: Scalar,
    evaluate: Callable[[Array], Values],
) -> tuple[Barrier, Point, Scalar, Scalar]:
    """Move along `step` as far as the filter allows. Also returns the share taken, and what the slacks allowed."""
    mu = barrier.level * scales.cost
    delta = _delta(barrier, scales, give)
    inequality = barrier.inequality
    present = barrier.inequality | barrier.equality
    predicted = point.multipliers + step.multipliers
    excess_step = delta * predicted - barrier.excess
    reached = expansion.values.limits + matvec(expansion.normals, step.variables)
    slack_step = jnp.where(inequality, barrier.excess + excess_step - reached - barrier.slacks, 0.0)

    def moved(share: Scalar, values: Values) -> tuple[Array, Array]:
        excess = barrier.excess + share * excess_step
        # Where a curved limit is further from its bound than the linear prediction, the slack is reset to match.
        slacks = jnp.maximum(barrier.slacks + share * slack_step, excess - values.limits)
        return jnp.where(inequality, slacks, 1.0), excess

    def measure(values: Values, slacks: Array, excess: Array) -> Float[Array, " 3"]:
        """The infeasibility, the barrier objective and the Lagrangian."""
        gaps = jnp.where(present, values.limits + inequality * slacks - excess, 0.0)
        defects = values.defects / scales.variables[: values.defects.shape[1]]
        objective = values.cost.sum() + (excess**2 / (2 * delta) - mu * jnp.log(slacks)).sum()
        dual_terms = ((point.costates + step.costates) * values.defects).sum() + (predicted * gaps).sum()
        infeasibility = jnp.abs(defects).sum() + jnp.abs(gaps / barrier.size).sum()
        return jnp.stack([infeasibility, objective / scales.cost, (objective + dual_terms) / scales.cost])

    now = measure(expansion.values, barrier.slacks, barrier.excess)
    slope = (expansion.gradient * step.variables).sum()
    slope = (slope + (barrier.excess * excess_step / delta - mu * slack_step / barrier.slacks).sum()) / scales.cost
    rows = len(point.variables)
    rounding = _ROUNDING * (jnp.abs(now[1]) + 1)

    def trial(last: _Trial) -> _Trial:
        share = last.share / 2
        count = last.backtracks + 1
        values = evaluate(point.variables + share * step.variables)
        slacks, excess = moved(share, values)
        infeasibility, objective, lagrangian = measure(values, slacks, excess)
        descending = (now[0] < _FEASIBLE * rows) & (-share * slope > now[0])
        progress = jnp.where(
            descending,
            objective <= now[1] + _ARMIJO_FRACTION * share * slope + rounding,
            (infeasibility <= (1 - _INFEASIBILITY_DECREASE * share) * now[0])
            | (objective <= now[1] - _OBJECTIVE_DECREASE * now[0] + rounding),
        )
        # Near a solution a good step may raise both measures (the Maratos effect), but not the Lagrangian.
        progress |= (infeasibility < _NEARLY_FEASIBLE * rows) & (lagrangian < now[2])
        passes_filter = jnp.all((infeasibility < barrier.history[0]) | (objective < barrier.history[1]))
        bounded = (infeasibility <= jnp.maximum(now[0], _MOST_INFEASIBLE * rows)) & jnp.isfinite(objective)
        return _Trial(share, count, progress & passes_filter & bounded, slacks, excess)

    longest = _longest_step(barrier.slacks, slack_step, inequality)
    share, _, accepted, slacks, excess = lax.while_loop(
        lambda last: jnp.logical_not(last.accepted) & (last.backtracks < _BACKTRACKS),
        trial,
        _Trial(2 * longest, 0, False, barrier.slacks, barrier.excess),
    )
    dual_share = jnp.where(inequality, _longest_step(point.multipliers, step.multipliers, inequality), share)
    multipliers = point.multipliers + dual_share * step.multipliers
    least, most = (factor * mu / slacks for factor in _MULTIPLIER_RANGE)
    multipliers = jnp.where(inequality, jnp.clip(multipliers, least, most), multipliers)
    history = jnp.where(accepted, jnp.hstack([now[:2, None], barrier.history[:, :-1]]), jnp.inf)
    stepped = Point(point.variables + share * step.variables, point.costates + share * step.costates, multipliers)
    return barrier._replace(slacks=slacks, excess=excess, history=history), stepped, share, longest
