"""A duration that an expert who reacts chooses at the start, and then corrects its errors within.

It chooses for the state that the trial starts in. One who perceives chooses before it has sensed anything, for x0.
"""

import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.phases import Solution
from ioc_ppl._control.problem import Problem
from ioc_ppl._control.replanning import PlanningWindow, Policy, policy_of, policy_slopes, replan, start_along, window
from ioc_ppl._control.stages import Task
from ioc_ppl._types import Array, Flag, Float, Scalar


def lasting(task: Task, duration: Scalar) -> Task:
    """The task with its duration held, or left to be chosen if that is zero."""
    return task._replace(context=task.context | {"dt": jnp.full(len(task.tilt), duration / task.horizon)})


def choice(
    problem: Problem, task: Task, preview: Flag, x: Float[Array, " n"], guess: Float[Array, "R n+m"], guessed: Flag
) -> tuple[Task, Solution]:
    """The plan of the whole task from the state x, whatever the lookahead, and its solution."""
    plan = window(lasting(task, 0.0), PlanningWindow(np.array(0), preview, len(guess), 0), 0, x)
    return plan, replan(problem, plan, start_along(problem, plan, guess, 0, task.horizon, guessed))


def with_choice(
    problem: Problem, plan: Task, solution: Solution, policy: Policy, slopes: Policy | None, *, sensed: bool
) -> tuple[Policy, Policy | None]:
    """The first step's policy and its slopes, with the last input from the `choice` at the start, if it is `sensed`."""
    last = len(problem.inputs) - 1

    def replaced(own: Policy, chosen: Policy) -> Policy:
        kept = np.arange(own.input.shape[-1]) != last  # Overshoots of the limits may follow the inputs.
        gain = jnp.where(kept[:, None], own.gain, sensed * chosen.gain[..., last : last + 1, :])
        return Policy(jnp.where(kept, own.input, chosen.input[..., last : last + 1]), gain)

    return replaced(policy, policy_of(solution)), slopes and replaced(slopes, policy_slopes(problem, plan, solution))
