"""The filter of a trial whose weights are its own, θ·exp(δ), by the recursive prediction-error method.

δ changes the policy's gains, and with them the filter's own gains and variances. A filter that had δ among its states
would miss that, though in a long trial it is much of what the recordings say. So the filter runs at the latest estimate
of δ, beside one more for each of its entries, and δ follows both the innovations and their squares.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.linalg import matvec, vecmat
from ioc_ppl._control.replanning import Policy
from ioc_ppl._data.arrays import TINY
from ioc_ppl._types import Array, Float

from .belief import Innovations
from .kalman import Filtered, FilterState, Reaction

_STEP = 0.01  # in a weight's log. Differences need only a batch of filters, where derivatives would nest.
_MOST_GROWTH = 1.0  # of a gain's log. A real one levels off.
_GLITCH = 4.0  # sds. A larger innovation would throw δ far off, and leave it sure of that for the rest of the trial.


def _slopes(runs: Float[Array, "1+q size"]) -> Float[Array, "q size"]:
    return (runs[1:] - runs[0]) / _STEP


def reaction_at(delta: Float[Array, " q"], usual: Reaction, slopes: Policy, size: Float[Array, " n"]) -> Reaction:
    """The policy under these weights, with each input's gain taken as a power of them.

    Along a straight line it would change its sign, and the loop would become unstable, at weights that experts do have.
    """
    gain = usual.gain * size**2
    powers = (slopes.gain * gain).sum(2) / ((usual.gain * gain).sum(1) + TINY**0.25)
    growth = jnp.minimum(vecmat(delta, jnp.clip(powers, -1.0, 1.0)), _MOST_GROWTH)
    small = jnp.abs(growth) < 1e-6
    way = delta[:, None] * jnp.where(small, 1.0, jnp.expm1(growth) / jnp.where(small, 1.0, growth))
    moved = usual.input + (way * slopes.input).sum(0), usual.gain + (way[..., None] * slopes.gain).sum(0)
    return usual._replace(input=moved[0], gain=moved[1])


def _taken_in(now: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Innovations]:
    """δ's change so far in this step and its covariance, after one more innovation."""
    change, cov = now
    value, spread, of_value, of_spread = row
    value += (of_value * change).sum()
    shared = matvec(cov, of_value)
    variance = spread + jnp.maximum((of_value * shared).sum(), 0.0)
    doubted = jnp.maximum(variance, (value / _GLITCH) ** 2)
    change -= shared * (value / doubted)
    cov -= shared * shared[:, None] / doubted
    # The square has a mean of one and a variance of two. However large, it moves the variance's log by less than one.
    square = value**2 / doubted
    shared = matvec(cov, of_spread / variance)
    doubt = (of_spread / variance * shared).sum()
    change += shared * ((square - 1) / (2 + doubt * (1 + square)))
    return (change, cov - shared * shared[:, None] / (2 + doubt)), Innovations(value, variance)


def with_own_weights(
    step: Callable[[FilterState, Array, Float[Array, " q"]], tuple[FilterState, Filtered]],
    first: FilterState,
    rows: int,
    prior: Float[Array, "q q"],
) -> Filtered:
    """Filter a trial by step(state, k, δ), where δ has this covariance."""
    q = len(prior)
    Carry = tuple[FilterState, Array, Array]

    def advance(carry: Carry, k: Array) -> tuple[Carry, Filtered]:
        states, delta, cov = carry
        states, ((values, spreads), means) = jax.vmap(step, (0, None, 0))(
            states, k, delta + _STEP * np.eye(1 + q, q, -1)
        )
        recorded = values[0], spreads[0], _slopes(values).T, _slopes(spreads).T
        (change, cov), innovations = lax.scan(_taken_in, (0 * delta, cov), recorded)

        def moved(runs: Array) -> Array:
            return runs + vecmat(change, _slopes(runs))

        belief = states.belief._replace(core=moved(states.belief.core), line=moved(states.belief.line))
        return (states._replace(belief=belief), delta + change, cov), Filtered(innovations, moved(means)[0])

    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (1 + q, *leaf.shape)), first)
    start: Carry = states, jnp.zeros(q), prior
    return lax.scan(advance, start, jnp.arange(rows))[1]
