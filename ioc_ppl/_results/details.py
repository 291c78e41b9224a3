"""The parts of an estimate that both `Estimate` and its file format know."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .._model.reporting import Settings
from .._types import Bool, Float
from .expert import Expert
from .hierarchy import Members
from .report import Finding

Method: TypeAlias = Literal["map", "tls", "kkt"]
ParameterValues: TypeAlias = dict[str, float | Float[np.ndarray, "..."]]
"""Each unknown constant's value: a float, or an array of its prior's shape."""


class Details(NamedTuple):
    """What an estimate keeps for the package's own use."""

    direction: Float[np.ndarray, " q"]  # θ with absolute values that sum to one
    signed: Bool[np.ndarray, " q"]  # which weights may be negative
    free: Float[np.ndarray, " free"]  # the parameters, unconstrained
    root: Float[np.ndarray, "q+free factors"]  # root·rootᵀ is the covariance of `direction` and `free`
    dof: float  # the degrees of freedom of the intervals' Student's t
    interval_method: str  # completes "90% intervals from ..."
    parameter_rows: Float[np.ndarray, "entries 3"]  # the sd, and the least and greatest possible value
    noise_correlation: float
    fitted_slack: float  # zero for TLS, and the value that was used if it was learned
    settings: Settings
    findings: list[Finding]
    channels: tuple[str, ...] = ()  # the rows of the noise covariance; the first release didn't keep them
    expert: Expert | None = None  # for one who reacts
    members: Members | None = None  # for a population, whose intervals come from its draws and not from `root`


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of a parameter."""
    return [f"{name}[{', '.join(map(str, index))}]" if shape else name for index in np.ndindex(shape)]
