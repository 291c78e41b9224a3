"""Draws that differ only by rounding are made equal, since ArviZ can't estimate their density.

An input at its limit, the states that follow from it and a state under a terminal equality are the same in every
draw, but for the last digits of the solve.
"""

from collections.abc import Mapping

import numpy as np

from .._types import Float

# ArviZ counts a density's draws in 512 bins, and raises if they don't span as many floats.
_ROUNDING = 1024 * np.finfo(float).eps
# A solve misses an active limit by about 1e-9 of its own step, which is as long as the draws are apart.
SOLVER_ERROR = 1e-8
_PROBES = 9  # draws of a chain, whose median is the value that the chain is held at, if there is one


def level(draws: Float[np.ndarray, "chain draw ..."], tolerance: Float[np.ndarray, "..."] | float = 0.0) -> None:
    """In place, set the draws that are within rounding and `tolerance` of their chain's usual value to that value.

    It goes by chains because ArviZ does: one chain may stay on a limit that another leaves.
    """
    probes = np.sort(draws[:, np.linspace(0, draws.shape[1] - 1, _PROBES).astype(int)], axis=1)
    usual = probes[:, _PROBES // 2]
    reach = tolerance + _ROUNDING * np.abs(np.where(np.isfinite(usual), usual, 0.0))
    with np.errstate(invalid="ignore"):  # Infinite draws are near nothing.
        for chain, own, near in zip(draws, usual, reach, strict=True):
            shared = own
            for other in usual[::-1]:
                shared = np.where(np.abs(other - own) <= near, other, shared)
            held = (chain >= own - near) & (chain <= own + near) & (chain != shared)
            if held.any():  # A known noise is one read-only matrix.
                np.copyto(chain, shared, where=held)


def solver_errors(
    plans: Mapping[str, Float[np.ndarray, "chain draw T steps _"]], sizes: Mapping[str, Float[np.ndarray, " _"]]
) -> dict[str, Float[np.ndarray, "T 1 _"]]:
    """How far the forward solves may be off in each of the inputs, states and multipliers, in their own units.

    That is in proportion to how much a task's draws vary, so the small spread that precise data leave is kept.

    Args:
        sizes: of the entries along the last axis. Where a name is missing, its largest values stand in.
    """
    ends = {name: (np.fmin.reduce(draws, (0, 1)), np.fmax.reduce(draws, (0, 1))) for name, draws in plans.items()}
    largest = {name: np.abs(both).max((0, 2), keepdims=True)[0] for name, both in ends.items()}
    units = largest | dict(sizes)
    spreads = [(high - low) / np.where(units[name] > 0, units[name], np.inf) for name, (low, high) in ends.items()]
    variation = np.max([spread.max((1, 2), keepdims=True, initial=0.0) for spread in spreads], axis=0)
    return {name: SOLVER_ERROR * np.minimum(variation, 1) * units[name] + _ROUNDING * largest[name] for name in plans}
