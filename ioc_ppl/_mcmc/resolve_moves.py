"""The moves that re-solve the forward problem. Only they can change the active set.

They take turns in one loop, so that the solver is compiled once.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._control.linalg import choose
from .._control.problem import Problem
from .._control.solver import minimize
from .._control.stages import signals
from .._model.network import Network
from . import proposals
from .adaptation import PER_TASK, Tuning
from .guide import Frame, Guide
from .state import Chain, Plans, Position, log_shared_prior, log_task_density, metropolis, normals, split_shared, starts

_DISPERSAL_TRIES = 8
_DISPERSAL_WIDTH = 2.0


def solve_plans(problem: Problem, network: Network, guide: Guide, position: Position) -> tuple[Plans, Array]:
    """U*(θ, Y) of every task, and whether each solve converged."""
    shares, free = split_shared(network, position.shared)
    tilts = position.slack * network.calibration.tilt_scale[:, None] * position.tilt

    def one(arguments: tuple[Any, ...]) -> tuple[Plans, Array]:
        known, x0, tilt, start = arguments
        task = network.task(problem, known, shares, free, x0, tilt)
        solution = minimize(problem, task, start)
        return Plans(signals(problem, task, solution.point.variables), solution.point.multipliers), solution.converged

    return lax.map(one, (network.tasks, starts(network, position), tilts, guide.reference))


def resolve_moves(
    problem: Problem,
    network: Network,
    guide: Guide,
    tuning: Tuning,
    key: Array,
    chain: Chain,
    frame: Frame,
    turns: Array,
) -> tuple[Chain, Frame, dict[str, Array]]:
    """Run the moves. Returns each one's acceptance too, and the share of `failed` solves.

    Args:
        turns: 1 for a sweep, 0 for none, and −1 to disperse a new chain instead: it then takes any draw
            of a wide proposal that can be solved.
    """
    kinds = proposals.repertoire(network, guide)
    names, tasks, dispersing = list(kinds), len(chain.position.tilt), turns < 0
    tuning = tuning._replace(root=tuning.root * jnp.where(dispersing, _DISPERSAL_WIDTH, 1.0))

    def density(position: Position, plans: Plans) -> Array:
        return log_task_density(network, chain.whitener, position, plans.signals)

    def move(turn: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        position, plans, frame, own, chances, failures = carry
        kind = jnp.where(dispersing, 0, turn % len(names))
        *draws, deciders = normals(jax.random.fold_in(key, turn), *proposals.draw_shapes(position, frame), (tasks,))
        setting = proposals.Setting(network, guide, tuning, frame, position, proposals.Draws(*draws))
        new, new_frame, log_ratio = lax.switch(kind, list(kinds.values()), setting)
        priors = jax.vmap(partial(log_shared_prior, problem, network, guide.signs))(
            jax.tree.map(lambda *pair: jnp.stack(pair), position, new)
        )
        allowed = jnp.isfinite(priors[1])
        new_plans, solved = lax.cond(
            allowed, lambda: solve_plans(problem, network, guide, new), lambda: (plans, jnp.ones(tasks, bool))
        )
        new_own = density(new, new_plans)
        log_ratio = jnp.where(solved, log_ratio + new_own - own, -jnp.inf)
        together = log_ratio.sum() + priors[1] - priors[0]
        together = jnp.where(dispersing & jnp.isfinite(together), 0.0, together)
        # Given the shared unknowns the tasks are independent, so each accepts its own tilt.
        apart = jnp.array([name in PER_TASK for name in names])[kind]
        accept, chance = metropolis(jnp.where(apart, deciders, deciders[0]), jnp.where(apart, log_ratio, together))
        start, tilt, plans, own = choose(
            accept, (new.start, new.tilt, new_plans, new_own), (position.start, position.tilt, plans, own)
        )
        shared, slack = choose(accept[0], (new.shared, new.slack), (position.shared, position.slack))
        frame = choose(accept[0], new_frame, frame) if network.learn_slack else frame
        chances += (jnp.arange(len(names)) == kind)[:, None] * chance
        return Position(shared, start, tilt, slack), plans, frame, own, chances, failures + ~solved.all()

    count = jnp.where(dispersing, _DISPERSAL_TRIES, turns * tuning.rounds * len(names))
    carry = chain.position, chain.plans, frame, density(chain.position, chain.plans), jnp.zeros((len(names), tasks)), 0
    position, plans, frame, _, chances, failures = lax.fori_loop(0, count, move, carry)
    chances = jnp.where(dispersing, 0.5, chances / tuning.rounds)
    report = {name: chance if name in PER_TASK else chance[0] for name, chance in zip(names, chances, strict=True)}
    return chain._replace(position=position, plans=plans), frame, report | {"failed": failures / jnp.maximum(count, 1)}
