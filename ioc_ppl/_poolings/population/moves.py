"""The proposals for a population, which renew one level of the Gaussian that guides them, and their tuning."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import choose, matvec
from ioc_ppl._data.arrays import TINY
from ioc_ppl._mcmc.adaptation import Moments, first_step, is_settled, tuned_steps
from ioc_ppl._mcmc.randomness import decide, normals, renewed, uniform
from ioc_ppl._types import Array, Flag, Float, Scalar, Whole

from .guide import NestedGuide, NestedPosition
from .nested import Blocks, NestedFactor, colour, whiten
from .sites import PopulationData

KINDS = 2
"""Of Gaussians that guide the moves: the fitted one, and the loose one. Each has steps of its own."""

# A sweep repeats its moves until no coordinate's correlation from one sweep to the next is above this.
_MOST_CORRELATION, _MOST_ROUNDS = 0.35, 12
_WINDOWS = 0.1, 0.4, 1.0  # shares of warm-up, between which that correlation is measured
_LEAST_WINDOW = 20  # sweeps

MEMBERS, GROUPS, SHARED = range(3)

_DOF = 4  # of a proposal's Student-t, beyond one for each dimension
_LEAST_STEPS, _MOST_STEPS = 3, 24  # of the spreads' own chain, which takes one more for each of their entries
_WALK = 2.4  # A random walk's best step, in standard deviations, times the root of the dimension.
_FRESH, _OTHER_VARIANT = 0.5, 0.25  # the shares of those steps that are independent, and that redraw the variant


class _Window(NamedTuple):
    """Sums over the sweeps since the rounds were last set."""

    sweeps: Scalar
    values: Float[Array, " watched"]
    squares: Float[Array, " watched"]
    jumps: Float[Array, " watched"]  # squared


class PopulationTuning(NamedTuple):
    """All that warm-up sets. Afterwards nothing here changes, so the chain is Markov."""

    steps: dict[str, Array]
    spreads: Moments
    last: Float[Array, " watched"]
    window: _Window
    rounds: Whole  # how often a sweep repeats the moves

    def adapted(
        self, acceptance: Mapping[str, Array], spreads: Array, watched: Array, sweep: Whole, warmup: Whole
    ) -> "PopulationTuning":
        old = self.window
        jumps = old.jumps + (watched - self.last) ** 2
        window = _Window(old.sweeps + 1, old.values + watched, old.squares + watched**2, jumps)
        variation = window.squares - window.values**2 / window.sweeps
        slowest = 1 - (window.jumps / (2 * variation + TINY)).min()
        correlation = jnp.clip(slowest, _MOST_CORRELATION**_MOST_ROUNDS, 1 - 1e-3)
        rounds = jnp.clip(jnp.ceil(self.rounds * np.log(_MOST_CORRELATION) / jnp.log(correlation)), 1, _MOST_ROUNDS)
        ends = jnp.round(np.array(_WINDOWS) * warmup) == sweep + 1
        return PopulationTuning(
            steps=tuned_steps(self.steps, acceptance, sweep),
            spreads=self.spreads.joined_by(spreads, is_settled(sweep, warmup)),
            last=watched,
            window=choose(ends.any(), jax.tree.map(jnp.zeros_like, window), window),
            rounds=jnp.where(ends[1:].any() & (window.sweeps >= _LEAST_WINDOW), rounds.astype(int), self.rounds),
        )


def first_tuning(centre: Blocks, spreads: Moments) -> PopulationTuning:
    """Before warm-up."""
    steps: dict[str, Array] = {
        "members": first_step("members", KINDS, len(centre.members)),
        "groups": first_step("groups", KINDS, len(centre.groups)),
        "shared": first_step("shared", KINDS),
        "correlation": first_step("correlation"),
    }
    watched = np.zeros(sum(part.size for part in centre[:3]) + len(spreads.centre))
    return PopulationTuning(steps, spreads, watched, _Window(np.zeros(()), watched, watched, watched), np.array(KINDS))


class Proposed(NamedTuple):
    """The log ratios are each level's part of log q(old | new) − log q(new | old), with the Jacobian."""

    position: NestedPosition
    shared: Scalar
    groups: Float[Array, " G"]
    members: Float[Array, " M"]
    deciders: Float[Array, " M"]  # standard normal


class Turn(NamedTuple):
    """Which move is made, and how."""

    move: Whole
    loose: Flag  # which of the two Gaussians guides it
    width: Scalar  # widens the draws, for the start of a chain
    tuning: PopulationTuning

    def step(self, name: str) -> Array:
        return jnp.where(self.loose, self.tuning.steps[name][1], self.tuning.steps[name][0])


