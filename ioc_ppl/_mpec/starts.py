"""The shares from which searches begin."""

import numpy as np

from .._model.study import Study
from .._types import Float

_MINOR_SHARE = 0.03  # of the other weights, in a start that is led by one


def even_shares(study: Study) -> Float[np.ndarray, " q"]:
    """The first start. A signed weight begins at zero, unless all are signed."""
    unsigned = study.present & ~study.signed
    return 1.0 * (unsigned if unsigned.any() else study.present)


def led_shares(study: Study) -> Float[np.ndarray, "starts q"]:
    """A start for each weight, in which that one leads."""
    leads = np.where(study.signed, -1.0, 1.0)
    return np.where(np.eye(len(leads)), leads, _MINOR_SHARE * even_shares(study))[study.present]
