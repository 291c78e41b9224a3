"""How a chain holds the shares of one cost, and the parts of proposals that its samplers have in common.

The shares are a free vector over its absolute sum. The length that this leaves open has a narrow prior of its own, so
that proposals can be plain Gaussians, also where signed weights cross zero. The entry of a weight that is held at zero
has no effect either, and is standard normal.
"""

import jax.numpy as jnp
import numpy as np

from .._control.linalg import namespace
from .._model.priors import SHARE_SPREAD, Beliefs
from .._search.local_fit import LocalFit
from .._types import Array, Bool, Float

RADIUS_SPREAD = 0.05
"""The prior sd of the log of the shares' length, which has no effect on the model."""
_LEAST_RADIUS = 0.3  # of Σ|w|: it takes over far from the mode's orthant, where the linear radius would vanish
_PARAMETER_REACH = 3.0  # prior sds; it bounds the proposals of a parameter whose prior has no curvature at the mode


def signs_of(beliefs: Beliefs, shares: Float[Array, " q"]) -> Float[Array, " q"]:
    """The orthant of these shares, with zero for a weight that is held at zero."""
    return namespace(shares).where(shares < 0, -1.0, 1.0) * beliefs.present


def have_their_signs(beliefs: Beliefs, weights: Float[Array, "... q"]) -> Bool[Array, "..."]:
    """Whether no weight is negative that may not be."""
    return (np.array(beliefs.signed) | ~beliefs.present | (weights >= 0)).all(-1)


def radius(signs: Float[Array, " q"], weights: Float[Array, " q"]) -> Array:
    """A length that is linear near the orthant `signs`, and positive everywhere."""
    xp = namespace(weights)
    return xp.maximum((signs * weights).sum(), _LEAST_RADIUS * xp.abs(signs * weights).sum())


def log_radius_prior(signs: Float[Array, " q"], weights: Float[Array, " q"]) -> Array:
    """What a chain's own copy of the shares adds to their log density: the prior of its length, and the Jacobian."""
    squares = (jnp.log(radius(signs, weights)) / RADIUS_SPREAD) ** 2 + ((signs == 0) * weights**2).sum()
    return -jnp.abs(signs).sum() * jnp.log(jnp.abs(signs * weights).sum()) - squares / 2


def acting_part(shares: Float[Array, " q"], signs: Float[Array, " q"], size: int) -> Float[np.ndarray, "S S"]:
    """The projection that takes out what has no effect: the length of the weights, and those that are held at zero."""
    tangent = np.eye(size)
    tangent[: len(signs), : len(signs)] = np.diag(np.abs(signs)) - np.outer(shares, signs)
    return tangent


def prior_precision(
    fit: LocalFit, tangent: np.ndarray, signs: Float[Array, " q"], slope: Array, reach: np.ndarray
) -> Float[np.ndarray, "S S"]:
    """The part of a guide's precision that isn't the data's curvature.

    Args:
        slope: of the log posterior in the coordinates that are at a bound, and zero in the others.
        reach: the widths of any coordinates after the parameters, where nothing else bounds them.
    """
    q = len(signs)
    spread = np.concatenate([np.full(q, SHARE_SPREAD), _PARAMETER_REACH * fit.study.parameter_prior.spread, reach])
    precision = np.array(tangent.T @ (fit.quadratic.prior_curvature + np.diag(spread**-2.0)) @ tangent)
    precision[:q, :q] += np.outer(signs, signs) / RADIUS_SPREAD**2 + np.diag(signs == 0)
    # What the data press against a bound has an exponential posterior, of this width.
    return precision + np.diag(slope**2 / 2)
