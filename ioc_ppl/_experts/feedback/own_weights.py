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
from ioc_ppl._control.linalg import choose, diagonal, matmul, matvec, row_at, vecmat
from ioc_ppl._data.arrays import TINY, small_inverse_root, zeros_like_result
from ioc_ppl._types import Array, Bool, Flag, Float, Scalar, Whole

from ..scored.trials import Evaluation, OwnWeights, Scored, Whitened

_MOST_PASSES = 12
_LONGEST, _SHORTENING = 1.0, 3.0  # of a step in a weight's log, and after one that failed
_FARTHEST = 5.0  # in a weight's log, from where an earlier result is taken to hold
# In log density. The linear model's error is about a step's gain times its length. A fit begins each search where the
# last one ended, so its errors differ from step to step, and must be smaller than a chain's.
_NEGLIGIBLE, _NEGLIGIBLE_IN_A_FIT = 0.02, 0.002
_PROBE = 0.2  # in δ's standard deviations. A shorter step would magnify a change of the active set.
_UNSEEN = 0.01  # degrees of freedom, which aren't worth a probe


class _Laplace(NamedTuple):
    """The posterior of δ, if the innovations are linear in it. Forces are δ over its prior variance, which may be 0."""

    forces: Float[Array, " q"]  # at its mean
    cov: Float[Array, "q q"]
    log_volume: Scalar  # as a share of the prior's


class Search(NamedTuple):
    """The best pass so far, and the step from it."""

    found: Evaluation
    whitened: Whitened  # with slopes in θ, at a fixed δ
    forces: Float[Array, " q"]
    value: Scalar  # the log density of the recordings and of δ
    step: Float[Array, " q"]  # in the forces
    share: Scalar  # of it, to try next
    gain: Scalar  # that all of it promises
    unprobed: Float[Array, "q q"]  # a part of δ's covariance
    shrinking: Float[Array, " K"]  # how fast the log of its volume falls with each unknown, by the other part
    passes: Whole

    @property
    def information(self) -> Float[Array, "q q"]:
        assert self.found.own is not None
        return self.found.own.information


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
    run: Callable[[Array], tuple[Evaluation, Whitened]],
    theta: Array,
    variances: Array,
    earlier: OwnWeights,
    sloped: bool,
) -> Search:
    """run(weights) filters the trial. With what an `earlier` search found, one pass is mostly enough.

    If it is `sloped`, further passes probe the axes of δ's posterior, for the slopes of its volume.
    """
    q = len(theta)

    def begun(theta: Array, variances: Array, earlier: OwnWeights) -> Array:
        delta = jnp.clip(earlier.logs - _logs(theta), -_FARTHEST, _FARTHEST)
        forces = _laplace(earlier, delta, variances).forces
        # It holds only near its own weights, and between those and θ.
        reach = jnp.min((jnp.abs(delta) + _LONGEST) / (jnp.abs(variances * forces) + TINY), initial=1.0)
        return jnp.where(jnp.isfinite(forces).all(), reach * forces, 0.0)

    @jax.jit
    def at(delta: Array) -> tuple[Evaluation, Whitened]:
        found, (white, seen, *slopes) = run(theta * jnp.exp(delta))
        stretch = jnp.pad(jnp.exp(delta), (0, len(slopes[0]) - q), constant_values=1.0)[:, None, None]
        return found, Whitened(white, seen, *(stretch * part for part in slopes))

    def judged(found: Evaluation, whitened: Whitened, forces: Array, theta: Array, variances: Array) -> Search:
        delta = variances * forces
        slopes = whitened.slopes[:q].reshape(q, -1) * theta[:, None]
        score, information = matvec(slopes, whitened.residuals.ravel()), matmul(slopes, slopes.T)
        own = OwnWeights(_logs(theta * jnp.exp(delta)), score, information)
        posterior = _laplace(own, delta, variances)
        step = posterior.forces - forces
        gain = ((own.score - forces) * variances * step).sum() / 2
        value = jnp.where(jnp.isfinite(gain), found.log_likelihood - (forces * delta).sum() / 2, -jnp.inf)
        share = jnp.minimum(_LONGEST / (jnp.abs(variances * step).max() + TINY), 1.0)
        unprobed = posterior.cov, jnp.zeros(len(whitened.by_mean))
        return Search(found._replace(own=own), whitened, forces, value, step, share, gain, *unprobed, 0)

    def advanced(best: Search, found: Evaluation, whitened: Whitened) -> Search:
        tried = one_kernel(judged, found, whitened, best.forces + best.share * best.step, theta, variances)
        found = choose(best.value > -jnp.inf, best.found, tried.found)  # A failure says where it lies.
        shorter = best._replace(found=found, share=best.share / _SHORTENING)
        return lax.cond(tried.value > best.value, lambda: tried, lambda: shorter)

    def searching(best: Search) -> Flag:
        length = best.share * jnp.abs(variances * best.step).max()
        inexact = best.share * best.gain * length > (_NEGLIGIBLE_IN_A_FIT if sloped else _NEGLIGIBLE)
        return (best.passes == 0) | (best.passes < _MOST_PASSES) & inexact

    def one_pass(best: Search) -> Search:
        delta = variances * (best.forces + best.share * best.step)
        if not sloped:
            return advanced(best, *at(delta))._replace(passes=best.passes + 1)
        axis = one_kernel(_next_axis, best.unprobed, best.information)
        found, whitened = at(jnp.where(searching(best), delta, variances * best.forces + _PROBE * axis))

        def probed() -> Search:
            shrinking = best.shrinking + one_kernel(_shrinking_along, best.whitened, whitened, theta * axis)
            return best._replace(unprobed=best.unprobed - axis * axis[:, None], shrinking=shrinking)

        following = lax.cond(searching(best), lambda: advanced(best, found, whitened), probed)
        return following._replace(passes=best.passes + 1)

    def unfinished(best: Search) -> Flag:
        unprobed = sloped and (best.passes < _MOST_PASSES + q) & ((best.unprobed * best.information).sum() > _UNSEEN)
        return searching(best) | unprobed

    step = one_kernel(begun, theta, variances, earlier)
    blank = zeros_like_result(judged, *zeros_like_result(at, step), step, theta, variances)
    return lax.while_loop(unfinished, one_pass, blank._replace(value=-jnp.inf, step=step, share=1.0, gain=jnp.inf))


