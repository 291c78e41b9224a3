"""Tuning in warm-up. Afterwards nothing here changes, so the chain is Markov."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._control.linalg import matvec
from .._data.arrays import inverse_roots
from .._types import Array, Flag, Float, Int, Scalar, Whole


class _Step(NamedTuple):
    """How one move's step is tuned."""

    acceptance: float  # the target: about the best for a move of its dimension
    first: float = 1.0
    most: float = np.inf  # A Crank–Nicolson step of one is already an independent draw.
    per_task: bool = False


_STEPS = {
    "weights": _Step(0.35, most=1.0),
    "inputs": _Step(0.4, first=2.0, most=100.0, per_task=True),  # The Gaussian draw ignores it, and would drive it up.
    "correlation": _Step(0.44, first=0.2, most=3.0),
    "walk": _Step(0.3, most=1.0),
    "walk_in_logs": _Step(0.3, first=2.0),
    "heavy_walk": _Step(0.3, first=0.45, most=0.45),  # A longer one would stick in a tail too.
    "tilt": _Step(0.5, most=1.0, per_task=True),
    "prior_tilt": _Step(0.3, most=1.0, per_task=True),
    "start": _Step(0.5, most=1.0, per_task=True),
    "slack": _Step(0.44),
    "members": _Step(0.35, most=1.0),
    "groups": _Step(0.35, most=1.0),
    "shared": _Step(0.3, most=1.0),
}
# Robbins and Monro's rate is _RATE·(sweep + _DELAY)^−_DECAY.
_RATE, _DELAY, _DECAY = 2.0, 5.0, 0.6
_SKIPPED_SHARE = 0.1  # of warm-up, before the draws say anything about the posterior
# The guide counts as this many draws, and two more for each entry of its covariance. Fewer would only spoil it.
_TRUST = 20.0
# Where independent proposals seldom land, a sweep repeats the re-solving moves until this many are expected to.
_JUMPS_WANTED, _MOST_ROUNDS = 0.4, 5
_PRIOR_JUMPS = 5.0  # successes that the acceptance starts from


class Moments(NamedTuple):
    """The mean and covariance of the warm-up's draws, which begin at the guide's."""

    centre: Float[Array, " q+f"]
    root: Float[Array, "q+f q+f"]
    inverse_root: Float[Array, "q+f q+f"]
    cov: Float[Array, "q+f q+f"]
    draws: Scalar

    def whiten(self, point: Float[Array, " q+f"]) -> Float[Array, " q+f"]:
        return matvec(self.inverse_root, point - self.centre)

    def joined_by(self, point: Float[Array, " q+f"], counts: Flag) -> "Moments":
        """Welford's update, if the point `counts`."""
        share = counts / (self.draws + 1)
        offset = jnp.where(counts, point - self.centre, 0.0)
        cov = (1 - share) * (self.cov + share * offset * offset[:, None])
        return Moments(self.centre + share * offset, *inverse_roots(cov), cov, self.draws + counts)


def first_moments(centre: Float[Array, " q+f"], cov: Float[Array, "q+f q+f"]) -> Moments:
    """A guide's own, before any draw has joined them."""
    return Moments(centre, *inverse_roots(cov), cov, np.array(_TRUST + 2 * len(centre) ** 2))


class Tally(NamedTuple):
    """What the turns of one sweep add up to."""

    chances: Float[Array, "moves T"]  # of acceptance
    turns: Int[Array, " moves"]
    failures: Int[Array, " moves"]  # turns in which a forward solve failed, or left the branch for a better fit

    @classmethod
    def blank(cls, moves: int, tasks: int) -> "Tally":
        return cls(jnp.zeros((moves, tasks)), jnp.zeros(moves, int), jnp.zeros(moves, int))

    def after(self, move: Whole, chance: Float[Array, " T"], failed: Flag) -> "Tally":
        taken = np.arange(len(self.turns)) == move
        return Tally(self.chances + taken[:, None] * chance, self.turns + taken, self.failures + taken * failed)


class Tuning(NamedTuple):
    """All that warm-up sets in a sampler of one cost."""

    steps: dict[str, Array]
    white: Moments  # of the shared coordinates, whitened by the guide
    logs: Moments | None  # of the same with the weights in logs, if any move needs them
    draws: Scalar  # how many have joined them
    jumps: Scalar  # the sum of the independence move's acceptance
    rounds: Whole  # how often a sweep repeats the re-solving moves


def first_step(name: str, *shape: int) -> Float[np.ndarray, "..."]:
    """A move's step before any tuning."""
    return np.full(shape, _STEPS[name].first)


def initial_tuning(size: int, tasks: int, logs: Moments | None = None) -> Tuning:
    """For `size` shared unknowns, before warm-up."""
    steps: dict[str, Array] = {name: first_step(name, *[tasks] * step.per_task) for name, step in _STEPS.items()}
    zero = np.zeros(())
    steps["walk_in_logs"] = np.array(steps["walk_in_logs"] / np.sqrt(size))
    return Tuning(steps, first_moments(np.zeros(size), np.eye(size)), logs, zero, zero, np.ones((), int))


def tuned_steps(steps: dict[str, Array], acceptance: Mapping[str, Array], sweep: Whole) -> dict[str, Array]:
    """One update. An acceptance of NaN changes nothing."""
    rate = _RATE * (sweep + _DELAY) ** -_DECAY
    steps = dict(steps)
    for name in [name for name in _STEPS if name in acceptance]:
        excess = jnp.nan_to_num(acceptance[name] - _STEPS[name].acceptance)
        steps[name] = jnp.minimum(steps[name] * jnp.exp(rate * excess), _STEPS[name].most)
    return steps


def is_settled(sweep: Whole, warmup: Whole) -> Flag:
    """Whether the chain has left its start far enough behind for its draws to count."""
    return sweep >= _SKIPPED_SHARE * warmup


def adapt(
    tuning: Tuning,
    acceptance: Mapping[str, Array],
    white: Float[Array, " q+f"],
    logs: Float[Array, " q+f"] | None,
    sweep: Whole,
    warmup: Whole,
    jumps_wanted: float = _JUMPS_WANTED,
) -> Tuning:
    """One update of the steps, and of the moments of the draws. After warm-up it changes nothing."""

    def updated() -> Tuning:
        steps = tuned_steps(tuning.steps, acceptance, sweep)
        counts = is_settled(sweep, warmup)
        count = tuning.draws + counts
        jumps = tuning.jumps + counts * acceptance.get("independence", 1.0)
        rounds = jnp.clip(jnp.ceil(jumps_wanted * (count + _PRIOR_JUMPS) / (jumps + _PRIOR_JUMPS)), 1, _MOST_ROUNDS)
        of_logs = None if tuning.logs is None or logs is None else tuning.logs.joined_by(logs, counts)
        return Tuning(steps, tuning.white.joined_by(white, counts), of_logs, count, jumps, rounds.astype(int))

    return lax.cond(sweep < warmup, updated, lambda: tuning)
