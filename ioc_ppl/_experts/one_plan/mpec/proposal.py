"""One Levenberg–Marquardt step, within the weights' bounds and, if asked, within the present active set."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.problem import Problem
from ioc_ppl._data.folding import Folding
from ioc_ppl._model import parameters
from ioc_ppl._model.priors import Beliefs
from ioc_ppl._model.study import Unknowns
from ioc_ppl._search.bounded import Bounds, project, share_bounds
from ioc_ppl._search.objective import Given, Goal
from ioc_ppl._search.tangent import Damped, Tangent, damp, tangent_model
from ioc_ppl._types import Array, Bool, Flag, Scalar, Whole

from .damping import Damping
from .objective import Response, TiltedQuadratic, step_with_tilt

# A step that is stopped at a change of the active set goes this many standard errors beyond it, so that
# the next model is that of the other side.
_OVERSHOOT = 1e-6
_MOST_KINKS = 8  # that can stop one step


class ProposedStep(NamedTuple):
    """Where the quadratic model leads."""

    unknowns: Unknowns
    gain: Scalar  # the predicted fall of the objective
    crossings: Whole  # how many limits are predicted to enter or leave the active set


def propose(
    problem: Problem,
    given: Given,
    goal: Goal,
    unknowns: Unknowns,
    response: Response,
    quadratic: TiltedQuadratic,
    frozen: Bool[Array, " d"],
    control: Damping,
) -> ProposedStep:
    """The minimum of the damped model. The objective has a kink wherever the active set changes."""
    model = tangent_model(given, quadratic, unknowns.shares)
    damping, stop_at_kinks, _ = control
    damped = damp(model, damping, frozen)
    bounds = share_bounds(given, goal, unknowns.shares, model)
    step, pushes, crossings = _bounded_step(given.evidence.folding, model, damped, bounds, response, stop_at_kinks)
    gain = model.gain(step)
    if not _priors_are_gaussian(problem, given.evidence.beliefs):
        from .exact_prior import beyond_gaussian, refine_step  # Only such priors need Optax, which is slow to import.

        remainder = beyond_gaussian(problem, given.evidence, goal, unknowns, response, quadratic, model)
        held = (pushes[: len(bounds.offsets)] > 0) * bounds.normals[: model.size]
        gaussian = step, gain
        step, gain = lax.cond(
            stop_at_kinks, lambda: gaussian, lambda: refine_step(remainder, model, damped, held, step)
        )
    zeroed = pushes[: len(unknowns.shares)] > 0
    moved = step_with_tilt(given, goal, unknowns, quadratic, model.by_task(step) @ model.lift.T, damping, zeroed)
    return ProposedStep(moved, gain + quadratic.eliminated_gain / (1 + damping), crossings)


def _priors_are_gaussian(problem: Problem, beliefs: Beliefs) -> bool:
    """A prior on a ratio never is, in the shares. One on the inputs must be independent too."""
    inputs = beliefs.inputs is None or parameters.is_one_of(beliefs.inputs, "Normal")
    return inputs and not beliefs.named and parameters.are_gaussian(problem)


def _bounded_step(
    folding: Folding, model: Tangent, damped: Damped, bounds: Bounds, response: Response, stop_at_kinks: Flag
) -> tuple[Array, Array, Array]:
    """The step, the bounds' multipliers, and the number of kinks that it crosses.

    With `stop_at_kinks`, the first kink that the step crosses becomes a bound, until it crosses no more.
    """
    fixed = len(bounds.offsets)
    margins = response.derivatives.margins.reshape(len(response.derivatives.margins), -1)
    if not margins.size:
        return *project(model, damped, bounds, jnp.zeros(fixed)), jnp.array(0)
    slopes = response.derivatives.margin_jacobian.reshape(*margins.shape, -1) @ model.lift
    slots = np.arange(fixed + _MOST_KINKS)
    positions = np.arange(margins.size).reshape(margins.shape)
    Carry = tuple[Bounds, Array, Array, Array, tuple[Array, Array, Array]]

    def add_kink(carry: Carry) -> Carry:
        bounds, held, slot, _, _ = carry
        step, pushes = project(model, damped, bounds, _OVERSHOOT * (slots >= fixed))
        closing = -(slopes * folding.repeat(model.by_task(step))[:, None]).sum(-1)
        crossed = (closing > margins) & (closing > 0)
        first = positions == jnp.argmin(jnp.where(crossed & ~held, margins / closing, jnp.inf))
        own = folding.gather(jnp.where(first[..., None], slopes, 0.0).sum(1))
        normal = jnp.concatenate([own[:, : model.size].sum(0), own[:, model.size :].ravel()])
        offsets = jnp.where(slots == slot, jnp.where(first, margins, 0.0).sum(), bounds.offsets)
        bounds = Bounds(jnp.where(slots == slot, normal[:, None], bounds.normals), offsets)
        going = stop_at_kinks & (crossed & ~held).any() & (slot < len(slots))
        return bounds, held | first, slot + 1, going, (step, pushes, crossed.sum())

    padded = Bounds(jnp.pad(bounds.normals, ((0, 0), (0, _MOST_KINKS))), jnp.pad(bounds.offsets, (0, _MOST_KINKS)))
    blank = jnp.zeros_like(model.descent), jnp.zeros(len(slots)), jnp.array(0)
    first: Carry = padded, jnp.zeros(margins.shape, bool), jnp.array(fixed), jnp.array(True), blank
    return lax.while_loop(lambda carry: carry[3], add_kink, first)[4]