def _next_axis(cov: Float[Array, "q q"], information: Float[Array, "q q"]) -> Float[Array, " q"]:
    """A column of a root of `cov`, by Cholesky's method with the largest pivot, among those that the trial sees."""
    seen = matmul(information, cov)
    pivots = (seen * information).sum(1)
    return row_at(seen, jnp.argmax(pivots)) / jnp.sqrt(jnp.maximum(pivots.max(), TINY))


def _shrinking_along(here: Whitened, probed: Whitened, change: Float[Array, " q"]) -> Float[Array, " K"]:
    """The slopes of half the information on one axis, along which θ·exp(δ) moves as by this `change` of θ.

    Mixed derivatives don't depend on their order, so one step along the axis gives those in all the unknowns.
    """
    mean, log = ((part[: len(change)] * change[:, None, None]).sum(0) for part in here[2:])
    of_mean = (probed.by_mean - here.by_mean) / _PROBE + (here.by_mean * log - mean * here.by_log_variance) / 2
    found = (mean * of_mean + log * (probed.by_log_variance - here.by_log_variance) / (2 * _PROBE)).sum((1, 2))
    return jnp.where(jnp.isfinite(found.sum()), found, 0.0)


def integrated(
    search: Search, theta: Array, variances: Array, present: Bool[Array, " q"], changes: Float[Array, "K q"]
) -> tuple[Evaluation, Scored]:
    """With δ integrated out. `changes` are those of its variances, along each column of the derivatives."""
    found, whitened = search[:2]
    q = len(theta)
    delta = variances * search.forces
    assert found.own is not None
    information = search.information
    forces, cov, log_volume = _laplace(found.own, delta, variances)
    of_means, of_logs = (part[:q] * theta[:, None, None] for part in whitened[2:])
    slopes = whitened.slopes
    own = slopes[:q] * theta[:, None, None]

    step = variances * search.step
    moved = whitened._replace(white=whitened.white - jnp.tensordot(step, of_means, 1))
    residuals = moved.residuals - jnp.hstack([0 * moved.white, jnp.tensordot(step, of_logs, 1)]) / np.sqrt(2)
    coupling = jnp.tensordot(slopes, own, ((1, 2), (1, 2)))
    within = Scored.of(slopes - jnp.tensordot(coupling @ cov, own, 1), residuals)
    between = coupling @ (cov - cov @ information @ cov) @ coupling.T
    precision = information - information @ cov @ information
    between += changes @ precision**2 @ changes.T / 2
    score = (slopes * residuals).sum((1, 2)) + changes @ (forces**2 - diagonal(precision)) / 2
    # A weight acts about linearly, so its log seems larger by half its variance. Else θ would be a mean, not a median.
    centred = np.eye(q) - present / present.sum()
    skew = (centred @ cov * centred).sum(1) / 2
    left = np.eye(q) - information @ cov
    # The volume and the skew change with each unknown, and with the likeliest δ that follows it.
    by_delta = search.shrinking[:q] * theta + information @ skew
    score += coupling @ (cov @ by_delta - skew) - search.shrinking
    score += changes @ ((left @ centred.T) ** 2 @ forces / 2 - forces * (left @ by_delta))

    to_come = search.share * ((2 - search.share) * search.gain - search.shrinking[:q] * theta @ step)
    value = search.value + to_come + log_volume + forces @ skew
    rest, explained = (
        _one_by_one(part, of_means, variances) for part in (whitened.white, jnp.tensordot(delta, of_means, 1))
    )
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    found = found._replace(log_likelihood=value, standardized=rest, explained=explained)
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
