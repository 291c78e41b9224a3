"""One sweep of the Gibbs sampler, as a pure function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.problem import Problem
from ioc_ppl._mcmc.adaptation import Tuning, adapt
from ioc_ppl._mcmc.noise_block import draw_covariances, move_correlation
from ioc_ppl._model.network import NOISE_SITES, Sites, drawn_values, log_total
from ioc_ppl._model.whitening import NoiseState, Whitener, factorize_noise
from ioc_ppl._types import Array, Scalar, Whole

from .guide import Frame, Guide
from .logs import to_logs
from .metropolis import DISPERSE, IN_LOGS, WEIGHTS, Move, MoveKind, take_turns
from .resolving import whiten_shared
from .sites import GibbsData
from .state import Chain, trace_at

_DISPERSAL_TURNS = 8  # A wide proposal may have no solution, so a new chain tries several.


class GibbsScheme(NamedTuple):
    """The moves of a sweep. It is static: another scheme is another program."""

    inputs: Move  # the block of U
    resolving: tuple[Move, ...]  # none, or with those `IN_LOGS` last
    fill_gaps: bool  # as for `draw_covariance`

    def reported(self, data: GibbsData) -> list[str]:
        """The entries of a sweep's report."""
        correlation = ["correlation"] * (data.evidence.observations.gap is not None)
        resolved = [*(move.name for move in self.resolving), "failed"] if self.resolving else []
        return ["weights", "inputs", "noise", *correlation, *resolved]

    def sites(self, problem: Problem, data: GibbsData, guide: Guide, state: "ChainState") -> Sites:
        """The values of the model's latent and deterministic sites."""
        return drawn_values(trace_at(problem, data, state.chain))

    def sweep(
        self, problem: Problem, data: GibbsData, guide: Guide, key: Array, state: "ChainState"
    ) -> tuple["ChainState", dict[str, Array]]:
        return sweep(problem, data, guide, self, key, state)


class ChainState(NamedTuple):
    """What one sweep hands to the next."""

    chain: Chain
    frame: Frame
    tuning: Tuning
    sweeps: Whole  # how many are done
    warmup: Whole


def move_noise(
    problem: Problem, data: GibbsData, scheme: GibbsScheme, tuning: Tuning, keys: tuple[Array, Array], chain: Chain
) -> tuple[Chain, dict[str, Array]]:
    """The moves of the AR(1) coefficient, of Σ_U and of Λ, and their acceptance."""
    observations = data.evidence.observations

    def log_posterior(noise: NoiseState, whitener: Whitener) -> Scalar:
        trace = trace_at(problem, data, chain._replace(noise=noise, whitener=whitener))
        return log_total(trace, "recordings", *NOISE_SITES)

    noise = chain.noise
    whitener = chain.whitener
    report = dict[str, Array](noise=jnp.array(jnp.nan if data.noise_prior is None else 1.0))
    if observations.gap is not None:
        step = tuning.steps["correlation"]
        noise, whitener, report["correlation"] = move_correlation(data, step, keys[1], noise, whitener, log_posterior)
    if data.noise_prior is not None:
        errors = observations.errors(chain.behaviour.signals)
        noise = draw_covariances(data, scheme.fill_gaps, keys[0], errors, np.ones(len(errors)), noise, whitener)
        whitener = one_kernel(factorize_noise, observations, noise)
    return chain._replace(noise=noise, whitener=whitener), report


def sweep(
    problem: Problem, data: GibbsData, guide: Guide, scheme: GibbsScheme, key: Array, state: ChainState
) -> tuple[ChainState, dict[str, Array]]:
    """Draw Σ_U, β and U, each given the rest, and run the re-solving moves. The first sweep disperses the chain.

    Returns the next state, with each move's acceptance (NaN if it sat out) and the share of re-solves that failed.
    """
    tuning = state.tuning
    noise_key, correlation_key, key = jax.random.split(key, 3)
    chain, report = move_noise(problem, data, scheme, tuning, (noise_key, correlation_key), state.chain)

    # A chain that can't leave its active set must start in the mode's.
    disperse = DISPERSE if scheme.resolving else DISPERSE._replace(kind=DISPERSE.kind | MoveKind.KEEPS_ACTIVE_SET)
    once = [disperse, WEIGHTS, scheme.inputs]
    repeated = len(scheme.resolving) - len(IN_LOGS) * ~jnp.asarray(guide.in_logs) if scheme.resolving else 0
    moves = [*once, *scheme.resolving]
    # Where the turns of each of the first three end. After them the re-solving moves go round.
    ends = jnp.cumsum(jnp.array([jnp.where(state.sweeps == 0, _DISPERSAL_TURNS, 0), guide.draws_weights, 1]))

    def move_at(turn: Array) -> Array:
        return (turn >= ends).sum() + jnp.maximum(turn - ends[-1], 0) % jnp.maximum(repeated, 1)

    count = ends[-1] + tuning.rounds * repeated
    chain, frame, tally = take_turns(problem, data, guide, tuning, moves, move_at, count, key, chain, state.frame)
    for move, chances in zip(moves, tally.chances / tally.turns[:, None], strict=True):
        report[move.name] = chances if MoveKind.PER_TASK in move.kind else chances[0]
    report["failed"] = tally.failures[len(once) :].sum() / tally.turns[len(once) :].sum()

    point = whiten_shared(frame, chain.position), to_logs(guide.signs, chain.position.shared)
    tuning = adapt(tuning, report, *point, state.sweeps, state.warmup)
    following = ChainState(chain, frame, tuning, state.sweeps + 1, state.warmup)
    return following, {name: report[name].mean() for name in scheme.reported(data)}
