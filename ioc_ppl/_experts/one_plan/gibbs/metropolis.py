"""The Metropolis–Hastings moves of the weights and the trajectories.

Each proposes a position, where the demonstrator is solved and the NumPyro model is run. They take turns in one loop,
so that the solver is compiled once.
"""

import enum
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ioc_ppl._control.problem import Problem
from ioc_ppl._mcmc.adaptation import Tally, Tuning
from ioc_ppl._mcmc.randomness import decide_by_task, normals
from ioc_ppl._types import Array, Bool, Float, Whole

from ..plans import Behaviour, behave
from . import logs, resolving
from .guide import Frame, Guide, Position
from .inputs_block import draw_inputs, walk_inputs
from .sites import GibbsData
from .state import Chain, Density, Normals, Proposal, Setting, log_density, tasks_at
from .weights_block import log_volume_ratio, propose_weights

Tree = TypeVar("Tree")


class MoveKind(enum.Flag):
    """What the acceptance of a move must allow for."""

    PLAIN = 0
    PER_TASK = enum.auto()  # It leaves the shared unknowns alone, so each task accepts its own part.
    KEEPS_ACTIVE_SET = enum.auto()
    HOLDS_INPUTS = enum.auto()  # It is stated in (θ, λ, U), so the volume term counts.
    FORCED = enum.auto()  # It is accepted wherever the density isn't zero.


Has: TypeAlias = Callable[[MoveKind], Array]
"""Whether the move whose turn it is has a kind."""


class Move(NamedTuple):
    """A proposal, with how to accept it."""

    name: str  # of its acceptance in `sample_stats`, and of its step in `Tuning`
    propose: Callable[[Setting], Proposal]
    kind: MoveKind = MoveKind.PLAIN


WEIGHTS = Move("weights", propose_weights, MoveKind.KEEPS_ACTIVE_SET | MoveKind.HOLDS_INPUTS)
GAUSSIAN_INPUTS = Move("inputs", draw_inputs, MoveKind.KEEPS_ACTIVE_SET | MoveKind.PER_TASK)
WALKING_INPUTS = GAUSSIAN_INPUTS._replace(propose=walk_inputs)
DISPERSE = Move("disperse", resolving.disperse, MoveKind.FORCED)
RESOLVING = (
    Move("independence", resolving.independence),
    Move("walk", resolving.walk),
    Move("tilt", resolving.crank_nicolson, MoveKind.PER_TASK),
)
# The guide's ridge ends where an input saturates. These two don't rely on it.
OFF_THE_RIDGE = (
    Move("independence_given_tilt", partial(resolving.independence, carry_tilt=False)),
    Move("prior_tilt", resolving.prior_crank_nicolson, MoveKind.PER_TASK),
)
IN_LOGS = Move("independence_in_logs", logs.independence), Move("walk_in_logs", logs.walk)
OF_THE_SLACK = Move("slack", resolving.rescale_slack), Move("slack_given_tilt", resolving.slack_given_tilt)