def _draw_shape(white: Array) -> tuple[int, ...]:
    return *white.shape[:-1], 3 * white.shape[-1] + _DOF


def _renewed_around(moments: Moments, point: Array, fresh: Array, width: Scalar, draws: Array) -> tuple[Array, Array]:
    new, log_ratio = renewed(moments.whiten(point), fresh, draws, width)
    return moments.centre + matvec(moments.root, new), log_ratio


def _spreads(
    data: PopulationData,
    guide: NestedGuide,
    turn: Turn,
    now: NestedPosition,
    factor: NestedFactor,
    draws: Float[Array, "steps _"],
) -> tuple[NestedPosition, NestedFactor, Scalar]:
    """A short chain on the spreads and the variant, with all else integrated out; and its log ratio."""
    moments = turn.tuning.spreads
    fresh = turn.step("shared")
    candidates = len(data.level_map.variants)

    def height(position: NestedPosition, factor: NestedFactor) -> Scalar:
        return factor.evidence - (position.spreads**2).sum() / 2

    def step(
        carry: tuple[NestedPosition, NestedFactor], draws: Array
    ) -> tuple[tuple[NestedPosition, NestedFactor], None]:
        position, _ = carry
        kind, other, pick = uniform(draws[-4:-1])
        point = carry[0].spreads.ravel()
        walked = point + fresh * _WALK / np.sqrt(len(point)) * matvec(moments.root, draws[: len(point)])
        new, log_ratio = choose(kind < _FRESH, _renewed_around(moments, point, fresh, 1.0, draws[:-4]), (walked, 0.0))
        candidate = jnp.where(other < _OTHER_VARIANT, (pick * candidates).astype(int) % candidates, position.candidate)
        moved = position._replace(spreads=new.reshape(position.spreads.shape), candidate=candidate)
        trial = moved, guide.factor(data.pooling.traits, moved, turn.loose)
        accept, _ = decide(draws[-1], log_ratio + height(*trial) - height(*carry))
        return lax.cond(accept, lambda: trial, lambda: carry), None

    position, found = lax.scan(step, (now, factor), draws)[0]
    return position, found, height(now, factor) - height(position, found) + factor.log_det - found.log_det


def propose(data: PopulationData, guide: NestedGuide, turn: Turn, now: NestedPosition, key: Array) -> Proposed:
    """Renew the level whose turn it is, and hold the whitened coordinates of the others."""
    factor = guide.factor(data.pooling.traits, now, turn.loose)
    white = one_kernel(whiten, guide.nesting, factor, guide.change(now))
    count = len(white.members)
    steps = min(_LEAST_STEPS + now.spreads.size, _MOST_STEPS)
    of_spreads = steps, _draw_shape(now.spreads.ravel())[0] + 4
    shapes = *map(_draw_shape, white[:3]), white.starts.shape, of_spreads, (count,)
    top, groups, members, starts, spreads, deciders = normals(key, *shapes)
    still = Proposed(now, jnp.zeros(()), jnp.zeros(len(white.groups)), jnp.zeros(count), deciders)

    def of_members() -> tuple[Blocks, NestedFactor, Proposed]:
        traits, log_ratio = renewed(white.members, turn.step("members"), members, turn.width)
        fresh = turn.step("members")[data.pooling.member, None]
        own = jnp.sqrt(1 - fresh**2) * white.starts + fresh * starts
        log_ratio += jax.ops.segment_sum((own**2 - white.starts**2).sum(1) / 2, data.pooling.member, count)
        return white._replace(members=traits, starts=own), factor, still._replace(members=log_ratio)

    def of_groups() -> tuple[Blocks, NestedFactor, Proposed]:
        offsets, log_ratio = renewed(white.groups, turn.step("groups"), groups, turn.width)
        return white._replace(groups=offsets), factor, still._replace(groups=log_ratio)

    def of_shared() -> tuple[Blocks, NestedFactor, Proposed]:
        position, found, log_ratio = _spreads(data, guide, turn, now, factor, spreads)
        new, own = renewed(white.top, turn.step("shared"), top, turn.width)
        return white._replace(top=new), found, still._replace(position=position, shared=log_ratio + own)

    moved, found, new = lax.switch(turn.move, [of_members, of_groups, of_shared])
    change = one_kernel(colour, guide.nesting, found, moved)
    blocks = jax.tree.map(jnp.add, guide.centre(new.position.candidate), change)
    return new._replace(position=new.position._replace(blocks=blocks))
