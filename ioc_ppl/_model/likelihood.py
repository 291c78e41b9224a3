"""The density of the recordings around a predicted trajectory.

Every noise model takes the same three steps:

1. AR(1) errors are turned into innovations, channel by channel, across any gaps.
2. These are laid out in independent blocks of width W: a block per step, or one per demonstration.
3. A block's recorded entries are Gaussian or Student-t, with their part of one W × W covariance.

The functions take NumPy or JAX arrays, so that the fits and the sampler share them.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.recordings import Recordings, wrap_channels
from .arrays import inverse_roots, namespace

TAIL_DOF = 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Observations:
    """G groups of demonstrations. A group is one demonstration, or the mean of a task's repeats."""

    values: Any  # (G, R, C), zero where missing
    seen: Any  # (G, R, C)
    count: Any  # (G,): the demonstrations in each group
    owner: Any  # (G,): its task
    channels: Any  # (C,)
    angular: Any  # (C,), or None if there are no angles
    gap: Any  # (G, R, C): steps since the channel's last value, or 0; None unless the noise is AR(1)
    entries: Any  # (W,): the positions in R·C of a demonstration's one block; None for a block per step
    pattern: Any  # (G, blocks): which of the patterns each block has
    patterns: Any  # (P, W): the distinct sets of recorded entries
    scatter: Any  # (P, W, W): rows with the outer products of the deviations from the groups' means
    scattered: Any  # (P,): how many independent deviations those rows stand for
    heavy_tails: bool = field(metadata={"static": True})
    ragged: bool = field(metadata={"static": True})  # whether some block is partly recorded


class NoiseState(NamedTuple):
    cov: Any  # (W, W); stationary for AR(1) noise, and the scale matrix for Student-t noise
    correlation: Any  # the AR(1) coefficient


class Whitener(NamedTuple):
    """A noise state, factorised for each pattern."""

    matrices: Any  # (P, W, W): map a block's recorded entries to independent standard ones
    constants: Any  # (P,): the log density at zero
    correlation: Any


def observe(recordings: Recordings, entries: Any, autocorrelated: bool, heavy_tails: bool) -> Observations:
    """The observations, with a group for each demonstration."""
    seen = recordings.seen
    pattern, patterns = _patterns(_blocks(entries, seen[..., None])[..., 0])
    width = patterns.shape[1]
    return Observations(
        values=np.where(seen, recordings.values, 0.0),
        seen=seen,
        count=np.ones(len(seen)),
        owner=recordings.owner,
        channels=recordings.channels,
        angular=recordings.angular if recordings.angular.any() else None,
        gap=gaps(seen, seen) if autocorrelated else None,
        entries=entries,
        pattern=pattern,
        patterns=patterns,
        scatter=np.zeros((len(patterns), 0, width)),
        scattered=np.zeros(len(patterns)),
        heavy_tails=heavy_tails,
        ragged=bool((patterns.any(1) & ~patterns.all(1)).any()),
    )


