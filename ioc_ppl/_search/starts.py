"""The values from which searches begin."""

import numpy as np

from .._model.parameters import support_bounds
from .._model.priors import Beliefs
from .._model.study import Study
from .._model.weights import Calibration
from .._types import Array, Float

PARAMETER_SHIFT = 1.3  # prior sds, to the 10% and 90% quantiles
_LEAST_REFERENCE = 0.01  # the share that the weight `relative_to` starts from, if the pilot's is smaller

_MINOR_SHARE = 0.03  # of the other weights, in a start that is led by one


def even_shares(study: Study) -> Float[np.ndarray, " q"]:
    """The first start. A signed weight begins at zero, unless all are signed."""
    unsigned = study.present & ~study.signed
    return 1.0 * (unsigned if unsigned.any() else study.present)


def led_shares(study: Study) -> Float[np.ndarray, "starts q"]:
    """A start for each weight, in which that one leads."""
    leads = np.where(study.signed, -1.0, 1.0)
    return np.where(np.eye(len(leads)), leads, _MINOR_SHARE * even_shares(study))[study.present]


def typical_shares(beliefs: Beliefs, calibration: Calibration, shares: Float[Array, " q"]) -> Float[Array, " q"]:
    """The shares, with each ratio that has a prior moved to that prior's middle."""
    shares = np.array(shares)
    shares[beliefs.reference] = max(shares[beliefs.reference], _LEAST_REFERENCE)
    theta = np.array(calibration.theta(shares))
    for prior, index in zip(beliefs.ratios, beliefs.named, strict=True):
        try:
            middle = float(np.asarray(prior.icdf(0.5)))
        except (NotImplementedError, ImportError):
            assert prior.support is not None
            middle = float(np.clip(prior.support.feasible_like(1.0), *support_bounds(prior)))
        theta[index] = (middle if beliefs.signed[index] else max(middle, 0.0)) * theta[beliefs.reference]
    return calibration.shares(theta)
