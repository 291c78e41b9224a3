"""What users say about the noise and the priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._control.labels import Axis, aligned, axes_of, labelled, merged, with_axes
from .._errors import InputError, check_names, check_type

if TYPE_CHECKING:
    from numpyro.distributions import Distribution, InverseWishart

_KINDS = ("diagonal", "step", "trajectory")
_LEAST_EIGENVALUE = 1e-13  # of a known correlation matrix; below it a Cholesky factor is mostly rounding


@dataclass(frozen=True, eq=False)
class Noise:
    """A model of the recordings' errors, in place of "auto".

    Channels are the recorded inputs, states and outputs, in order.

    Attributes:
        cov: "diagonal" (independent channels), "step" (one covariance between the channels, the same at
            each step), "trajectory" (one covariance between all values of a demonstration, step by
            step, for tasks of one length), or a known matrix of either size. One that is labelled with the channels'
            names is read by those names.
        autocorrelated: whether the errors are AR(1) in time, with a coefficient to be estimated.
        heavy_tails: whether they are Student-t with four degrees of freedom, rather than Gaussian.

    Raises:
        InputError: `cov` is an unknown word, or no symmetric positive definite matrix.
    """

    cov: Literal["diagonal", "step", "trajectory"] | ArrayLike = "step"
    autocorrelated: bool = False
    heavy_tails: bool = False

    def __post_init__(self) -> None:
        for flag in ("autocorrelated", "heavy_tails"):
            if not isinstance(getattr(self, flag), bool | np.bool_):
                raise InputError(f"{flag} must be True or False, but is {getattr(self, flag)!r}.")
            object.__setattr__(self, flag, bool(getattr(self, flag)))
        if isinstance(self.cov, str):
            check_names("cov", [self.cov], _KINDS, "kinds of covariance, besides a matrix,")
        else:
            object.__setattr__(self, "cov", _covariance(self.cov))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Noise) and noise_arguments(self) == noise_arguments(other)

    def __hash__(self) -> int:
        return hash(repr(noise_arguments(self)))


class AutoNoise(Noise):
    """What `noise="auto"` stands for. Each expert has its own."""


NoiseChoice: TypeAlias = Noise | Literal["auto"]


def noise_arguments(noise: Noise) -> dict[str, object] | str:
    """The arguments that make `noise`, as JSON can hold them."""
    if isinstance(noise, AutoNoise):
        return "auto"
    cov: object = noise.cov
    if isinstance(cov, np.ndarray):
        labels = axes_of(cov)[0].labels
        cov = {"values": cov.tolist(), "labels": list(map(list, labels))} if labels else cov.tolist()
    return {"cov": cov, "autocorrelated": noise.autocorrelated, "heavy_tails": noise.heavy_tails}


def _covariance(value: object) -> np.ndarray:
    if isinstance(value, dict) and value.keys() == {"values", "labels"}:  # from `noise_arguments`
        value = with_axes(np.array(value["values"]), 2 * [Axis(labels=tuple(map(tuple, value["labels"])))])
    matrix = labelled("cov", value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"A known cov must be a square matrix, such as np.diag(sd**2), but has shape {matrix.shape}.")
    matrix = aligned(matrix, 1, axes_of(matrix)[0])
    axis = merged([Axis(labels=axis.labels) for axis in axes_of(matrix) if axis.labels] or [Axis()])
    matrix = np.asarray(matrix)
    variances = np.diag(matrix)
    if (variances > 0).all():
        correlation = matrix / np.sqrt(variances)[:, None] / np.sqrt(variances)
        if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > _LEAST_EIGENVALUE:
            return with_axes((matrix + matrix.T) / 2, [axis, axis])
    raise InputError("A known cov must be symmetric and positive definite. Give an exact channel a small variance.")


@dataclass(frozen=True, eq=False)
class Priors:
    """NumPyro distributions that replace the weak defaults.

    Attributes:
        weights: {name: prior of that weight divided by the weight `relative_to`}.
        relative_to: the name of a weight that is above zero.
        inputs: a prior for the inputs U of a single task, of a shape that broadcasts to (N, m).
        noise: an `InverseWishart` for the noise covariance.

    Raises:
        InputError: a prior is no NumPyro distribution of the right kind, or `relative_to` is missing.
    """

    weights: "Mapping[str, Distribution] | None" = None
    relative_to: str | None = None
    inputs: "Distribution | None" = None
    noise: "InverseWishart | None" = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            check_type("weights", self.weights, Mapping, "a dict of NumPyro distributions")
            object.__setattr__(self, "weights", dict(self.weights))
        if not are_given(self):
            return
        from numpyro import distributions  # Slow to import, and loaded already if there is a prior.

        for name, prior in (self.weights or {}).items():
            check_type(f"weights[{name!r}]", prior, distributions.Distribution, "a NumPyro distribution")
            if prior.shape() != () or prior.is_discrete:
                raise InputError(f"weights[{name!r}] must be a prior for one real number.")
        if self.weights and self.relative_to is None:
            raise InputError("Only ratios of weights can be known: name their denominator in relative_to.")
        if self.relative_to in (self.weights or {}):
            raise InputError(f"{self.relative_to!r} is relative_to, so its ratio is one: give it no prior.")
        if self.inputs is not None:
            check_type("inputs", self.inputs, distributions.Distribution, "a NumPyro distribution")
        if self.noise is not None:
            check_type("noise", self.noise, distributions.InverseWishart, "a NumPyro InverseWishart")


def are_given(priors: Priors) -> bool:
    """Whether any default is replaced."""
    return bool(priors.weights) or priors.inputs is not None or priors.noise is not None


NO_PRIORS = Priors()