def gaps(seen: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """(D, R, C): the steps from each value back to its channel's last trusted one, or 0 if there is none."""
    steps = np.arange(seen.shape[1])[:, None]
    latest = np.maximum.accumulate(np.where(trusted, steps, -1), axis=1)
    earlier = np.pad(latest[:, :-1], ((0, 0), (1, 0), (0, 0)), constant_values=-1)
    return np.where(seen & (earlier >= 0), steps - earlier, 0)


def _patterns(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's pattern, and the patterns, padded so that other gaps seldom mean other shapes."""
    flat = seen.reshape(-1, seen.shape[-1])
    packed = np.ascontiguousarray(np.packbits(flat, axis=1))
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    size = 1 if seen.shape[1] == 1 else 4
    while size < len(first):
        size *= 4 if seen.shape[1] > 1 else 2
    patterns = np.zeros((size, flat.shape[1]), dtype=bool)
    patterns[: len(first)] = flat[first]
    return pattern.reshape(seen.shape[:-1]), patterns


def condense(recordings: Recordings, each: Observations) -> Observations:
    """Sufficient statistics in place of the repeats, where they exist: work is then flat in D."""
    firsts = recordings.firsts
    if each.heavy_tails or each.gap is not None or (each.seen != each.seen[firsts][each.owner]).any():
        return each
    count = recordings.by_task(each.count)
    deviations = _blocks(each.entries, recordings.deviations[..., None])[..., 0]
    total, width = each.patterns.shape
    scatter = np.zeros((total, width, width))
    scattered = np.bincount(each.pattern[firsts].ravel(), np.repeat(count - 1, each.pattern.shape[1]), total)
    for index in np.flatnonzero(scattered * each.patterns.any(1)):
        rows = deviations[each.pattern == index]
        size = np.sqrt((rows**2).sum(0)) + 1e-300
        # By singular values, so that the rows beyond the deviations' rank are the last, and zero.
        _, strength, directions = np.linalg.svd(np.linalg.qr(rows / size, mode="r"), full_matrices=False)
        rank = min(len(strength), int(scattered[index]))
        scatter[index, :rank] = (strength[:, None] * directions * size)[:rank]
    groups: dict[str, Any] = {
        "seen": each.seen[firsts],
        "pattern": each.pattern[firsts],
        "owner": np.arange(len(count)),
    }
    return replace(each, values=recordings.mean, count=count, scatter=scatter, scattered=scattered, **groups)


def _blocks(entries: Any, array: Any) -> Any:
    """(G, R, C, columns) as (G, blocks, W, columns)."""
    return array if entries is None else array.reshape(len(array), 1, -1, array.shape[-1])[:, :, entries]


def factorize(observations: Observations, noise: NoiseState) -> Whitener:
    """Prepare a noise state for `whiten`."""
    xp, patterns = namespace(noise.cov, observations.patterns), observations.patterns
    width = patterns.shape[1]
    both = patterns[:, :, None] & patterns[:, None]
    roots, inverses = inverse_roots(xp.where(both, noise.cov, np.eye(width)))
    log_root = xp.log(xp.diagonal(roots, axis1=1, axis2=2)).sum(1)
    size = patterns.sum(1)
    if observations.heavy_tails:
        gammas = [math.lgamma((TAIL_DOF + k) / 2) - math.lgamma(TAIL_DOF / 2) for k in range(width + 1)]
        peak = xp.asarray(gammas)[size] - size / 2 * math.log(TAIL_DOF * math.pi)
    else:
        peak = -size / 2 * math.log(2 * math.pi)
    return Whitener(both * inverses, peak - log_root, noise.correlation)


def residuals(observations: Observations, signals: Any) -> Any:
    """(G, R, C, 1): the values less the predicted `signals` (T, R, signals); zero where one is missing."""
    difference = observations.values - signals[:, :, observations.channels][observations.owner]
    if observations.angular is not None:
        difference = wrap_channels(observations.angular, difference)
    return namespace(difference).where(observations.seen, difference, 0.0)[..., None]


def _memory(observations: Observations, correlation: Any) -> Any:
    """(G, R, C): each error's correlation with its channel's previous one."""
    return (observations.gap > 0) * correlation ** namespace(observations.gap).maximum(observations.gap, 1)


def _earlier(observations: Observations) -> Any:
    return (np.arange(observations.gap.shape[1])[:, None] - observations.gap)[..., None]


def innovations(observations: Observations, correlation: Any, errors: Any) -> Any:
    """Errors (G, R, C, columns) as independent blocks (G, blocks, W, columns)."""
    if observations.gap is not None:
        xp, memory = namespace(errors, correlation), _memory(observations, correlation)[..., None]
        previous = xp.take_along_axis(errors, _earlier(observations), axis=1)
        errors = (errors - memory * previous) / xp.sqrt(1 - memory**2)
    return _blocks(observations.entries, errors)


def for_blocks(observations: Observations, matrices: Any, blocks: Any) -> Any:
    """Multiply each block by its pattern's matrix."""
    return (matrices[0] if len(matrices) == 1 else matrices[observations.pattern]) @ blocks


def whiten(observations: Observations, whitener: Whitener, errors: Any) -> Any:
    """Errors (G, R, C, columns) as uncorrelated standard ones (G, blocks, W, columns)."""
    return for_blocks(observations, whitener.matrices, innovations(observations, whitener.correlation, errors))


def whiten_transposed(observations: Observations, whitener: Whitener, white: np.ndarray) -> np.ndarray:
    """The transpose of `whiten`, for NumPy arrays."""
    errors = for_blocks(observations, whitener.matrices.mT, white)
    if observations.entries is not None:
        spread = np.zeros((len(white), observations.seen[0].size, white.shape[-1]))
        spread[:, observations.entries] = errors[:, 0]
        errors = spread.reshape(*observations.seen.shape, -1)
    if observations.gap is None:
        return errors
    memory = _memory(observations, whitener.correlation)[..., None]
    errors = errors / np.sqrt(1 - memory**2)
    group, _, channel = np.indices(observations.gap.shape, sparse=True)
    np.subtract.at(errors, (group, _earlier(observations)[..., 0], channel), memory * errors)
    return errors


def block_sizes(observations: Observations) -> Any:
    """(G, blocks): the number of recorded entries."""
    return observations.patterns.sum(1)[observations.pattern]


def log_likelihood(observations: Observations, whitener: Whitener, errors: Any) -> Any:
    """(G,): the log density of each group's `errors` (G, R, C, 1), leaving out the scatter within groups."""
    distances = (whiten(observations, whitener, errors) ** 2).sum((2, 3))
    xp = namespace(distances)
    if observations.heavy_tails:
        distances = (TAIL_DOF + block_sizes(observations)) * xp.log1p(distances / TAIL_DOF)
    total = (whitener.constants[observations.pattern] - distances / 2).sum(1)
    if observations.gap is not None:
        total = total - xp.log1p(-(_memory(observations, whitener.correlation) ** 2)).sum((1, 2)) / 2
    return observations.count * total


def block_weights(observations: Observations, white: np.ndarray) -> tuple[np.ndarray, float]:
    """Each block's weight (G, blocks) in least squares, given its whitened residual (G, blocks, W, 1).

    Also returns the share of the weighted curvature that is real, which is below one for heavy tails.
    """
    if not observations.heavy_tails:
        return observations.count[:, None] * np.ones(white.shape[1]), 1.0
    size, distances = block_sizes(observations), (white**2).sum((2, 3))
    weights = (TAIL_DOF + size) / (TAIL_DOF + distances)
    bend = 2 * weights * distances / (TAIL_DOF + distances)
    return weights, max(0.2, 1 - bend.sum() / (weights * size).sum())
