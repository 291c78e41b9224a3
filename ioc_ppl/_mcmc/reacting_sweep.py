"""One sweep for an expert who reacts.

Each density costs a run of the filter, so a sweep makes few moves, and most are independent proposals from the Gaussian
fit. A position is in that fit's whitened coordinates, in which every candidate lookahead has its mode at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.linalg import choose, matvec
from .._control.problem import Problem
from .._model import parameters
from .._model.network import Sites, Trace, drawn_values, log_terms, run_model
from .._model.reacting_network import ReactingData, reacting_network
from .._model.weights import normalized
from .._types import Array, Flag, Float, Scalar, Whole
from .adaptation import Tuning, adapt
from .randomness import decide, normals, uniform
from .resolving import DISPERSAL_WIDTH, heavy_tailed, log_tail_ratio
from .state import have_their_signs, log_radius_prior

_DOF = 10  # of the independent proposal. In the many dimensions of the noise, heavier tails would seldom land.
_OFFERS = 128  # The first within all bounds is proposed. Several variances may each be at zero.
_WALK_EVERY = 4  # sweeps, as long as the independent proposals land
_DISPERSAL_TURNS = 4
_DISPERSE, _INDEPENDENCE, _START, _WALK = range(4)
_MOVES = {"independence": _INDEPENDENCE, "start": _START, "walk": _WALK}


class Gaussians(NamedTuple):
    """A stand-in for the posterior under each candidate, along the first axis.

    The S shared coordinates are the weights, the free parameters, and the open levels as a `LevelMap` has them.
    """

    signs: Float[Array, "candidates q"]
    centre: Float[Array, "candidates S"]
    root: Float[Array, "candidates S S"]
    start_centre: Float[Array, "candidates T starts"]  # in standard deviations of its prior
    start_slope: Float[Array, "candidates T starts S"]
    start_root: Float[Array, "candidates T starts starts"]
    log_volume: Float[Array, " candidates"]  # of both roots
    chance: Float[Array, " candidates"]  # with which each is proposed


class Position(NamedTuple):
    candidate: Whole
    white: Float[Array, " S"]
    start: Float[Array, "T starts"]  # whitened, given the shared coordinates


class Density(NamedTuple):
    shared: Scalar
    tasks: Float[Array, " T"]
    trials: Float[Array, " D"]  # their log likelihoods, which `tasks` includes


class ReactingState(NamedTuple):
    position: Position
    density: Density
    tuning: Tuning
    sweeps: Whole
    warmup: Whole


def _coordinates(guide: Gaussians, position: Position) -> tuple[Float[Array, " S"], Float[Array, "T starts"]]:
    own: Gaussians = jax.tree.map(lambda leaf: leaf[position.candidate], guide)
    shift = matvec(own.root, position.white)
    return own.centre + shift, own.start_centre + matvec(own.start_slope, shift) + matvec(
        own.start_root, position.start
    )


def _parts(data: ReactingData, shared: Float[Array, "... S"]) -> list[jax.Array]:
    """The weights, the free parameters and the levels."""
    return jnp.split(shared, [len(data.scale.fixed), shared.shape[-1] - len(data.level_map.squared)], axis=-1)


def _within_bounds(data: ReactingData, shared: Float[Array, "... S"]) -> Array:
    weights, _, levels = _parts(data, shared)
    return have_their_signs(data.evidence.beliefs, weights) & (~data.level_map.squared | (levels >= 0)).all(-1)


def _trace_at(problem: Problem, data: ReactingData, guide: Gaussians, position: Position) -> Trace:
    shared, start = _coordinates(guide, position)
    weights, free, levels = _parts(data, shared)
    sites = {
        "shares": normalized(data.evidence.beliefs.present * weights),
        **parameters.constrain(problem, free),
        "start": data.evidence.shifted_start(data.calibration, data.calibration.start_centre, start),
        "levels": levels,
        "candidate": jnp.asarray(position.candidate),
    }
    return run_model(reacting_network, sites, problem, data)


def log_density(problem: Problem, data: ReactingData, guide: Gaussians, position: Position) -> Density:
    """The model's density, times the Jacobians from its sites to a `Position`. The filter runs only within bounds."""
    trace, (coordinates, start) = _trace_at(problem, data, guide, position), _coordinates(guide, position)
    weights, free, _ = _parts(data, coordinates)
    shared = sum(term.sum() for term in log_terms(trace, "shares", "levels", "candidate", *problem.parameters))
    shared += parameters.log_jacobian(problem, free) + log_radius_prior(guide.signs[position.candidate], weights)
    shared = jnp.where(_within_bounds(data, coordinates), shared + guide.log_volume[position.candidate], -jnp.inf)
    trials = lax.cond(
        jnp.isfinite(shared), lambda: log_terms(trace, "recordings")[0], lambda: jnp.zeros(len(data.trials.values))
    )
    tasks = data.evidence.by_task(trials) + sum(log_terms(trace, "start"))
    # The entries of `start` that belong to a known x0 have no effect, and are standard normal as the guide takes them.
    return Density(shared, tasks - (~data.evidence.unknown_start * start**2).sum(1) / 2, trials)


