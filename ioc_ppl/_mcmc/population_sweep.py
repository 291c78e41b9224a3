"""One sweep for a population.

Given the spreads, the Gaussian of `_mpec/nested.py` stands in for the posterior. Each move redraws one level of it, as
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

from .._control.linalg import choose
from .._control.problem import Problem
from .._demonstrator.whitening import NoiseState, factorize_noise
from .._model import parameters
from .._model.network import NOISE_SITES, Sites, Trace, drawn_values, log_terms, noise_sites, run_model
from .._model.population_network import TOP_SITES, Plans, PopulationData, member_tasks, planned, population_network
from .._model.traits import Latents
from .._mpec.nested import Blocks, expanded_likelihood, whiten
from .._types import Array, Float, Scalar, Whole
from .noise_block import draw_covariance, move_correlation
from .population_guide import Guide, Position
from .population_moves import GROUPS, MEMBERS, SHARED, Proposed, Turn, propose
from .population_tuning import KINDS, PopulationTuning
from .randomness import decide, normals
from .resolving import DISPERSAL_WIDTH

_DISPERSAL_ROUNDS = 2
_LOOSE_EVERY = 3  # rounds
_NAMES = {MEMBERS: "members", GROUPS: "groups", SHARED: "shared"}


class Density(NamedTuple):
    shared: Scalar
    groups: Float[Array, " G"]
    members: Float[Array, " M"]
    trials: Float[Array, " groups"]  # the observations' log likelihoods, which `members` includes


class PopulationState(NamedTuple):
    position: Position
    plans: Plans | None  # for the paper's expert
    noise: NoiseState
    density: Density
    tuning: PopulationTuning
    sweeps: Whole
    warmup: Whole


def _latents(data: PopulationData, guide: Guide, position: Position) -> Latents:
    traits = guide.centre(position.candidate).members + guide.unbent(position)[0]
    return guide.nesting.latents(data.traits, *position)._replace(traits=traits)


def _trace_at(problem: Problem, data: PopulationData, guide: Guide, state: PopulationState) -> Trace:
    latents = _latents(data, guide, state.position)
    sites: Sites = {name: jnp.asarray(value) for name, value in latents._asdict().items() if name != "free"}
    sites |= parameters.constrain(problem, latents.free) | noise_sites(state.noise)
    return run_model(population_network, sites | {"start": state.position.blocks.starts}, problem, data, state.plans)


def _by_member(data: PopulationData, values: Float[Array, " T"]) -> Float[Array, " M"]:
    return jax.ops.segment_sum(values, data.member, len(data.places.rows), indices_are_sorted=True)


def _by_group(guide: Guide, values: Float[Array, " M"]) -> Float[Array, " G"]:
    return jax.ops.segment_sum(values, guide.nesting.group, len(guide.nesting.listed))


class PopulationScheme(NamedTuple):
    """The sweep for `NetworkGibbs`. It is static.

    Attributes:
        exact: if not, the likelihood's expansion takes its place, and the noise stays as it is. Nothing is solved then.
        fill_gaps: as for `draw_covariance`.
    """

    exact: bool
    fill_gaps: bool

    def _moves(self, data: PopulationData) -> list[int]:
        return [SHARED, *[GROUPS] * bool(data.traits.grouping.size), MEMBERS]

    def _noise_moves(self, data: PopulationData) -> list[str]:
        if not self.exact or data.filtering is not None:
            return []
        return ["noise"] * (data.noise_prior is not None) + ["correlation"] * (
            data.evidence.observations.gap is not None
        )

    def reported(self, data: PopulationData) -> list[str]:
        """The entries of a sweep's report."""
        return [*(_NAMES[move] for move in self._moves(data)), *self._noise_moves(data), "failed"]

    def sites(self, problem: Problem, data: PopulationData, guide: Guide, state: PopulationState) -> Sites:
        """The values of the model's sites, and the log likelihoods of the trials, the members and the groups.

        A member's own traits are integrated out of its likelihood by reciprocal importance sampling: the mean of the
        inverse over the draws is exact, and that is what leaving it out takes.
        """
        factor = guide.factor(data.traits, state.position)
        white = whiten(guide.nesting, factor, guide.change(state.position))
        members, trials = state.density.members - factor.members.log_density(white.members), state.density.trials
        if self.exact and data.each is not None:  # The condensed likelihood leaves out the scatter between repeats.
            whole = log_terms(_trace_at(problem, data.by_trial, guide, state), "recordings")[0]
            members, trials = (
                members + _by_member(data, data.by_trial.evidence.by_task(whole) - data.evidence.by_task(trials)),
                whole,
            )
        members -= _by_member(data, factor.starts.log_density(white.starts))
        groups = _by_group(guide, members) + state.density.groups - factor.groups.log_density(white.groups)
        likelihoods = {"log_likelihood": trials, "by_member": members, "by_group": groups}
        return drawn_values(_trace_at(problem, data, guide, state)) | likelihoods

    def density(self, problem: Problem, data: PopulationData, guide: Guide, state: PopulationState) -> Density:
        """The model's density, times the Jacobians from its sites to a `Position`."""
        trace, each, others = (
            _trace_at(problem, data, guide, state),
            data.evidence.observations,
            len(guide.nesting.minor),
        )
        shared = sum(term.sum() for term in log_terms(trace, *TOP_SITES, *problem.parameters))
        shared += parameters.log_jacobian(problem, _latents(data, guide, state.position).free)
        offsets, *_ = *log_terms(trace, "offsets"), jnp.zeros(1)
        change, log_jacobian = guide.unbent(state.position)
        members = log_terms(trace, "traits")[0] + log_jacobian
        trials: Array = jnp.zeros(len(each.count))
        if self.exact:
            trials = log_terms(trace, "recordings")[0]
            tasks = data.evidence.by_task(trials) + sum(log_terms(trace, "start"))
        else:
            expansion, bends, forms, _ = guide.mode(state.position.candidate)
            linear = guide.change(state.position)._replace(members=bends.linear(change))
            own, tasks = expanded_likelihood(guide.nesting, expansion.starts, forms, linear)
            members += own
        return Density(shared + offsets[:others].sum(), offsets[others:], members + _by_member(data, tasks), trials)

    def sweep(
        self, problem: Problem, data: PopulationData, guide: Guide, key: Array, state: PopulationState
    ) -> tuple[PopulationState, dict[str, Array]]:
        """The next state, with each move's acceptance and the share of members whose solves failed."""
        cycle, tuning, of_noise = jnp.array(self._moves(data)), state.tuning, self._noise_moves(data)
        # A new chain first finds its own density, and then disperses.
        first = jnp.where(state.sweeps == 0, 1 + _DISPERSAL_ROUNDS * len(cycle), 0)
        Carry = tuple[PopulationState, dict[str, Array], Array, Array, Array]
        blank = dict.fromkeys(of_noise, jnp.zeros(()))

        def take_turn(turn: Array, carry: Carry) -> Carry:
            state, report, chances, turns, failures = carry
            (lap, index), forced, keys = (
                jnp.divmod(turn - first, len(cycle)),
                turn < first,
                jax.random.split(jax.random.fold_in(key, turn)),
            )
            if of_noise:
                moving = partial(self._move_noise, problem, data, guide, keys[1])
                state, found = lax.cond(~forced & (index == 0), moving, lambda state: (state, blank), state)
                report = {name: report[name] + found[name] / tuning.rounds for name in of_noise}
            move, kind = cycle[index], ~forced * ((state.sweeps * tuning.rounds + lap) % _LOOSE_EVERY == 0)
            now = Turn(move, kind, jnp.where(forced, DISPERSAL_WIDTH, 1.0), tuning)
            new, stays = propose(data, guide, now, state.position, keys[0]), forced & (turn == 0)
            trial = self._solved(
                problem, data, guide, state._replace(position=choose(stays, state.position, new.position))
            )
            state, chance = _decide(data, guide, state, trial, new, jnp.where(stays, SHARED, move), forced)
            counted = ~forced * jnp.outer(np.arange(len(_NAMES)) == move, np.arange(KINDS) == kind)[..., None]
            failed = ~forced * (~jnp.isfinite(trial.density.members)).mean()
            return state, report, chances + counted * chance, turns + counted, failures + failed

        tallies = jnp.zeros((len(_NAMES), KINDS, len(data.places.rows))), jnp.zeros((len(_NAMES), KINDS, 1))
        count = first + tuning.rounds * len(cycle)
        state, report, chances, turns, failures = lax.fori_loop(
            0, count, take_turn, (state, blank, *tallies, jnp.zeros(()))
        )
        deciding = {MEMBERS: slice(None), GROUPS: guide.nesting.listed[:, 0], SHARED: 0}
        rates = report | {_NAMES[move]: (chances / turns)[move][:, deciding[move]] for move in self._moves(data)}
        watched = jnp.concatenate([jnp.ravel(part) for part in (*state.position.blocks[:3], state.position.spreads)])
        tuning = lax.cond(
            state.sweeps < state.warmup,
            lambda: tuning.adapted(rates, state.position.spreads.ravel(), watched, state.sweeps, state.warmup),
            lambda: tuning,
        )
        report |= {_NAMES[move]: chances[move].sum(0).mean() / turns[move].sum() for move in self._moves(data)}
        return state._replace(tuning=tuning, sweeps=state.sweeps + 1), report | {"failed": failures / turns.sum()}

    def _solved(self, problem: Problem, data: PopulationData, guide: Guide, state: PopulationState) -> PopulationState:
        """The state with the plans and the density of its position."""
        if self.exact and state.plans is not None:
            tasks = member_tasks(problem, data, _latents(data, guide, state.position), state.position.blocks.starts)
            state = state._replace(plans=state.plans._replace(signals=planned(problem, data, tasks)))
        return state._replace(density=self.density(problem, data, guide, state))

    def _move_noise(
        self, problem: Problem, data: PopulationData, guide: Guide, key: Array, state: PopulationState
    ) -> tuple[PopulationState, dict[str, Array]]:
        """The paper's draw of Σ_U (eq:fullSigmaU), and the AR(1) coefficient's move."""
        model, keys, each = data.noise_model, jax.random.split(key, 3), data.evidence.observations
        report: dict[str, Array] = {}
        plans = state.plans
        assert plans is not None
        noise, blocks, intercept = state.noise, state.position.blocks, len(data.traits.loading) - 1

        def with_noise(new: NoiseState) -> PopulationState:
            """Where the traits hold the noise's size, they take over the change of Σ_U's."""
            changed = state._replace(noise=new, plans=plans._replace(whitener=factorize_noise(each, new)))
            if not data.rescaled:
                return changed
            shift = data.log_size(new.cov) - data.log_size(state.noise.cov)
            top = jnp.asarray(blocks.top).at[intercept].add(shift / data.traits.coefficient_sd[0, -1])
            moved = blocks._replace(top=top, members=jnp.asarray(blocks.members).at[:, -1].add(shift))
            return changed._replace(position=state.position._replace(blocks=moved))

        def log_posterior(new: NoiseState, *names: str) -> Scalar:
            terms = log_terms(_trace_at(problem, data, guide, with_noise(new)), "coefficients", *names)
            return sum(term.sum() for term in terms)

        if model.prior is not None:
            factors = data.noise_factors(_latents(data, guide, state.position), noise.cov)
            errors = each.errors(plans.signals) / factors[:, None, None, None]
            new = draw_covariance(model, self.fill_gaps, keys[0], errors, noise, plans.whitener)
            report["noise"] = jnp.ones(())
            if data.rescaled:
                accept, report["noise"] = decide(normals(keys[1], ())[0], log_posterior(new) - log_posterior(noise))
                new = choose(accept, new, noise)
            noise = new
        if each.gap is not None:
            step, names = state.tuning.steps["correlation"], ("recordings", *NOISE_SITES)
            noise, report["correlation"] = move_correlation(
                model, step, keys[2], noise, lambda at: log_posterior(at, *names)
            )
        moved = with_noise(noise)
        return moved._replace(density=self.density(problem, data, guide, moved)), report