def take_turns(
    problem: Problem,
    data: GibbsData,
    guide: Guide,
    tuning: Tuning,
    moves: Sequence[Move],
    move_at: Callable[[Array], Array],
    turns: Whole,
    key: Array,
    chain: Chain,
    frame: Frame,
) -> tuple[Chain, Frame, Tally]:
    """Run moves[move_at(turn)] in each of the turns."""
    count = len(chain.position.start)
    density_at = partial(log_density, problem, data, guide.signs)
    Carry = tuple[Position, Behaviour, Frame, Density, Tally]

    def take_turn(turn: Array, carry: Carry) -> Carry:
        position, behaviour, frame, density, tally = carry
        index = move_at(turn)
        own_key = jax.random.fold_in(key, turn)

        def has(kind: MoveKind) -> Array:
            return jnp.array([kind in move.kind for move in moves])[index]

        *draws, deciders = normals(own_key, *resolving.draw_shapes(position, frame), (count,))
        now = chain._replace(position=position, behaviour=behaviour)

        def proposing(move: Move) -> Callable[[], Proposal]:
            drawn = Normals(draws[0], draws[1], draws[2], jax.random.fold_in(own_key, 1))
            return lambda: move.propose(Setting(problem, data, guide, tuning, frame, now, drawn))

        new = lax.switch(index, [proposing(move) for move in moves])
        shared = density_at(now._replace(position=new.position)).shared
        possible = jnp.isfinite(shared) & jnp.isfinite(new.log_ratio).any()
        proposed = tasks_at(problem, data, new.position)
        found = lax.cond(
            possible, lambda: behave(problem, data.evidence.folding, proposed, new.start), lambda: behaviour
        )
        tasks = density_at(now._replace(position=new.position, behaviour=found)).tasks
        each = new.log_ratio + tasks - density.tasks + _corrections(data, has, behaviour, found)
        strayed = _on_another_branch(data, guide, found)
        failed = ~found.converged.all() | strayed.any() & (each.sum() + shared > density.shared)
        apart = has(MoveKind.PER_TASK) & (data.evidence.observations.straightening is None)  # It ties the tasks.
        decided = partial(decide_by_task, deciders, apart=apart, forced=has(MoveKind.FORCED))
        accept, chance = decided(jnp.where(strayed, -jnp.inf, each), shared - density.shared)

        offered = new.position.start, new.position.tilt, found, tasks
        kept = position.start, position.tilt, behaviour, density.tasks
        start, tilt, behaviour, tasks = _per_task(data, accept, offered, kept)
        position, frame, shared = lax.cond(
            accept[0], lambda: (new.position, new.frame, shared), lambda: (position, frame, density.shared)
        )
        tally = tally.after(index, chance, failed)
        return position._replace(start=start, tilt=tilt), behaviour, frame, Density(shared, tasks), tally

    first = chain.position, chain.behaviour, frame, density_at(chain), Tally.blank(len(moves), count)
    position, behaviour, frame, _, tally = lax.fori_loop(0, turns, take_turn, first)
    return chain._replace(position=position, behaviour=behaviour), frame, tally


def _on_another_branch(data: GibbsData, guide: Guide, found: Behaviour) -> Bool[Array, " T"]:
    """Whether a solve crossed negative curvature, and ended a whole size away from the mode's trajectory.

    Which minimum it finds there is a matter of chance. A chain that accepted one which fits better couldn't leave.
    """
    sizes = data.calibration.variable_size
    distance = jnp.abs(found.start.point.variables - guide.reference.point.variables)
    return found.indefinite & data.evidence.folding.gather((distance > sizes).any((1, 2)), "any")


def _corrections(data: GibbsData, has: Has, old: Behaviour, new: Behaviour) -> Float[Array, " T"]:
    """What the solve adds to each task's log ratio: the volume term if the move needs it, or −∞ if it is invalid."""
    holds_inputs = has(MoveKind.HOLDS_INPUTS)
    volume = lax.cond(holds_inputs, lambda: log_volume_ratio(data, old, new), lambda: jnp.zeros_like(old.cost))
    valid = new.converged & (~has(MoveKind.KEEPS_ACTIVE_SET) | _on_same_face(data, old, new))
    return jnp.where(valid, volume, -jnp.inf)


def _on_same_face(data: GibbsData, old: Behaviour, new: Behaviour) -> Bool[Array, " T"]:
    """Whether the solver kept the active set, and its start was near a minimum."""
    same = ((old.system.stiffness > 0) == (new.system.stiffness > 0)).all((1, 2))
    return data.evidence.folding.gather(same, "all") & ~new.saddle


def _per_task(data: GibbsData, accept: Bool[Array, " T"], new: Tree, old: Tree) -> Tree:
    if len(accept) == 1:  # A branch needs no compiled kernels, but takes all tasks alike.
        return lax.cond(accept[0], lambda: new, lambda: old)
    return data.evidence.folding.choose(accept, new, old)
