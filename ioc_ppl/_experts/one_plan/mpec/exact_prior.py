"""A step under priors that aren't Gaussian, by Optax's L-BFGS.

The data are a sum of squares, which Gauss–Newton models well. A skewed, heavy-tailed or kinked prior is not. It is
cheap to evaluate, though, so it stays exact within a step, which spares forward solves.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.arrays import TINY, inverse_roots, solve_positive
from ioc_ppl._model.priors import log_input_prior
from ioc_ppl._model.study import Evidence, Unknowns
from ioc_ppl._search.objective import Goal, log_shared_prior
from ioc_ppl._search.tangent import ROUNDING, Damped, Tangent, shifted_shares
from ioc_ppl._types import Array, Float, Scalar

from .objective import Response, TiltedQuadratic

_ITERATIONS = 20
_TOLERANCE = 1e-7  # on the gradient, in standard errors


def beyond_gaussian(
    problem: Problem,
    evidence: Evidence,
    goal: Goal,
    unknowns: Unknowns,
    response: Response,
    quadratic: TiltedQuadratic,
    model: Tangent,
) -> Callable[[Float[Array, " d"]], Array]:
    """What the log prior has beyond its terms in the quadratic model, as a function of a step's shared part."""
    here = jnp.concatenate([unknowns.shares, unknowns.free])
    q = len(unknowns.shares)
    m = len(problem.inputs)
    level = log_shared_prior(problem, evidence, goal, here)
    inputs = response.behaviour.signals[:, :, :m]

    def remainder(shared: Array) -> Array:
        change = model.basis @ shared
        shares = shifted_shares(goal.calibration, unknowns.shares, change[:q])
        total = log_shared_prior(problem, evidence, goal, jnp.concatenate([shares, unknowns.free + change[q:]])) - level
        total -= quadratic.prior_gradient @ change - shared @ model.prior_curvature @ shared / 2
        if quadratic.input_gradient is None or quadratic.input_curvature is None:
            return total
        shift = goal.with_priors * response.derivatives.jacobian[:, :, :m, : len(here)] @ change
        exact = log_input_prior(evidence.beliefs, inputs + shift) - log_input_prior(evidence.beliefs, inputs)
        modelled = ((quadratic.input_gradient - quadratic.input_curvature * shift / 2) * shift).sum()
        return total + jnp.where(goal.with_priors, exact - modelled, 0.0)

    return remainder


def refine_step(
    remainder: Callable[[Array], Array],
    model: Tangent,
    damped: Damped,
    held: Float[Array, "d bounds"],
    step: Float[Array, " size"],
) -> tuple[Float[Array, " size"], Scalar]:
    """Minimise the data's quadratic model less the exact log prior. Returns the step and its gain.

    Args:
        remainder: from `beyond_gaussian`.
        held: the normals of the bounds that the step must stay on, and zeros for the others.
        step: the minimum with the prior taken as Gaussian. It stands if nothing better is found.
    """
    zero = jnp.zeros(model.size)
    # In these coordinates the Gaussian step's Hessian is the identity, and the held bounds stay held.
    root = damped.movable[:, None] * inverse_roots(damped.schur)[1].T
    normals = root.T @ held
    normals /= jnp.linalg.norm(normals, axis=0) + TINY
    across = normals @ solve_positive(normals.T @ normals + ROUNDING * jnp.eye(normals.shape[1]), normals.T)
    directions = root - root @ across

    def objective(white: Array) -> Array:
        value = white @ white / 2 - remainder(step[: model.size] + directions @ white)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    change = directions @ _lbfgs(objective, zero)
    refined = step + jnp.concatenate([change, -(damped.regression @ change).ravel()])
    gain = model.gain(refined) + remainder(refined[: model.size])
    return jnp.where(gain > 0, refined, step), jnp.where(gain > 0, gain, model.gain(step))


def _lbfgs(objective: Callable[[Array], Array], start: Array) -> Array:
    """The lowest point that L-BFGS visits. Backtracking keeps it within the prior's support."""
    line_search = optax.scale_by_backtracking_linesearch(_ITERATIONS, decrease_factor=0.5, increase_factor=2.0)
    optimizer = optax.lbfgs(memory_size=max(len(start), 2), scale_init_precond=False, linesearch=line_search)
    Carry = tuple[Array, optax.OptState, Array, Array, Array, Array]

    def iterate(carry: Carry) -> Carry:
        point, state, best, lowest, _, count = carry
        value, gradient = jax.value_and_grad(objective)(point)
        update, state = optimizer.update(gradient, state, point, value=value, grad=gradient, value_fn=objective)
        going = (value < lowest) & (jnp.linalg.norm(gradient) > _TOLERANCE) & (count < _ITERATIONS)
        best = jnp.where(value < lowest, point, best)
        return point + update, state, best, jnp.minimum(value, lowest), going, count + 1

    first: Carry = start, optimizer.init(start), start, jnp.array(jnp.inf), jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda carry: carry[4], iterate, first)[2]
