"""One sweep for an expert who states a likelihood.

Each density costs a pass over all trials, so a sweep makes few moves, and all are shaped by the
Gaussian fit. A position is in that fit's whitened coordinates, in which every variant has its mode at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ioc_ppl._control.linalg import choose, matvec
from ioc_ppl._control.problem import Problem
from ioc_ppl._mcmc.adaptation import Tally, Tuning, adapt
from ioc_ppl._mcmc.randomness import (
    DISPERSAL_WIDTH,
    decide_by_task,
    heavy_tailed,
    log_tail_ratio,
    normals,
    renewed,
    uniform,
)
from ioc_ppl._mcmc.shares import have_their_signs, log_radius_prior
from ioc_ppl._model import parameters
from ioc_ppl._model.network import NetworkData, Sites, Trace, drawn_values, log_terms, log_total, run_model
from ioc_ppl._model.weights import normalized
from ioc_ppl._types import Array, Float, Scalar, Whole

_DOF = 10  # of the independent proposal. In the many dimensions of the noise, heavier tails would seldom land.
_OFFERS = 128  # The first within all bounds is proposed. Several variances may each be at zero.
_WALK_DOF = 2
_JUMPS_WANTED = 0.55  # in a sweep. Where fewer land, the posterior has tails in which they stick.
_DISPERSAL_TURNS = 4
_DISPERSE, _INDEPENDENCE, _START, _WALK = range(4)
_MOVES = {"independence": _INDEPENDENCE, "start": _START, "walk": _WALK}


class Gaussians(NamedTuple):
    """A stand-in for the posterior under each candidate, along the first axis.

    The S shared coordinates are the weights, the free parameters, and the open levels. An sd is
    `softness`·sinh of its coordinate: linear near zero, and beyond that a log, in which its posterior is less skewed.
    """

    signs: Float[Array, "candidates q"]
    centre: Float[Array, "candidates S"]
    root: Float[Array, "candidates S S"]
    start_centre: Float[Array, "candidates T starts"]  # in standard deviations of its prior
    start_slope: Float[Array, "candidates T starts S"]
    start_root: Float[Array, "candidates T starts starts"]
    softness: Float[Array, "candidates open"]  # in the units of the `LevelMap`
    log_volume: Float[Array, " candidates"]  # of both roots
    chance: Float[Array, " candidates"]  # with which each is proposed


class WhitePosition(NamedTuple):
    """Where a chain stands, in the coordinates of its variant's Gaussian."""

    candidate: Whole
    white: Float[Array, " S"]
    start: Float[Array, "T starts"]  # whitened, given the shared coordinates


class TrialDensity(NamedTuple):
    """The log posterior of a position, in the parts that accept by themselves."""

    shared: Scalar
    tasks: Float[Array, " T"]
    trials: Float[Array, " D"]  # their log likelihoods, which `tasks` includes


class ScoredState(NamedTuple):
    """What one sweep hands to the next."""

    position: WhitePosition
    density: TrialDensity
    tuning: Tuning
    sweeps: Whole
    warmup: Whole


def _coordinates(guide: Gaussians, position: WhitePosition) -> tuple[Float[Array, " S"], Float[Array, "T starts"]]:
    own: Gaussians = jax.tree.map(lambda leaf: leaf[position.candidate], guide)
    shift = matvec(own.root, position.white)
    start = own.start_centre + matvec(own.start_slope, shift) + matvec(own.start_root, position.start)
    return own.centre + shift, start


def _parts(data: NetworkData, shared: Float[Array, "... S"]) -> list[jax.Array]:
    """The weights, the free parameters and the levels."""
    return jnp.split(shared, [len(data.scale.fixed), shared.shape[-1] - len(data.level_map.squared)], axis=-1)


def _within_bounds(data: NetworkData, shared: Float[Array, "... S"]) -> Array:
    weights, _, levels = _parts(data, shared)
    return have_their_signs(data.evidence.beliefs, weights) & (~data.level_map.squared | (levels >= 0)).all(-1)


def _trace_at(problem: Problem, data: NetworkData, guide: Gaussians, position: WhitePosition) -> Trace:
    shared, start = _coordinates(guide, position)
    weights, free, levels = _parts(data, shared)
    sites = {
        "shares": normalized(data.evidence.beliefs.present * weights),
        **parameters.constrain(problem, free),
        "start": data.evidence.shifted_start(data.calibration, data.calibration.start_centre, start),
        "levels": jnp.where(data.level_map.squared, jnp.asarray(guide.softness)[0] * jnp.sinh(levels), levels),
        "candidate": jnp.asarray(position.candidate),
    }
    return run_model(problem, data, None, sites)


def _log_density(problem: Problem, data: NetworkData, guide: Gaussians, position: WhitePosition) -> TrialDensity:
    """The model's density, times the Jacobians from its sites to a `WhitePosition`. It is cheap out of bounds."""
    trace = _trace_at(problem, data, guide, position)
    coordinates, start = _coordinates(guide, position)
    weights, free, levels = _parts(data, coordinates)
    shared = log_total(trace, "shares", "levels", "candidate", *problem.parameters)
    shared += parameters.log_jacobian(problem, free) + log_radius_prior(guide.signs[position.candidate], weights)
    shared += jnp.where(data.level_map.squared, jnp.log(jnp.cosh(levels)), 0.0).sum()
    shared = jnp.where(_within_bounds(data, coordinates), shared + guide.log_volume[position.candidate], -jnp.inf)
    nothing = jnp.zeros(len(data.evidence.observations.count))
    trials = lax.cond(jnp.isfinite(shared), lambda: log_terms(trace, "recordings")[0], lambda: nothing)
    tasks = data.evidence.by_task(trials) + sum(log_terms(trace, "start"))
    # The entries of `start` that belong to a known x0 have no effect, and are standard normal as the guide takes them.
    return TrialDensity(shared, tasks - (~data.evidence.unknown_start * start**2).sum(1) / 2, trials)


