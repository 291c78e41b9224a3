"""The filter's first run along a trial, which plans at each step and keeps a table of the linearisations."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ioc_ppl._control.linalg import choose
from ioc_ppl._control.problem import Problem, functions_of, pace_of
from ioc_ppl._control.replanning import (
    PlanningWindow,
    Policy,
    policy_of,
    policy_slopes,
    replan,
    shifted,
    start_along,
    window,
)
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Task, known_at, limit_count, limit_kinds, signals_at
from ioc_ppl._types import Array, Bool, Flag, Whole

from ..scored.trials import Sensing, Trial
from .choice import choice, with_choice
from .kalman import Channels, FilterState, Given, Reaction, Sensors, filter_step
from .makeup import Makeup
from .saturation import with_overshoots
from .schedule import schedule_of

_CLEAR = 0.5  # A plan is well away from a limit if it never comes nearer than this share of its greatest distance.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observer:
    """How the filter treats the trials of a study."""

    planning: PlanningWindow
    delay: Whole
    sensing: Sensing
    plans: Flag  # If not, none is made: the filter follows the recordings by the dynamics alone, from a vague start.
    shares_tables: Flag  # whether a trial's table holds for the same task from any start
    shares_gains: bool = field(metadata={"static": True})  # whether its gains then hold for any recorded values
    makeup: Makeup = field(metadata={"static": True})


class Table(NamedTuple):
    """It has a row for each step."""

    sensors: Sensors
    reactions: Reaction
    failed: Bool[Array, " R"]
    active: Bool[Array, "R limits"]
    clear: Bool[Array, " R"]
    slopes: tuple[Sensors, Reaction] | None  # with an axis over θ and the parameters' entries, after that of the rows


def channel_order(problem: Problem, channels: tuple[int, ...]) -> np.ndarray:
    """The channels as the filter takes them."""
    return np.argsort(np.array(channels) < len(problem.inputs), kind="stable")


def filter_channels(problem: Problem, channels: tuple[int, ...]) -> Channels:
    """What the filter needs to know of the recorded signals."""
    m = len(problem.inputs)
    names = problem.states + problem.outputs
    angular = tuple(names[c - m] in problem.angles for c in channels if c >= m)
    return Channels(tuple(c for c in channels if c < m), angular)


def table_of(problem: Problem, sloped: bool, observer: Observer, trial: Trial, given: Given) -> Table:
    """`sloped` asks for its derivatives in θ and the parameters."""
    task = trial.task
    planning = observer.planning
    n = len(problem.states)
    m = len(problem.inputs)
    sensed = np.array([channel for channel in observer.sensing.channels if channel >= m], int)
    senses = np.array(observer.makeup.senses or (), int)
    known, unravel = ravel_pytree((task.theta, task.parameters))

    def task_at(values: Array) -> Task:
        return task._replace(parameters=unravel(jnp.asarray(values))[1])

    def sense(k: Array, x: Array, task: Task = task) -> Sensors:
        def read(x: Array) -> Array:
            return signals_at(problem, known_at(task, jnp.minimum(k, task.horizon)), jnp.pad(x, (0, m)))

        slopes = jax.jacfwd(read)(x)
        return Sensors(x, read(x)[sensed], slopes[sensed], slopes[senses])

    def advance(k: Array, z: Array, task: Task = task) -> tuple[Array, Array]:
        def following(z: Array) -> Array:
            return functions_of(problem).dynamics.at(known_at(task, jnp.minimum(k, task.horizon - 1)), z[:n], z[n:])

        running = k < task.horizon
        return jnp.where(running, following(z), 0.0), jnp.where(running, jax.jacfwd(following)(z), 0.0)

    bending = (observer.makeup.senses is not None) * functions_of(problem).constraints.size
    no_policy = Policy(jnp.zeros(m + bending), jnp.zeros((m + bending, n)))
    no_slopes = jax.tree.map(lambda leaf: jnp.zeros((len(known), *leaf.shape)), no_policy) if sloped else None
    nothing = no_policy, no_slopes, jnp.zeros((bending, m))
    Planned = tuple[Start | None, Array, Policy, Policy | None, Array, Array, Array]
    Memory = tuple[Start | None, Array]
    Notes = tuple[Memory, Table, Policy | None]
    guessed = start_along(problem, window(task, planning, 0, task.x0), trial.guess, 0, task.horizon, True)
    schedule = schedule_of(problem, task, planning, guessed, sloped) if planning.scheduled else None

    def from_schedule(start: None, warm: Array, k: Array, x: Array) -> Planned:
        assert schedule is not None
        found = *schedule.policy(k, x), nothing[2]
        solved = schedule.solved & jnp.isfinite(ravel_pytree(found)[0].sum())
        return start, solved, *choose(solved, found, nothing), jnp.zeros(0, bool), solved

    def plan_from(start: Start, warm: Array, k: Array, x: Array) -> Planned:
        plan = window(task, planning, k, x)
        start = lax.cond(warm, lambda: start, lambda: start_along(problem, plan, trial.guess, k, task.horizon, True))
        solution = replan(problem, plan, start)
        if bending:
            found = with_overshoots(problem, plan, solution, sloped)
        else:
            found = policy_of(solution), policy_slopes(problem, plan, solution) if sloped else None, nothing[2]
        solved = solution.converged & jnp.isfinite(ravel_pytree(found)[0].sum())
        active = solved & (solution.system.stiffness > 0)
        inequality = limit_kinds(problem, plan.horizon, planning.rows)[0]
        clear = solved & (~inequality | (solution.limits < -_CLEAR * jnp.abs(solution.limits).max(0))).all()
        start = shifted(solution, plan.horizon, planning.lookahead > 0)
        return start, solved, *choose(solved, found, nothing), active[0], clear

    def no_plan(start: Start | None, *_: Array) -> Planned:
        return start, jnp.array(False), *nothing, jnp.zeros(limit_count(problem), bool), jnp.array(True)

    def choosing(x: Array, solved: Array, policy: Policy, slopes: Policy | None) -> tuple[Array, Policy, Policy | None]:
        pace = pace_of(problem)
        assert pace is not None
        recorded = jnp.clip(task.context["dt"][0] * task.horizon, *pace)
        guess = jnp.hstack(pace.widened(trial.guess[:, : n - 1], trial.guess[:, n:-1], recorded))
        believed = x if observer.makeup.senses is None else task.x0
        plan, solution = choice(problem, task, planning.preview, believed, guess, True)
        solved &= solution.converged
        found = with_choice(problem, plan, solution, policy, slopes, sensed=observer.makeup.senses is None)
        return solved, *choose(solved, found, nothing[:2])

    def react(memory: Memory, k: Array, sensors: Sensors, x: Array, believed: Array) -> tuple[Reaction, Notes]:
        live = k < task.horizon
        wanted = live & observer.plans
        plan = plan_from if schedule is None else from_schedule
        start, solved, policy, slopes, bends, active, clear = lax.cond(wanted, plan, no_plan, *memory, k, believed)
        if pace_of(problem):
            arguments = believed, solved, policy, slopes
            solved, policy, slopes = lax.cond(wanted & (k == 0), choosing, lambda _, *same: same, *arguments)
        z = jnp.concatenate([x, jnp.where(solved, policy.input[:m], trial.guess[k, n:])])
        moved = advance(k, z)
        doubt = ~solved * observer.sensing.input_size**2
        reaction = Reaction(believed, jnp.concatenate([z[n:], policy.input[m:]]), policy.gain, bends, doubt, z, *moved)
        row = Table(sensors, reaction, live & ~solved, active, clear, None)
        return reaction, ((start, solved), row, slopes)

    def step(
        carry: tuple[FilterState, Memory], k: Array
    ) -> tuple[tuple[FilterState, Memory], tuple[Table, Policy | None]]:
        state, memory = carry
        sensors = sense(k, state.belief.core[:n])
        reacting = partial(react, memory, k, sensors)
        state, _, _, (memory, row, slopes) = filter_step(channels, observer.makeup, given, state, k, sensors, reacting)
        return (state, memory), (row, slopes)

    unplanned: Memory = None if schedule else guessed, jnp.array(False)
    channels = filter_channels(problem, observer.sensing.channels)
    steps = jnp.arange(len(trial.guess))
    table, policy = lax.scan(step, (FilterState.first(observer.makeup, given), unplanned), steps)[1]
    if policy is None:
        return table

    def slopes_at(k: Array, sensors: Sensors, reaction: Reaction, policy: Policy) -> tuple[Sensors, Reaction]:
        def of_parameters(values: Array) -> tuple[Sensors, Reaction]:
            following, transition = advance(k, reaction.at, task_at(values))
            return sense(k, sensors.at, task_at(values)), reaction._replace(following=following, transition=transition)

        seeing, moving = jax.vmap(lambda unit: jax.jvp(of_parameters, (known,), (unit,))[1])(jnp.eye(len(known)))
        return seeing, moving._replace(input=policy.input, gain=policy.gain)

    return table._replace(slopes=jax.vmap(slopes_at)(steps, table.sensors, table.reactions, policy))
