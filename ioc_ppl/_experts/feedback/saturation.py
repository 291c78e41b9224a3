"""The limits on a plan's first input, where it isn't known whether they bind.

An expert who perceives plans from an estimate that no recording shows. Its input may then be at a limit though the one
for our best guess of that estimate isn't, and the policy's tangent at that guess would take the difference for a weaker
gain. So the policy is taken as that tangent, plus for each limit a *bend* times the positive part of an *overshoot*,
which is affine in the estimate. The filter uses the regression of that on the estimate, and counts the rest as noise.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import choose, diagonal, matmul, matvec, vecmat
from ioc_ppl._control.newton import assemble, newton_step
from ioc_ppl._control.phases import Solution
from ioc_ppl._control.problem import Problem, functions_of
from ioc_ppl._control.replanning import Policy, policy_of, policy_slopes
from ioc_ppl._control.stages import Point, Task, expand
from ioc_ppl._types import Array, Float

_BEYOND_DOUBT = 8.0  # standard deviations
_DEGREES = range(2, 7)  # of the Hermite polynomials that stand for the rest


def with_overshoots(
    problem: Problem, plan: Task, solution: Solution, sloped: bool
) -> tuple[Policy, Policy | None, Float[Array, "limits m"]]:
    """The policy and its slopes, with each limit's overshoot as one more input; and the bends.

    They are exact for bounds on one input while the plan's later limits stay as they are.
    """
    n = len(problem.states)
    count = functions_of(problem).constraints.size
    released = _released(problem, plan, solution)
    normals = solution.system.normals[0, :count]
    of_state, of_input = normals[:, :n], normals[:, n:]
    own, free = policy_of(solution), policy_of(released)
    factor = released.system.factor
    yielding = matmul(of_input, matmul(factor.elimination[0, n:].T * factor.softness[0], factor.elimination[0, n:]))
    reach = (yielding * of_input).sum(1)
    excess = solution.limits[0, :count] + matvec(of_input, free.input - own.input)
    sides = jnp.where(excess > 0, -1.0, 1.0)
    rows = sides[:, None] * of_input

    def joined(first: Policy, more: Policy) -> Policy:
        # A plan without those limits may leave the functions' domain, which only happens far beyond them.
        more = jax.tree.map(lambda part: jnp.where(jnp.isfinite(part), part, 0.0), more)
        return Policy(jnp.concatenate([first.input, more.input], -1), jnp.concatenate([first.gain, more.gain], -2))

    policy = joined(own, Policy(sides * excess, sides[:, None] * of_state + matmul(rows, free.gain)))
    bends = choose((reach > 0) & jnp.isfinite(excess), -yielding / reach[:, None], 0.0)
    if not sloped:
        return policy, None, bends
    both = lax.map(partial(policy_slopes, problem, plan), jax.tree.map(lambda *two: jnp.stack(two), solution, released))
    slopes = joined(
        Policy(both.input[0], both.gain[0]), Policy(matvec(rows, both.input[1]), matmul(rows, both.gain[1]))
    )
    return policy, slopes, bends


def _released(problem: Problem, plan: Task, solution: Solution) -> Solution:
    """The plan without the limits of its first step, by one of Newton's steps."""
    point = solution.point
    later = (np.arange(len(point.variables)) > 0)[:, None]
    stiffness = later * solution.system.stiffness
    system, _ = assemble(expand(problem, plan, point), stiffness, solution.scales, plan.horizon, 0.0, False, True)
    force = vecmat(~later * point.multipliers, system.normals)
    step = newton_step(system, Point(-force, 0 * point.costates, 0 * point.multipliers), plan.horizon)
    moved = jax.tree.map(jnp.add, point._replace(multipliers=later * point.multipliers), step)
    return solution._replace(point=moved, system=system)


class Regression(NamedTuple):
    """Of the positive parts of Gaussian values, on those values."""

    means: Float[Array, " limits"]
    slopes: Float[Array, " limits"]
    rest: Float[Array, "limits limits"]  # the covariance of what it leaves


def positive_parts(mean: Float[Array, " limits"], cov: Float[Array, "limits limits"]) -> Regression:
    """For values with these moments."""
    doubtful = mean**2 < _BEYOND_DOUBT**2 * diagonal(cov)
    sd = jnp.sqrt(jnp.where(doubtful, diagonal(cov), 1.0))
    z = jnp.where(doubtful, mean / sd, 0.0)
    slopes = jnp.where(doubtful, lax.erfc(-z / np.sqrt(2)) / 2, mean > 0)
    height = doubtful * sd * jnp.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    correlation = cov / sd / sd[:, None]
    rest = 0 * cov
    before, term = 0 * height, height
    for degree in _DEGREES:
        rest += term * term[:, None] * correlation**degree / math.factorial(degree)
        before, term = term, -z * term - (degree - 2) * before
    return Regression(height + slopes * mean, slopes, rest)