def _propose(
    data: ReactingData, guide: Gaussians, tuning: Tuning, now: Position, move: Array, draws: list[jax.Array]
) -> tuple[Position, Float[Array, " T"]]:
    """A position, and each task's part of log q(old | new) − log q(new | old)."""
    offers, picks, own, count = *draws, len(now.start)
    moments, standard = tuning.white, heavy_tailed(offers, _DOF)

    def independence(width: float) -> tuple[Position, Array]:
        candidates = (uniform(picks)[:, None] > jnp.cumsum(guide.chance)[:-1]).sum(1)
        whites = moments.centre + width * matvec(moments.root, standard)
        first = jnp.argmax(_within_bounds(data, guide.centre[candidates] + matvec(guide.root[candidates], whites)))
        log_ratio = log_tail_ratio(standard[first], moments.whiten(now.white), _DOF)
        log_ratio += jnp.log(guide.chance[now.candidate] / guide.chance[candidates[first]])
        return Position(candidates[first], whites[first], now.start), jnp.full(count, log_ratio / count)

    def crank_nicolson() -> tuple[Position, Array]:
        fresh = tuning.steps["start"][:, None]
        start = jnp.sqrt(1 - fresh**2) * now.start + fresh * own
        return now._replace(start=start), (start**2 - now.start**2).sum(1) / 2

    def walk() -> tuple[Position, Array]:
        step = tuning.steps["walk"] * matvec(moments.root, offers[0, : len(now.white)])
        return now._replace(white=now.white + step), jnp.zeros(count)

    return lax.switch(move, [lambda: independence(DISPERSAL_WIDTH), lambda: independence(1.0), crank_nicolson, walk])


class ReactingScheme(NamedTuple):
    """The sweep for `NetworkGibbs`. It is static."""

    has_starts: bool

    def reported(self, data: ReactingData) -> list[str]:
        """The entries of a sweep's report."""
        return [name for name in (*_MOVES, "failed") if name != "start" or self.has_starts]

    def sites(self, problem: Problem, data: ReactingData, guide: Gaussians, state: ReactingState) -> Sites:
        """The values of the model's latent and deterministic sites, and each trial's log likelihood."""
        trace = _trace_at(problem, data, guide, state.position)
        return drawn_values(trace) | {"log_likelihood": state.density.trials}

    def sweep(
        self, problem: Problem, data: ReactingData, guide: Gaussians, key: Array, state: ReactingState
    ) -> tuple[ReactingState, dict[str, Array]]:
        """The next state, with each move's acceptance (NaN if it sat out) and the share of filters that failed."""
        tuning, count = state.tuning, len(state.position.start)
        first = jnp.where(state.sweeps == 0, _DISPERSAL_TURNS, 0)
        walks: Flag = (tuning.rounds > 1) | (state.sweeps % _WALK_EVERY == 0)
        cycle = jnp.array([_INDEPENDENCE, *[_START] * self.has_starts, _WALK])
        Carry = tuple[Position, Density, Array, Array, Array]

        def take_turn(turn: Array, carry: Carry) -> Carry:
            position, density, chances, turns, failures = carry
            move = jnp.where(turn < first, _DISPERSE, cycle[(turn - first) % len(cycle)])
            shapes = (_OFFERS, len(position.white) + _DOF), (_OFFERS,), position.start.shape, (count,)
            *draws, deciders = normals(jax.random.fold_in(key, turn), *shapes)
            new, log_ratio = _propose(data, guide, tuning, position, move, draws)
            new = choose((move == _DISPERSE) & (turn == 0), position, new)  # A new chain lacks its own density.
            found = log_density(problem, data, guide, new)
            each = log_ratio + found.tasks - density.tasks
            together = each.sum() + found.shared - density.shared
            together = jnp.where((move == _DISPERSE) & jnp.isfinite(together), 0.0, together)
            apart = move == _START
            accept, chance = decide(jnp.where(apart, deciders, deciders[0]), jnp.where(apart, each, together))

            start, tasks = choose(accept, (new.start, found.tasks), (position.start, density.tasks))
            trials = jnp.where(data.trials.folding.repeat(accept[data.trials.owner]), found.trials, density.trials)
            position, shared = choose(accept[0], (new, found.shared), (position, density.shared))
            taken = np.arange(_WALK + 1) == move
            tallies = (
                chances + taken[:, None] * chance,
                turns + taken,
                failures + taken * ~jnp.isfinite(found.trials.sum()),
            )
            return position._replace(start=start), Density(shared, tasks, trials), *tallies

        blank = jnp.zeros((_WALK + 1, count)), jnp.zeros(_WALK + 1), jnp.zeros(_WALK + 1)
        total = first + tuning.rounds * len(cycle) - ~walks
        position, density, chances, turns, failures = lax.fori_loop(0, total, take_turn, (*state[:2], *blank))
        rates = {name: chances[move] / turns[move] for name, move in _MOVES.items()}
        report = rates | {name: rates[name][0] for name in ("independence", "walk")}
        report["failed"] = failures[_INDEPENDENCE:].sum() / turns[_INDEPENDENCE:].sum()
        tuning = lax.cond(
            state.sweeps < state.warmup,
            lambda: adapt(tuning, report, position.white, None, state.sweeps, state.warmup),
            lambda: tuning,
        )
        following = ReactingState(position, density, tuning, state.sweeps + 1, state.warmup)
        return following, {name: report[name].mean() for name in self.reported(data)}
