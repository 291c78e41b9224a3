"""One trial of an expert who reacts, as it comes about."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import matvec, row_at
from ioc_ppl._control.problem import Problem, functions_of, pace_of, signal_names
from ioc_ppl._control.replanning import PlanningWindow, replan_exactly, shifted, start_along, window
from ioc_ppl._control.solver import Start
from ioc_ppl._control.stages import Point, Task, known_at, limit_count, signals, signals_at, wrap_angles
from ioc_ppl._model.situation import Played
from ioc_ppl._types import Array, Flag, Float, Whole

from ..scored.trials import Setup
from .arguments import Sources
from .belief import propagated
from .choice import choice, lasting
from .makeup import Makeup
from .perception import Drift, sensing_gain
from .schedule import schedule_of


class _Estimates(NamedTuple):
    """The expert's own filter."""

    by_delay: Float[Array, "1+longest e"]  # what it would believe under each delay
    cov: Float[Array, "e e"]  # of the first one's error

    def corrected(
        self, problem: Problem, makeup: Makeup, task: Task, k: Whole, x: Array, noise: Array, normals: Array
    ) -> "_Estimates":
        """Once it has sensed the state x, with these variances."""
        senses = np.array(makeup.senses, int)

        def read(state: Array) -> Array:
            z = jnp.pad(state[: len(x)], (0, len(problem.inputs)))
            return signals_at(problem, known_at(task, k), z)[senses]

        before = self.by_delay[0]
        gain, cov = sensing_gain(self.cov, jax.jacfwd(read)(before), noise, np.array(makeup.exact, bool))
        surprise = read(x) + jnp.sqrt(noise) * normals - read(before)
        surprise = wrap_angles(np.isin(signal_names(problem), problem.angles)[senses], surprise)
        return _Estimates(jnp.vstack([before + matvec(gain, surprise), self.by_delay[:-1]]), cov)

    def advanced(
        self, problem: Problem, task: Task, k: Whole, planned: Array, kept: Array, fresh: Array, disturbances: Array
    ) -> "_Estimates":
        """Carried on by the input that it planned."""
        n = len(problem.states)

        def point(state: Array) -> Array:
            return jnp.concatenate([state[:n], planned + (kept * state[n:] if len(kept) else 0.0)])

        def following(z: Array) -> Array:
            return functions_of(problem).dynamics.at(known_at(task, k), z[:n], z[n:])

        drift = Drift.of(jax.jacfwd(following)(point(self.by_delay[0])), kept, fresh, disturbances)
        states = jax.vmap(lambda state: following(point(state)))(self.by_delay)
        return _Estimates(jnp.hstack([states, kept.sum() * self.by_delay[:, n:]]), propagated(self.cov, *drift[:2]))


class _Now(NamedTuple):
    x: Float[Array, " n"]
    motor_error: Float[Array, " m"]
    estimates: _Estimates | None
    start: Start | None  # for the next plan, unless there is a schedule
    solved: Flag


def closed_loop(problem: Problem, makeup: Makeup, planning: PlanningWindow, delay: Whole, setup: Setup) -> Played:
    """Its normals are those of the start or the disturbance, of the input, and of the senses."""
    task = setup.task
    n = len(problem.states)
    m = len(problem.inputs)
    variances, correlation = scatter = makeup.split(problem, setup.levels)[0]
    sd = Sources(*map(jnp.sqrt, variances))
    if makeup.has_spreads:
        task = task._replace(theta=task.theta * jnp.exp(sd.weight_spread * setup.weight_normals))
    x = task.x0 + sd.start_spread * setup.normals[0, :n]
    estimates = None
    if makeup.senses is not None:
        remembered = 0, m * len(correlation)
        by_delay = jnp.tile(jnp.pad(task.x0, remembered), (1 + makeup.longest_delay, 1))
        estimates = _Estimates(by_delay, np.eye(by_delay.shape[1]) * jnp.pad(variances.start_spread, remembered))

    guessed: Array = ~jnp.isnan(setup.guess[0, 0])
    guess: Array = jnp.where(guessed, setup.guess, jnp.pad(x, (0, m)))
    chosen: tuple[Array, Flag] = jnp.zeros(()), True
    if pace := pace_of(problem):
        believed = x if estimates is None else task.x0
        solution = choice(problem, task, planning.preview, believed, guess, guessed)[1]
        guess, guessed = solution.point.variables, solution.converged
        chosen = guess[0, -1], solution.converged
        task = lasting(task, jnp.abs(pace.duration(chosen[0]) + setup.late))
    lengths = makeup.lengths(problem, task)
    first = start_along(problem, window(task, planning, 0, x), guess, 0, task.horizon, guessed)
    schedule = schedule_of(problem, task, planning, first, sloped=False) if planning.scheduled else None

    def plan(start: Start | None, k: Array, x: Array) -> tuple[Array, Array, Start | None, Flag]:
        """The input, its limits' multipliers, the next plan's start, and whether it was found."""
        if start is None:
            assert schedule is not None
            return schedule.policy(k, x)[0].input, jnp.zeros(0), None, schedule.solved
        own = window(task, planning, k, x)
        solution, _ = replan_exactly(problem, own, start)
        start = shifted(solution, own.horizon, planning.lookahead > 0)
        return solution.point.variables[0, n:], solution.point.multipliers[0], start, solution.converged

    Row = tuple[Array, Array, Flag]

    def act(now: _Now, k: Array, own: Array, following: Array) -> tuple[_Now, Row]:
        variances = scatter.over(row_at(lengths, k)).variances
        estimates = now.estimates and now.estimates.corrected(
            problem, makeup, task, k, now.x, variances.sensory_noise, own[n + m :]
        )
        believed = now.x if estimates is None else row_at(estimates.by_delay, delay)[:n]
        planned, multipliers, start, solved = plan(now.start, k, believed)
        planned = jnp.append(planned[:-1], chosen[0]) if pace else planned
        kept = (k > 0) * correlation
        fresh = (1 - kept.sum() ** 2) * (variances.motor_noise + variances.proportional_noise * planned**2)
        error = kept.sum() * now.motor_error + jnp.sqrt(fresh) * own[n : n + m]
        u = jnp.add(planned, error)
        reached = functions_of(problem).dynamics.at(known_at(task, k), now.x, u)
        reached += jnp.sqrt(variances.disturbances) * following[:n]
        estimates = estimates and estimates.advanced(problem, task, k, planned, kept, fresh, variances.disturbances)
        return _Now(reached, error, estimates, start, solved), (jnp.concatenate([now.x, u]), multipliers, solved)

    def rest(now: _Now, k: Array, *_: Array) -> tuple[_Now, Row]:
        return now, (jnp.pad(now.x * (k == task.horizon), (0, m)), jnp.zeros(limit_count(problem)), now.solved)

    def step(now: _Now, row: tuple[Array, Array, Array]) -> tuple[_Now, Row]:
        return lax.cond((row[0] < task.horizon) & now.solved, act, rest, now, *row)

    now = _Now(x, jnp.zeros(m), estimates, None if schedule else first, jnp.array(chosen[1]))
    rows: tuple[Array, Array, Array] = jnp.arange(len(guess)), setup.normals, jnp.roll(setup.normals, -1, axis=0)
    variables, multipliers, solved = lax.scan(step, now, rows)[1]
    point = Point(variables, variables[:, :0], multipliers)
    return Played(point, signals(problem, task, variables), jnp.asarray(solved))