def _decide(
    data: PopulationData,
    guide: Guide,
    old: PopulationState,
    trial: PopulationState,
    new: Proposed,
    move: Array,
    forced: Array,
) -> tuple[PopulationState, Float[Array, " M"]]:
    """The next state, and the chance with which each member's part was accepted."""
    nesting, before, after = guide.nesting, old.density, trial.density
    members = after.members - before.members + new.members
    groups = _by_group(guide, members) + after.groups - before.groups + new.groups
    together = groups.sum() + after.shared - before.shared + new.shared
    log_ratio = jnp.select([move == MEMBERS, move == GROUPS], [members, groups[nesting.group]], together)
    deciders = new.deciders[jnp.select([move == MEMBERS, move == GROUPS], [np.arange(len(members)), nesting.group], 0)]
    accept, chance = decide(deciders, jnp.where(forced & jnp.isfinite(log_ratio), 0.0, log_ratio))

    def pick(condition: Array, *names: str) -> dict[str, Array]:
        """Those parts of the blocks."""
        return {n: choose(condition, getattr(trial.position.blocks, n), getattr(old.position.blocks, n)) for n in names}

    whole, of_groups, of_tasks = (
        accept[0] & (move == SHARED),
        accept[nesting.listed[:, 0]] & (move != MEMBERS),
        accept[data.member],
    )
    position, shared = choose(whole, (trial.position, after.shared), (old.position, before.shared))
    blocks = Blocks(
        **pick(whole, "top"), **pick(of_groups, "groups"), **pick(accept, "members"), **pick(of_tasks, "starts")
    )
    density = Density(
        shared,
        jnp.where(of_groups, after.groups, before.groups),
        jnp.where(accept, after.members, before.members),
        jnp.where(
            data.evidence.folding.repeat(of_tasks)[data.evidence.observations.owner], after.trials, before.trials
        ),
    )
    plans = (
        old.plans
        and trial.plans
        and old.plans._replace(signals=data.evidence.folding.choose(of_tasks, trial.plans.signals, old.plans.signals))
    )
    return old._replace(position=position._replace(blocks=blocks), plans=plans, density=density), chance
