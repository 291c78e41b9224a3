"""One sweep of all the moves, as a pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._control.problem import Problem
from .._model.network import Network
from .adaptation import Tuning, adapt
from .guide import Frame, Guide
from .noise_moves import draw_covariance, move_correlation
from .paper_moves import Shape, move_inputs, move_weights
from .proposals import repertoire, whiten_shared
from .resolve_moves import resolve_moves
from .state import Chain


class Moves(NamedTuple):
    """Which moves run. It is static."""

    resolve: bool
    shape: Shape | None  # None if the paper's moves of β and U sit out

    def reported(self, network: Network, guide: Guide) -> list[str]:
        """The entries of a sweep's report."""
        runs = {
            "weights": self.shape is not None,
            "inputs": self.shape is not None,
            "noise": network.noise_prior is not None,
            "correlation": network.observations.gap is not None,
            **dict.fromkeys([*repertoire(network, guide), "failed"], self.resolve),
        }
        return [name for name, running in runs.items() if running]


class State(NamedTuple):
    chain: Chain
    frame: Frame
    tuning: Tuning
    sweep: Any  # how many are done
    warmup: Any
    key: Any  # (2,) uint32


def sweep(
    problem: Problem, network: Network, guide: Guide, moves: Moves, state: State
) -> tuple[State, dict[str, Array]]:
    """The next state, each move's acceptance and the share of failed solves. The first sweep disperses the chain."""
    chain, frame, tuning = state.chain, state.frame, state.tuning
    keys = jax.random.split(
        jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.sweep), 5
    )
    report: dict[str, Array] = {}
    if moves.shape is not None:

        def again(turn: Array, carry: tuple[Chain, Array]) -> tuple[Chain, Array]:
            key = jax.random.fold_in(keys[0], turn)
            moved, chance = move_weights(problem, network, guide, tuning.steps["weights"], key, carry[0])
            return moved, carry[1] + chance / tuning.rounds

        chain, report["weights"] = jax.lax.fori_loop(0, tuning.rounds, again, (chain, jnp.zeros(())))
        chain, report["inputs"] = move_inputs(
            problem, network, guide, moves.shape, tuning.steps["inputs"], keys[1], chain
        )
    if network.noise_prior is not None:
        chain, report["noise"] = draw_covariance(network, network.noise_prior, keys[2], chain), jnp.ones(())
    if network.observations.gap is not None:
        chain, report["correlation"] = move_correlation(network, tuning.steps["correlation"], keys[3], chain)
    turns = jnp.where(state.sweep == 0, -1, int(moves.resolve))
    chain, frame, resolved = resolve_moves(problem, network, guide, tuning, keys[4], chain, frame, turns)
    report |= resolved if moves.resolve else {}

    tuning = adapt(tuning, report, whiten_shared(frame, chain.position), state.sweep, state.warmup)
    state = state._replace(chain=chain, frame=frame, tuning=tuning, sweep=state.sweep + 1)
    return state, {name: value.mean() for name, value in report.items()}
