"""The likelihood of a trial whose weights are its own, θ·exp(δ), by Laplace's method.

Fisher's scoring finds the trial's likeliest δ, and each of its passes plans and filters at those weights. A filter at θ
that only allowed for δ would explain a trial the worse the farther it lies, which would pass for knowledge of θ.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._control.linalg import choose, diagonal, matmul, matvec, vecmat
from ioc_ppl._data.arrays import TINY, small_inverse_root, zeros_like_result
from ioc_ppl._types import Array, Flag, Float, Scalar, Whole

from ..scored.trials import Evaluation, OwnWeights, Scored, Whitened

_MOST_PASSES = 12
_LONGEST, _SHORTENING = 1.0, 3.0  # of a step in a weight's log, and after one that failed
_FARTHEST = 5.0  # in a weight's log, from where an earlier result is taken to hold
_NEGLIGIBLE = 0.02  # in log density. The linear model's error is about a step's gain times its length.


class _Laplace(NamedTuple):
    """The posterior of δ, if the innovations are linear in it. Forces are δ over its prior variance, which may be 0."""

    forces: Float[Array, " q"]  # at its mean
    cov: Float[Array, "q q"]
    log_volume: Scalar  # as a share of the prior's


class Search(NamedTuple):
    """The best pass so far, and the step from it."""

    found: Evaluation
    whitened: Whitened
    forces: Float[Array, " q"]
    value: Scalar  # the log density of the recordings and of δ
    step: Float[Array, " q"]  # in the forces
    share: Scalar  # of it, to try next
    gain: Scalar  # that all of it promises
    passes: Whole


def _logs(theta: Float[Array, " q"]) -> Float[Array, " q"]:
    return jnp.log(jnp.abs(theta) / jnp.abs(theta).sum() + TINY)


def _laplace(own: OwnWeights, delta: Float[Array, " q"], variances: Float[Array, " q"]) -> _Laplace:
    """`own` holds at `delta`."""
    scale = jnp.sqrt(variances * variances[:, None])
    root = small_inverse_root(np.eye(len(delta)) + scale * own.information)
    cov = scale * matmul(root.T, root)
    pull = own.score + matvec(own.information, delta)
    return _Laplace(pull - matvec(own.information, matvec(cov, pull)), cov, jnp.log(diagonal(root)).sum())


def likeliest(
    run: Callable[[Array], tuple[Evaluation, Whitened]], theta: Array, variances: Array, earlier: OwnWeights
) -> Search:
    """run(weights) filters the trial. With what an `earlier` search found, one pass is mostly enough."""

    def begun(theta: Array, variances: Array, earlier: OwnWeights) -> Array:
        delta = jnp.clip(earlier.logs - _logs(theta), -_FARTHEST, _FARTHEST)
        forces = _laplace(earlier, delta, variances).forces
        # It holds only near its own weights, and between those and θ.
        reach = jnp.min((jnp.abs(delta) + _LONGEST) / (jnp.abs(variances * forces) + TINY), initial=1.0)
        return jnp.where(jnp.isfinite(forces).all(), reach * forces, 0.0)

    def judged(found: Evaluation, whitened: Whitened, forces: Array, theta: Array, variances: Array) -> Search:
        delta = variances * forces
        weights = theta * jnp.exp(delta)
        slopes = whitened.slopes[: len(theta)].reshape(len(theta), -1) * weights[:, None]
        own = OwnWeights(_logs(weights), matvec(slopes, whitened.residuals.ravel()), matmul(slopes, slopes.T))
        step = _laplace(own, delta, variances).forces - forces
        gain = ((own.score - forces) * variances * step).sum() / 2
        value = jnp.where(jnp.isfinite(gain), found.log_likelihood - (forces * delta).sum() / 2, -jnp.inf)
        share = jnp.minimum(_LONGEST / (jnp.abs(variances * step).max() + TINY), 1.0)
        return Search(found._replace(own=own), whitened, forces, value, step, share, gain, 0)

    @jax.jit
    def at(forces: Array) -> Search:
        return one_kernel(judged, *run(theta * jnp.exp(variances * forces)), forces, theta, variances)

    def advance(best: Search) -> Search:
        tried = at(best.forces + best.share * best.step)
        found = choose(best.value > -jnp.inf, best.found, tried.found)  # A failure says where it lies.
        shorter = best._replace(found=found, share=best.share / _SHORTENING)
        return lax.cond(tried.value > best.value, lambda: tried, lambda: shorter)._replace(passes=best.passes + 1)

    def unfinished(best: Search) -> Flag:
        length = best.share * jnp.abs(variances * best.step).max()
        return (best.passes == 0) | (best.passes < _MOST_PASSES) & (best.share * best.gain * length > _NEGLIGIBLE)

    step = one_kernel(begun, theta, variances, earlier)
    blank = zeros_like_result(at, step)
    return lax.while_loop(unfinished, advance, blank._replace(value=-jnp.inf, step=step, share=1.0, gain=jnp.inf))


def integrated(
    search: Search, theta: Array, variances: Array, changes: Float[Array, "K q"]
) -> tuple[Evaluation, Scored]:
    """With δ integrated out. `changes` are those of its variances, along each column of the derivatives."""
    found, (white, seen, by_mean, by_log_variance) = search[:2]
    q = len(theta)
    delta = variances * search.forces
    assert found.own is not None
    forces, cov, log_volume = _laplace(found.own, delta, variances)
    stretch = jnp.pad(jnp.exp(delta), (0, len(changes) - q), constant_values=1.0)[:, None, None]
    whitened = Whitened(white, seen, stretch * by_mean, stretch * by_log_variance)
    of_means, of_logs = (part[:q] * theta[:, None, None] for part in whitened[2:])
    slopes = whitened.slopes
    own = slopes[:q] * theta[:, None, None]

    step = variances * search.step
    moved = whitened._replace(white=white - jnp.tensordot(step, of_means, 1))
    # The variances have a share in δ's volume, which keeps their estimates from shrinking with each δ that is fitted.
    leverage = (of_means * jnp.tensordot(cov, of_means, 1)).sum(0)
    residuals = moved.residuals + jnp.hstack([0 * white, leverage - jnp.tensordot(step, of_logs, 1)]) / np.sqrt(2)
    coupling = jnp.tensordot(slopes, own, ((1, 2), (1, 2)))
    left = slopes - jnp.tensordot(coupling @ cov, own, 1)
    within = Scored.of(left, residuals)
    between = coupling @ (cov - cov @ found.own.information @ cov) @ coupling.T
    precision = found.own.information - found.own.information @ cov @ found.own.information
    between += changes @ precision**2 @ changes.T / 2
    score = (slopes * residuals).sum((1, 2)) + changes @ (forces**2 - diagonal(precision)) / 2

    value = search.value + search.share * (2 - search.share) * search.gain + log_volume
    standardized = _one_by_one(white + jnp.tensordot(delta, of_means, 1), of_means, variances)
    found = found._replace(log_likelihood=jnp.where(jnp.isnan(value), -jnp.inf, value), standardized=standardized)
    return found, Scored(score, within.information + between, within.scatter + between)


def _one_by_one(white: Float[Array, "R C"], slopes: Float[Array, "q R C"], variances: Array) -> Float[Array, "R C"]:
    """Each innovation, given only what those before it say of δ. So they stay independent."""

    def take_in(now: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (mean, cov), (value, slope) = now, row
        shared = vecmat(slope, cov)
        sd = jnp.sqrt(1 + jnp.maximum((slope * shared).sum(), 0.0))
        surprise, shared = (value - (slope * mean).sum()) / sd, shared / sd
        return (mean + shared * surprise, cov - shared * shared[:, None]), surprise

    prior: tuple[Array, Array] = 0 * variances, jnp.diag(variances)
    return lax.scan(take_in, prior, (white.ravel(), slopes.reshape(len(slopes), -1).T))[1].reshape(white.shape)
