"""A plan for which the solver may linearise the problem only so often: the real-time iteration.

Stopped between two revisions of its active set, a plan would break one limit now and another at the next call. So the
last linearisation's quadratic programme is solved to its end, which needs no more derivatives.
"""

import jax
import jax.numpy as jnp
from jax import lax

from .._types import Array, Flag, Whole
from .newton import assemble
from .phases import Solution
from .problem import Problem
from .replanning import Yielded, replan_exactly
from .scales import Scales, estimate_scales
from .solver import Start
from .stages import Expansion, Point, Task, evaluate, expand, limit_kinds

_PROGRAMME_STEPS = 50  # at most
_LEAST_SHARE = 1e-3  # of the step to its solution
_HARMLESS = 1e-2  # of the cost's scale. Near a minimum a good step may raise the merit a little.


def replan_capped(problem: Problem, plan: Task, start: Start, cap: Whole) -> tuple[Solution, Yielded, Flag]:
    """`replan_exactly`, and whether the cap was reached."""
    found, yielded = replan_exactly(problem, plan._replace(budget=cap - 1), start)

    def finished() -> tuple[Solution, Yielded]:
        point = _towards(problem, plan, start.point, found)
        model, scales = _convex_model(problem, plan, point, found.scales)
        programme = plan._replace(model=(point.variables, model), budget=_PROGRAMME_STEPS)
        solution, given_way = replan_exactly(
            problem, programme, Start(point, scales, jnp.array(True), start.level, found.bends)
        )
        point = _towards(problem, plan, point, solution)
        defined = jnp.isfinite(sum(part.sum() for part in jax.tree.leaves(model)))
        point = point._replace(variables=jnp.where(defined, point.variables, jnp.nan))
        return solution._replace(point=point, converged=jnp.array(False), iterations=jnp.asarray(cap)), given_way

    reached = ~found.converged & (found.iterations >= cap - 1)
    solution, given_way = lax.cond(reached, finished, lambda: (found, yielded))
    return solution, given_way, reached


def _convex_model(problem: Problem, plan: Task, point: Point, scales: Scales) -> tuple[Expansion, Scales]:
    """The expansion, damped until it has one minimum. Far from the point, negative curvature would mean nothing.

    Large dynamics have no curvature here. An old one may call for so much damping that the plans never catch up.
    """
    model = expand(problem, plan, point, final=True, rough=True)
    inequality, equality = limit_kinds(problem, plan.horizon, len(point.variables))
    known = model, point.variables, inequality & (point.multipliers > 0), equality, plan.horizon, None, False
    scales = lax.cond(scales.cost == 0, lambda: estimate_scales(*known), lambda: scales)
    _, damping = assemble(model, 0 * point.multipliers, scales, plan.horizon, 0.0, True, False)
    return model._replace(hessian=model.hessian + jnp.diag(damping * scales.cost / scales.variables**2)), scales


def _towards(problem: Problem, plan: Task, point: Point, target: Solution) -> Point:
    """As far as the cost doesn't rise, with each violation priced above its multiplier."""
    inequality, equality = limit_kinds(problem, plan.horizon, len(point.variables))
    of_defects, of_limits = (2 * jnp.abs(duals).max(0) for duals in target.point[1:])

    def merit(point: Point) -> Array:
        values = evaluate(problem, plan, point.variables)
        broken = jnp.where(equality, jnp.abs(values.limits), inequality * jnp.maximum(values.limits, 0.0))
        return values.cost.sum() + (of_defects * jnp.abs(values.defects)).sum() + (of_limits * broken).sum()

    def at(share: Array) -> Point:
        return jax.tree.map(lambda old, new: old + share * (new - old), point, target.point)

    def too_far(share: Array) -> Array:
        return ~(merit(at(share)) <= highest) & (share > _LEAST_SHARE)

    highest = merit(point) + _HARMLESS * target.scales.cost
    return at(lax.while_loop(too_far, lambda share: share / 2, jnp.array(1.0)))
