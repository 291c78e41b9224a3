"""One sweep for a population.

Given the spreads, the Gaussian of `nested.py` stands in for the posterior. Each move redraws one level of it, as
a Gibbs draw would, and holds the whitened coordinates of the levels below. So a member that has much to say stays where
it is, as in a centred sampler, and one that has little follows along, as in a non-centred one. The NumPyro model then
decides, and members and groups each accept their own part.

Where a weight may be zero, the likelihood is flat far down in its log, and that Gaussian would hold a chain too close.
So every third round is guided by a loose one, which leaves such directions to the prior.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import choose
from ioc_ppl._control.problem import Problem
from ioc_ppl._mcmc.noise_block import draw_covariances, move_correlation
from ioc_ppl._mcmc.randomness import DISPERSAL_WIDTH, decide, normals
from ioc_ppl._model import parameters
from ioc_ppl._model.network import (
    NOISE_SITES,
    Sites,
    SolvedSignals,
    Trace,
    drawn_values,
    log_terms,
    log_total,
    noise_sites,
    run_model,
)
from ioc_ppl._model.whitening import NoiseState, Whitener, factorize_noise
from ioc_ppl._types import Array, Float, Scalar, Whole

from .guide import NestedGuide, NestedPosition
from .moves import GROUPS, KINDS, MEMBERS, SHARED, PopulationTuning, Proposed, Turn, propose
from .nested import Blocks, expanded_likelihood, whiten
from .sites import TOP_SITES, PopulationData, log_size, member_tasks, noise_scales
from .traits import Latents

_DISPERSAL_ROUNDS = 2
_LOOSE_EVERY = 3  # rounds
_NAMES = {MEMBERS: "members", GROUPS: "groups", SHARED: "shared"}


class NestedDensity(NamedTuple):
    """The log posterior of a position, in the parts that accept by themselves."""

    shared: Scalar
    groups: Float[Array, " G"]
    members: Float[Array, " M"]
    trials: Float[Array, " groups"]  # the observations' log likelihoods, which `members` includes


class PopulationState(NamedTuple):
    """What one sweep hands to the next."""

    position: NestedPosition
    plans: SolvedSignals
    noise: NoiseState
    density: NestedDensity
    tuning: PopulationTuning
    sweeps: Whole
    warmup: Whole


def _latents(data: PopulationData, guide: NestedGuide, position: NestedPosition) -> Latents:
    traits = guide.centre(position.candidate).members + guide.unbent(position)[0]
    latents = guide.nesting.latents(data.pooling.traits, *position)
    mode, logs = _stretches(data, guide, position)
    return latents._replace(traits=traits, levels=jnp.where(logs == 0, latents.levels, mode * jnp.exp(logs)))


def _stretches(data: PopulationData, guide: NestedGuide, position: NestedPosition) -> tuple[Array, Array]:
    """The levels at the mode, and the logs of their ratios to that where a position holds those, or else zero.

    It does so above the mode, since an sd's posterior has a long upper tail. For an sd that can't be zero it does so
    below too, since the members' own logs can make up for any change of it.
    """
    squared = data.level_map.squared
    now, mode = (top[len(top) - len(squared) :] for top in (position.blocks.top, guide.centre(position.candidate).top))
    logged = squared & ((now > mode) | guide.mode(position.candidate).above_zero)
    return mode, jnp.where(logged, now / mode - 1, 0.0)


def _trace_at(problem: Problem, data: PopulationData, guide: NestedGuide, state: PopulationState) -> Trace:
    latents = _latents(data, guide, state.position)
    sites: Sites = {name: jnp.asarray(value) for name, value in latents._asdict().items() if name != "free"}
    sites |= parameters.constrain(problem, latents.free) | noise_sites(state.noise)
    return run_model(problem, data, state.plans, sites | {"start": state.position.blocks.starts})


def _by_member(data: PopulationData, values: Float[Array, " T"]) -> Float[Array, " M"]:
    return jax.ops.segment_sum(values, data.pooling.member, len(data.pooling.places.rows), indices_are_sorted=True)


def _by_group(guide: NestedGuide, values: Float[Array, " M"]) -> Float[Array, " G"]:
    return jax.ops.segment_sum(values, guide.nesting.group, len(guide.nesting.listed))


class PopulationScheme(NamedTuple):
    """Its `Sweeps`.

    Attributes:
        exact: if not, the likelihood's expansion takes its place, and the noise stays as it is. Nothing is solved then.
        fill_gaps: as for `draw_covariance`.
    """

    exact: bool
    fill_gaps: bool

    def _moves(self, data: PopulationData) -> list[int]:
        return [SHARED, *[GROUPS] * bool(data.pooling.traits.grouping.size), MEMBERS]

    def _noise_moves(self, data: PopulationData) -> list[str]:
        if not self.exact:
            return []
        correlated = data.evidence.observations.gap is not None
        return ["noise"] * (data.noise_prior is not None) + ["correlation"] * correlated

    def reported(self, data: PopulationData) -> list[str]:
        return [*(_NAMES[move] for move in self._moves(data)), *self._noise_moves(data), "failed"]

    def sites(self, problem: Problem, data: PopulationData, guide: NestedGuide, state: PopulationState) -> Sites:
        """The values of the model's sites, and the log likelihoods of the trials, the members and the groups.

        A member's own traits are integrated out of its likelihood by reciprocal importance sampling: the mean of the
        inverse over the draws is exact, and that is what leaving it out takes.
        """
        factor = guide.factor(data.pooling.traits, state.position)
        white = whiten(guide.nesting, factor, guide.change(state.position))
        members = state.density.members - factor.members.log_density(white.members)
        trials = state.density.trials
        if self.exact and guide.each is not None:  # The condensed likelihood leaves out the scatter between repeats.
            by_trial = data.observing(guide.each)
            plans = state.plans._replace(whitener=factorize_noise(guide.each, state.noise))
            whole = log_terms(_trace_at(problem, by_trial, guide, state._replace(plans=plans)), "recordings")[0]
            members = members + _by_member(data, by_trial.evidence.by_task(whole) - data.evidence.by_task(trials))
            trials = whole
        members -= _by_member(data, factor.starts.log_density(white.starts))
        groups = _by_group(guide, members) + state.density.groups - factor.groups.log_density(white.groups)
        likelihoods = {"log_likelihood": trials, "by_member": members, "by_group": groups}
        return drawn_values(_trace_at(problem, data, guide, state)) | likelihoods

    def density(
        self, problem: Problem, data: PopulationData, guide: NestedGuide, state: PopulationState
    ) -> NestedDensity:
        """The model's density, times the Jacobians from its sites to a `NestedPosition`."""
        trace = _trace_at(problem, data, guide, state)
        others = len(guide.nesting.minor)
        shared = log_total(trace, *TOP_SITES, *problem.parameters)
        latents = _latents(data, guide, state.position)
        shared += parameters.log_jacobian(problem, latents.free)
        shared += self.exact * _stretches(data, guide, state.position)[1].sum()
        shared = jnp.where((data.level_map.squared & (latents.levels < 0)).any(), -jnp.inf, shared)
        offsets, *_ = *log_terms(trace, "offsets"), jnp.zeros(1)
        change, log_jacobian = guide.unbent(state.position)
        members = log_terms(trace, "traits")[0] + log_jacobian
        trials: Array = jnp.zeros(len(data.evidence.observations.count))
        if self.exact:
            trials = log_terms(trace, "recordings")[0]
            tasks = data.evidence.by_task(trials) + sum(log_terms(trace, "start"))
        else:
            expansion, bends, forms, *_ = guide.mode(state.position.candidate)
            linear = guide.change(state.position)._replace(members=bends.linear(change))
            own, tasks = expanded_likelihood(guide.nesting, expansion.starts, forms, linear)
            members += own
        members += _by_member(data, tasks)
        return NestedDensity(shared + offsets[:others].sum(), offsets[others:], members, trials)

    def sweep(
        self, problem: Problem, data: PopulationData, guide: NestedGuide, key: Array, state: PopulationState
    ) -> tuple[PopulationState, dict[str, Array]]:
        """The next state, with each move's acceptance and the share of members whose solves failed."""
        cycle = jnp.array(self._moves(data))
        tuning = state.tuning
        of_noise = self._noise_moves(data)
        # A new chain first finds its own density, and then disperses.
        first = jnp.where(state.sweeps == 0, 1 + _DISPERSAL_ROUNDS * len(cycle), 0)
        Carry = tuple[PopulationState, dict[str, Array], Array, Array, Array]
        blank = dict.fromkeys(of_noise, jnp.zeros(()))

        def take_turn(turn: Array, carry: Carry) -> Carry:
            state, report, chances, turns, failures = carry
            lap, index = jnp.divmod(turn - first, len(cycle))
            forced = turn < first
            keys = jax.random.split(jax.random.fold_in(key, turn))
            if of_noise:
                moving = partial(self._move_noise, problem, data, guide, keys[1])
                state, found = lax.cond(~forced & (index == 0), moving, lambda state: (state, blank), state)
                report = {name: report[name] + found[name] / tuning.rounds for name in of_noise}
            move = cycle[index]
            kind = ~forced * ((state.sweeps * tuning.rounds + lap) % _LOOSE_EVERY == 0)
            now = Turn(move, kind, jnp.where(forced, DISPERSAL_WIDTH, 1.0), tuning)
            new = propose(data, guide, now, state.position, keys[0])
            stays = forced & (turn == 0)
            position = choose(stays, state.position, new.position)
            trial = self._solved(problem, data, guide, state._replace(position=position))
            state, chance = _decide(data, guide, state, trial, new, jnp.where(stays, SHARED, move), forced)
            counted = ~forced * jnp.outer(np.arange(len(_NAMES)) == move, np.arange(KINDS) == kind)[..., None]
            failed = ~forced * (~jnp.isfinite(trial.density.members)).mean()
            return state, report, chances + counted * chance, turns + counted, failures + failed

        tallies = jnp.zeros((len(_NAMES), KINDS, len(data.pooling.places.rows))), jnp.zeros((len(_NAMES), KINDS, 1))
        count = first + tuning.rounds * len(cycle)
        carry = state, blank, *tallies, jnp.zeros(())
        state, report, chances, turns, failures = lax.fori_loop(0, count, take_turn, carry)
        deciding = {MEMBERS: slice(None), GROUPS: guide.nesting.listed[:, 0], SHARED: 0}
        rates = report | {_NAMES[move]: (chances / turns)[move][:, deciding[move]] for move in self._moves(data)}
        watched = jnp.concatenate([jnp.ravel(part) for part in (*state.position.blocks[:3], state.position.spreads)])
        tune = partial(tuning.adapted, rates, state.position.spreads.ravel(), watched, state.sweeps, state.warmup)
        tuning = lax.cond(state.sweeps < state.warmup, tune, lambda: tuning)
        report |= {_NAMES[move]: chances[move].sum(0).mean() / turns[move].sum() for move in self._moves(data)}
        return state._replace(tuning=tuning, sweeps=state.sweeps + 1), report | {"failed": failures / turns.sum()}

    def _solved(
        self, problem: Problem, data: PopulationData, guide: NestedGuide, state: PopulationState
    ) -> PopulationState:
        """The state with the plans and the density of its position."""
        if self.exact:
            tasks = member_tasks(problem, data, _latents(data, guide, state.position), state.position.blocks.starts)
            found = data.expert.signals(problem, data, tasks, state.plans.signals)
            state = state._replace(plans=state.plans._replace(signals=found))
        return state._replace(density=self.density(problem, data, guide, state))

    def _move_noise(
        self, problem: Problem, data: PopulationData, guide: NestedGuide, key: Array, state: PopulationState
    ) -> tuple[PopulationState, dict[str, Array]]:
        """The paper's draw of Σ_U (eq:fullSigmaU), and the AR(1) coefficient's move."""
        keys = jax.random.split(key, 3)
        each = data.evidence.observations
        report: dict[str, Array] = {}
        plans = state.plans
        noise = state.noise
        blocks = state.position.blocks
        intercept = len(data.pooling.traits.loading) - 1

        def with_noise(new: NoiseState, whitener: Whitener) -> PopulationState:
            """Where the traits hold the noise's size, they take over the change of Σ_U's."""
            changed = state._replace(noise=new, plans=plans._replace(whitener=whitener))
            if not data.pooling.rescaled:
                return changed
            shift = log_size(data, *new[:2]) - log_size(data, *state.noise[:2])
            top = jnp.asarray(blocks.top).at[intercept].add(shift / data.pooling.traits.coefficient_sd[0, -1])
            moved = blocks._replace(top=top, members=jnp.asarray(blocks.members).at[:, -1].add(shift))
            return changed._replace(position=state.position._replace(blocks=moved))

        def log_posterior(names: tuple[str, ...], new: NoiseState, whitener: Whitener) -> Scalar:
            return log_total(_trace_at(problem, data, guide, with_noise(new, whitener)), "coefficients", *names)

        whitener = plans.whitener
        if each.gap is not None:
            step = state.tuning.steps["correlation"]
            density = partial(log_posterior, ("recordings", *NOISE_SITES))
            noise, whitener, report["correlation"] = move_correlation(data, step, keys[2], noise, whitener, density)
        if data.noise_prior is not None:
            scales = noise_scales(data, _latents(data, guide, state.position), state.noise)
            factors = data.evidence.by_group(scales[:, -1])
            new = draw_covariances(data, self.fill_gaps, keys[0], each.errors(plans.signals), factors, noise, whitener)
            report["noise"] = jnp.ones(())
            if data.pooling.rescaled:
                rise = log_posterior((), new, whitener) - log_posterior((), noise, whitener)
                accept, report["noise"] = decide(normals(keys[1], ())[0], rise)
                new = new._replace(cov=choose(accept, new.cov, noise.cov))
            noise = new
            whitener = factorize_noise(each, noise)
        moved = with_noise(noise, whitener)
        return moved._replace(density=self.density(problem, data, guide, moved)), report