def _propose(
    data: NetworkData, guide: Gaussians, tuning: Tuning, now: WhitePosition, move: Array, draws: list[jax.Array]
) -> tuple[WhitePosition, Float[Array, " T"]]:
    """A position, and each task's part of log q(old | new) − log q(new | old)."""
    offers, picks, own = draws
    count = len(now.start)
    moments = tuning.white
    standard = heavy_tailed(offers, _DOF)

    def independence(width: float) -> tuple[WhitePosition, Array]:
        candidates = (uniform(picks)[:, None] > jnp.cumsum(guide.chance)[:-1]).sum(1)
        whites = moments.centre + width * matvec(moments.root, standard)
        first = jnp.argmax(_within_bounds(data, guide.centre[candidates] + matvec(guide.root[candidates], whites)))
        log_ratio = log_tail_ratio(standard[first], moments.whiten(now.white), _DOF)
        log_ratio += jnp.log(guide.chance[now.candidate] / guide.chance[candidates[first]])
        return WhitePosition(candidates[first], whites[first], now.start), jnp.full(count, log_ratio / count)

    def crank_nicolson() -> tuple[WhitePosition, Array]:
        fresh = tuning.steps["start"][:, None]
        start = jnp.sqrt(1 - fresh**2) * now.start + fresh * own
        return now._replace(start=start), (start**2 - now.start**2).sum(1) / 2

    def walk() -> tuple[WhitePosition, Array]:
        """It keeps a Student-t with heavier tails, so it soon leads out of one in which independent proposals stick."""
        draws = jnp.append(offers[0, : len(now.white)], offers[1, : len(now.white) + _WALK_DOF])
        new, log_ratio = renewed(moments.whiten(now.white), tuning.steps["heavy_walk"], draws)
        return now._replace(white=moments.centre + matvec(moments.root, new)), jnp.full(count, log_ratio / count)

    return lax.switch(move, [lambda: independence(DISPERSAL_WIDTH), lambda: independence(1.0), crank_nicolson, walk])


class ScoredScheme(NamedTuple):
    """Its `Sweeps`."""

    has_starts: bool

    def reported(self, data: NetworkData) -> list[str]:
        return [name for name in (*_MOVES, "failed") if name != "start" or self.has_starts]

    def sites(self, problem: Problem, data: NetworkData, guide: Gaussians, state: ScoredState) -> Sites:
        """The values of the model's latent and deterministic sites, and each trial's log likelihood."""
        trace = _trace_at(problem, data, guide, state.position)
        return drawn_values(trace) | {"log_likelihood": state.density.trials}

    def sweep(
        self, problem: Problem, data: NetworkData, guide: Gaussians, key: Array, state: ScoredState
    ) -> tuple[ScoredState, dict[str, Array]]:
        tuning = state.tuning
        count = len(state.position.start)
        first = jnp.where(state.sweeps == 0, _DISPERSAL_TURNS, 0)
        cycle = jnp.array([_INDEPENDENCE, *[_START] * self.has_starts, _WALK])
        Carry = tuple[WhitePosition, TrialDensity, Tally]

        def take_turn(turn: Array, carry: Carry) -> Carry:
            position, density, tally = carry
            move = jnp.where(turn < first, _DISPERSE, cycle[(turn - first) % len(cycle)])
            shapes = (_OFFERS, len(position.white) + _DOF), (_OFFERS,), position.start.shape, (count,)
            *draws, deciders = normals(jax.random.fold_in(key, turn), *shapes)
            new, log_ratio = _propose(data, guide, tuning, position, move, draws)
            new = choose((move == _DISPERSE) & (turn == 0), position, new)  # A new chain lacks its own density.
            found = _log_density(problem, data, guide, new)
            each = log_ratio + found.tasks - density.tasks
            rise = found.shared - density.shared
            accept, chance = decide_by_task(deciders, each, rise, apart=move == _START, forced=move == _DISPERSE)
            start, tasks = choose(accept, (new.start, found.tasks), (position.start, density.tasks))
            trials = jnp.where(data.evidence.by_group(accept), found.trials, density.trials)
            position, shared = choose(accept[0], (new, found.shared), (position, density.shared))
            tally = tally.after(move, chance, ~jnp.isfinite(found.trials.sum()))
            return position._replace(start=start), TrialDensity(shared, tasks, trials), tally

        carry: Carry = state.position, state.density, Tally.blank(_WALK + 1, count)
        total = first + tuning.rounds * len(cycle)
        position, density, (chances, turns, failures) = lax.fori_loop(0, total, take_turn, carry)
        rates = {name: chances[move] / turns[move] for name, move in _MOVES.items()}
        report = rates | {name: rates[name][0] for name in ("independence", "walk")}
        report["failed"] = failures[_INDEPENDENCE:].sum() / turns[_INDEPENDENCE:].sum()
        acceptance = report | {"heavy_walk": report["walk"]}
        tuning = adapt(tuning, acceptance, position.white, None, state.sweeps, state.warmup, _JUMPS_WANTED)
        following = ScoredState(position, density, tuning, state.sweeps + 1, state.warmup)
        return following, {name: report[name].mean() for name in self.reported(data)}
