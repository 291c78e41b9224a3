"""The tuning of a population's moves in warm-up. Afterwards nothing here changes, so the chain is Markov."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.linalg import choose
from ioc_ppl._data.arrays import TINY
from ioc_ppl._mcmc.adaptation import Moments, first_step, is_settled, tuned_steps
from ioc_ppl._types import Array, Float, Scalar, Whole

from .nested import Blocks

KINDS = 2
"""Of Gaussians that guide the moves: the fitted one, and the loose one. Each has steps of its own."""

# A sweep repeats its moves until no coordinate's correlation from one sweep to the next is above this.
_MOST_CORRELATION, _MOST_ROUNDS = 0.35, 12
_WINDOWS = 0.1, 0.4, 1.0  # shares of warm-up, between which that correlation is measured
_LEAST_WINDOW = 20  # sweeps


class _Window(NamedTuple):
    """Sums over the sweeps since the rounds were last set."""

    sweeps: Scalar
    values: Float[Array, " watched"]
    squares: Float[Array, " watched"]
    jumps: Float[Array, " watched"]  # squared


class PopulationTuning(NamedTuple):
    steps: dict[str, Array]
    spreads: Moments
    last: Float[Array, " watched"]
    window: _Window
    rounds: Whole  # how often a sweep repeats the moves

    def adapted(
        self, acceptance: Mapping[str, Array], spreads: Array, watched: Array, sweep: Whole, warmup: Whole
    ) -> "PopulationTuning":
        old = self.window
        window = _Window(
            old.sweeps + 1, old.values + watched, old.squares + watched**2, old.jumps + (watched - self.last) ** 2
        )
        variation = window.squares - window.values**2 / window.sweeps
        correlation = jnp.clip(
            1 - (window.jumps / (2 * variation + TINY)).min(), _MOST_CORRELATION**_MOST_ROUNDS, 1 - 1e-3
        )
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
    steps: dict[str, Array] = {
        "members": first_step("members", KINDS, len(centre.members)),
        "groups": first_step("groups", KINDS, len(centre.groups)),
        "shared": first_step("shared", KINDS),
        "correlation": first_step("correlation"),
    }
    watched = np.zeros(sum(part.size for part in centre[:3]) + len(spreads.centre))
    return PopulationTuning(steps, spreads, watched, _Window(np.zeros(()), watched, watched, watched), np.array(KINDS))