def _decide(
    data: PopulationData,
    guide: NestedGuide,
    old: PopulationState,
    trial: PopulationState,
    new: Proposed,
    move: Array,
    forced: Array,
) -> tuple[PopulationState, Float[Array, " M"]]:
    """The next state, and the chance with which each member's part was accepted."""
    nesting = guide.nesting
    before = old.density
    after = trial.density
    members = after.members - before.members + new.members
    groups = _by_group(guide, members) + after.groups - before.groups + new.groups
    together = groups.sum() + after.shared - before.shared + new.shared
    log_ratio = jnp.select([move == MEMBERS, move == GROUPS], [members, groups[nesting.group]], together)
    deciders = new.deciders[jnp.select([move == MEMBERS, move == GROUPS], [np.arange(len(members)), nesting.group], 0)]
    accept, chance = decide(deciders, jnp.where(forced & jnp.isfinite(log_ratio), 0.0, log_ratio))

    def pick(condition: Array, *names: str) -> dict[str, Array]:
        """Those parts of the blocks."""
        return {n: choose(condition, getattr(trial.position.blocks, n), getattr(old.position.blocks, n)) for n in names}

    whole = accept[0] & (move == SHARED)
    of_groups = accept[nesting.listed[:, 0]] & (move != MEMBERS)
    of_tasks = accept[data.pooling.member]
    position, shared = choose(whole, (trial.position, after.shared), (old.position, before.shared))
    shared_parts = pick(whole, "top") | pick(of_groups, "groups")
    blocks = Blocks(**shared_parts, **pick(accept, "members"), **pick(of_tasks, "starts"))
    groups = jnp.where(of_groups, after.groups, before.groups)
    trials = jnp.where(data.evidence.by_group(of_tasks), after.trials, before.trials)
    density = NestedDensity(shared, groups, jnp.where(accept, after.members, before.members), trials)
    plans = old.plans._replace(signals=data.evidence.folding.choose(of_tasks, trial.plans.signals, old.plans.signals))
    return old._replace(position=position._replace(blocks=blocks), plans=plans, density=density), chance
