"""Levenberg–Marquardt's control of the damping, on an objective that has a kink wherever the active set changes."""

from typing import NamedTuple

import jax.numpy as jnp

from ioc_ppl._types import Flag, Scalar, Whole

# A step that promises less than this in log density, and fails, has met rounding or a kink at the minimum.
_STALL_GAIN = 1e-4
_HOPELESS_GAIN = _STALL_GAIN / 100  # After such a step has failed, no shorter one is tried.
_MOST_FAILURES = 14  # in a row
_FEW_KINKS = 4  # A step that crosses more meets an objective that is as good as smooth.

# By the share of its promised gain that a step achieves, it is accepted, and the damping falls or rises.
_ACCEPTED, _FAIR, _GOOD = 1e-3, 0.3, 0.7
_AFTER_GOOD, _AFTER_POOR, _AFTER_FAILURE = 0.1, 3.0, 10.0
_LEAST_AFTER_POOR, _LEAST_AFTER_FAILURE = 0.1, 1.0
_NEGLIGIBLE = 1e-3  # Less damping than this is none.


class Damping(NamedTuple):
    """How cautious the next step is to be."""

    level: Scalar = 0.0
    stop_at_kinks: Flag = False
    failures: Whole = 0  # in a row


class Outlook(NamedTuple):
    """Why the next step isn't worth trying. If it is, none of these holds."""

    at_minimum: Flag
    stalled: Flag  # The model promises a gain that no step achieves.
    overdamped: Flag  # Damping left over from earlier steps may be all that makes it small.


def acceptable(achieved: Scalar) -> Flag:
    """Whether to take a step that achieved this share of its promised gain."""
    return achieved > _ACCEPTED


def update(damping: Damping, tried: Flag, achieved: Scalar, gain: Scalar, crossings: Whole) -> tuple[Damping, Flag]:
    """The damping after a step, if one was `tried`; and whether it is no use to try another.

    Args:
        achieved: the share of the promised `gain` that came true.
        crossings: the kinks that the step was predicted to cross.
    """
    passed = jnp.logical_and(tried, acceptable(achieved))
    failed = tried & ~passed
    # A poor step across a kink says nothing against the model, so it doesn't bring damping in.
    poor = _AFTER_POOR * jnp.maximum(damping.level, _LEAST_AFTER_POOR * (crossings == 0))
    level = jnp.where(achieved > _GOOD, _AFTER_GOOD * damping.level, jnp.where(achieved > _FAIR, damping.level, poor))
    level = jnp.where(passed, level * (level > _NEGLIGIBLE), damping.level)
    # Gauss–Newton can't see a kink, and would zigzag across it. So after a failure the step stops at it instead.
    kinked = failed & jnp.logical_not(damping.stop_at_kinks) & (crossings > 0) & (crossings <= _FEW_KINKS)
    level = jnp.where(failed & ~kinked, jnp.maximum(_AFTER_FAILURE * level, _LEAST_AFTER_FAILURE), level)
    failures = failed * (damping.failures + 1)
    return Damping(level, kinked, failures), failed & ~kinked & (gain < _HOPELESS_GAIN) | (failures >= _MOST_FAILURES)


def outlook(damping: Damping, exhausted: Flag, last_gain: Scalar, next_gain: Scalar, enough: Scalar) -> Outlook:
    """Judge the next step by its promised gain, or the last one if it `exhausted` the attempts."""
    small = ~jnp.greater_equal(next_gain, enough)
    overdamped = small & jnp.logical_not(exhausted) & (damping.level > 0) & (damping.failures == 0)
    stuck = exhausted | small & ~overdamped
    negligible = jnp.where(exhausted, last_gain, next_gain) <= jnp.maximum(enough, _STALL_GAIN)
    return Outlook(stuck & negligible, stuck & ~negligible, overdamped)


def restart(damping: Damping, afresh: Flag, undamped: Flag) -> Damping:
    """Forget the failures if `afresh`, and the damping if `undamped`."""
    kept = jnp.logical_not(afresh)
    return Damping(jnp.where(undamped, 0.0, damping.level), damping.stop_at_kinks & kept, damping.failures * kept)
