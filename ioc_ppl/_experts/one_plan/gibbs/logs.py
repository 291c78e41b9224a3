"""Re-solving moves in the logs of the weights.

Where the data let an essential set shrink, the posterior narrows towards a corner of the shares, along a ridge on
which some product of weights stays the same. No step of one size fits all of that ridge, but in logs it is straight.
"""

import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.linalg import matvec, namespace
from ioc_ppl._mcmc.adaptation import Moments, first_moments
from ioc_ppl._mcmc.randomness import heavy_tailed, log_tail_ratio
from ioc_ppl._mcmc.shares import radius
from ioc_ppl._model.weights import Calibration
from ioc_ppl._types import Array, Float

from .guide import Frame
from .resolving import PROPOSAL_DOF, shifted, whiten_shared
from .state import Proposal, Setting

_WIDE = 0.3  # An essential set whose sd is above this part of its share may shrink far enough to need these moves.
_LEAST_WEIGHT = 1e-30  # A chain begins at the mode, where a weight may be exactly zero.


def needs_logs(calibration: Calibration, frame: Frame, signs: Float[Array, " q"]) -> bool:
    """Whether the guide leaves some essential set room to shrink."""
    sets = calibration.essential * signs
    q = len(signs)
    return bool((np.linalg.norm(sets @ frame.root[:q], axis=1) > _WIDE * sets @ frame.centre[:q]).any())


def to_logs(signs: Float[Array, " q"], shared: Float[Array, " q+f"]) -> Float[Array, " q+f"]:
    """The logs of the weights' sizes, shifted so that their mean is the log of the radius; then the parameters.

    The entry of a weight that is held at zero stays as it is.
    """
    xp = namespace(shared)
    weights = shared[: len(signs)]
    logs = xp.log(xp.abs(weights) + _LEAST_WEIGHT)
    logs = logs - _mean(signs, logs) + xp.log(radius(signs, weights))
    return xp.concatenate([xp.where(signs == 0, weights, logs), shared[len(signs) :]])


def _mean(signs: Float[Array, " q"], logs: Float[Array, " q"]) -> Array:
    return (signs**2 * logs).sum() / (signs**2).sum()


def moments_of_logs(frame: Frame, signs: Float[Array, " q"]) -> Moments:
    """The guide's Gaussian in logs, with a weight that may be zero taken at its standard deviation."""
    q = len(signs)
    centre = np.array(frame.centre)
    slopes = np.eye(len(frame.centre))
    sizes = np.maximum(np.abs(centre[:q]), np.linalg.norm(frame.root[:q], axis=1))
    present = np.abs(signs)
    centre[:q] = signs * sizes / (present * sizes).sum()
    slopes[np.flatnonzero(present), :q] = ((np.eye(q) - 1 / present.sum()) * signs / sizes + signs)[present > 0]
    root = slopes @ frame.root
    return first_moments(to_logs(signs, centre), root @ root.T)


def _moved_to(setting: Setting, logs: Float[Array, " q+f"], log_ratio: Array) -> Proposal:
    """The weights keep their signs."""
    signs = setting.guide.signs
    q = len(setting.guide.signs)
    old = setting.chain.position.shared[:q]
    own = jnp.where(signs == 0, -jnp.inf, logs[:q])
    new = jnp.sign(old) * jnp.exp(own - own.max())
    new = jnp.where(signs == 0, logs[:q], new * jnp.exp(_mean(signs, logs[:q])) / radius(signs, new))
    white = whiten_shared(setting.frame, setting.chain.position._replace(shared=jnp.concatenate([new, logs[q:]])))
    return shifted(setting, white, log_ratio + jnp.where(signs == 0, 0.0, jnp.log(new / old)).sum(), carry_tilt=False)


def independence(setting: Setting) -> Proposal:
    """The logs from a Student-t."""
    moments = setting.tuning.logs
    standard = heavy_tailed(setting.draws.shared, PROPOSAL_DOF)[0]
    assert moments is not None
    now = moments.whiten(to_logs(setting.guide.signs, setting.chain.position.shared))
    drawn = moments.centre + matvec(moments.root, standard)
    return _moved_to(setting, drawn, log_tail_ratio(standard, now, PROPOSAL_DOF))


def walk(setting: Setting) -> Proposal:
    """A random walk of the logs."""
    now = to_logs(setting.guide.signs, setting.chain.position.shared)
    assert setting.tuning.logs is not None
    step = setting.tuning.steps["walk_in_logs"] * matvec(setting.tuning.logs.root, setting.draws.shared[0, : len(now)])
    return _moved_to(setting, now + step, jnp.zeros(()))
