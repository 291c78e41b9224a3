"""What the size of a motor error says about the input that was planned, where the noise is in proportion to that.

An expert who perceives plans inputs that no recording shows, so the filter first gives each error its mean variance.
But a large error speaks for a large input, and to ignore that biases the weights. Once the next recordings have shown
the error, the belief takes the moments that the true variance gives it, as in expectation propagation.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, nn

from ioc_ppl._control.linalg import matmul, matvec, vecmat
from ioc_ppl._types import Array, Float

from .belief import Belief, Covariance

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_BLUR = 0.05  # This share of the variance stays at its mean, so that the nodes can follow the density near no input.
_ROUNDING = 1e-12


class ErrorVariance(NamedTuple):
    """Each fresh motor error has the variance floor + slope·input², for which the filter took `mean`."""

    floor: Float[Array, " m"]
    slope: Float[Array, " m"]
    mean: Float[Array, " m"]


def reweighed(belief: Belief, variances: ErrorVariance) -> tuple[Belief, Float[Array, " m"]]:
    """The core ends with the last step's planned inputs and then its fresh errors, and loses both.

    Also returns the change of each error's mean variance.
    """
    m = len(variances.mean)
    rows = np.eye(len(belief.core))
    belief, changes = lax.scan(_for_one, belief, (np.stack([rows[-2 * m : -m], rows[-m:]], axis=1), variances))
    assert belief.cov is not None
    kept = slice(-2 * m)
    cov = belief.cov._replace(core=belief.cov.core[kept, kept], cross=belief.cov.cross[kept])
    return Belief(belief.core[kept], belief.line, cov), changes


def _for_one(belief: Belief, row: tuple[Float[Array, "2 c"], ErrorVariance]) -> tuple[Belief, Float[Array, ""]]:
    """By quadrature over the input. Given that, the error is Gaussian."""
    picks, (floor, slope, taken) = row
    cov = belief.cov
    assert cov is not None
    noisy = taken > 0
    taken = jnp.where(noisy, taken, 1.0)
    planned, error = matvec(picks, belief.core)
    own = matmul(picks, matmul(cov.core, picks.T))
    sd = jnp.sqrt(jnp.maximum(own[0, 0], 0.0) + _ROUNDING * (planned**2 + taken))
    shared = own[0, 1] / sd
    rest = jnp.clip(own[1, 1] - shared**2, 0.0, taken)

    squares = (1 - _BLUR) * (planned + sd * _NODES) ** 2 + _BLUR * (planned**2 + sd**2)
    ratios = jnp.where(noisy, (jnp.maximum(floor, 0.0) + slope * squares) / taken + _ROUNDING, 1.0)
    widths = ratios * (1 - rest / taken) + rest / taken
    precisions = (1 - ratios) / taken / widths
    errors = error + shared * _NODES
    chances = nn.softmax(np.log(_WEIGHTS) - (jnp.log(widths) + precisions * errors**2) / 2)
    shifts = jnp.stack([_NODES, -precisions * errors])
    shift = matvec(shifts, chances)
    shifts -= shift[:, None]
    change = matmul(shifts * chances, shifts.T) - np.eye(2) * jnp.array([1.0, (chances * precisions).sum()])

    # The standardised input, and the part of the error that doesn't go with it.
    axes = jnp.stack([picks[0] / sd, picks[1] - shared / sd * picks[0]])
    core, line = matmul(axes, cov.core), matmul(axes, cov.cross)
    pairs = (core, core), (core, line), (line, line)
    moved = (block + matmul(left.T, matmul(change, right)) for block, (left, right) in zip(cov, pairs, strict=True))
    after = Belief(belief.core + vecmat(shift, core), belief.line + vecmat(shift, line), Covariance(*moved))
    return after, taken * ((chances * ratios).sum() - 1)
