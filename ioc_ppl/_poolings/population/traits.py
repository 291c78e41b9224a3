"""What differs between the members of a population, and how it gives their weights. It takes NumPy or JAX arrays.

A member's d *traits* are the contrasts of its unsigned weights' logs, its signed weights' ratios, its varying
parameters and the logs of its noise levels, each in a unit in which one is a large change. They are Gaussian around the
sum of the effects and of its groups' offsets. Its *values* are linear in them: one for each weight (the log of its
ratio to the reference, or the ratio of a signed one), the f free parameters, and the logs of its `noise_scales`.

A weight that is held at zero counts as a signed one that no trait moves. So that the shapes stay the same, it leaves an
idle trait behind, which is independent of all else.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from ioc_ppl._control.linalg import namespace
from ioc_ppl._data.population import NOISE
from ioc_ppl._errors import InputError
from ioc_ppl._experts.likelihood import Likelihood
from ioc_ppl._model.parameters import free_names
from ioc_ppl._model.priors import Beliefs, log_ratio_prior
from ioc_ppl._model.settings import Scale
from ioc_ppl._types import Array, Bool, Float, Int, Whole

from .design import Design, Places

# The priors, in the traits' units. The typical ratio of two shares may be anything within a factor of some thousands.
_TYPICAL_SD, _EFFECT_SD = 4.0, 2.0
# The matrix log of a covariance's root is Gaussian around the log of this spread. The weights' traits share a part of
# that scatter, and each direction has a part of its own. A parameter's unit is a rougher guess, so it gets more.
_USUAL_SPREAD = 0.35
_SHARED_SD, _OWN_SD, _PARAMETER_SD = 0.9, 0.8, 2.0
_LEAST_SIGNED = 0.3  # The unit of a signed weight has at least this share of the unsigned weights' total.


class Latents(NamedTuple):
    """All that the members' values depend on. With leading axes it holds draws."""

    coefficients: Float[Array, "... K d"]  # of the intercept and the terms, in standard deviations of their prior
    offsets: Float[Array, "... groups d"]
    traits: Float[Array, "... M d"]
    spreads: Float[Array, "... 1+groupings pairs"]  # standard normal; they set the covariances, the members' first
    free: Float[Array, "... f"]  # the parameters of a member at the mean of the terms, unconstrained
    levels: Float[Array, "... open"]  # the expert's open levels, as its `LevelMap` has them
    candidate: Whole  # the position of its variant


class Traits(NamedTuple):
    """The scales of the model, frozen at a pilot fit."""

    origin: Float[Array, " values"]  # the values where all traits are zero
    loading: Float[Array, "d values"]
    signed: Bool[Array, " q"]
    reference: Float[Array, " q"]  # the powers of the weights in the denominator of all ratios
    coefficient_sd: Float[Array, "K d"]  # zero for an intercept whose place a shared unknown takes
    spread_axes: Float[Array, "pairs d d"]
    grouping: Int[Array, " groups"]
    typical: Float[Array, " K"]  # the row of the typical member
    scaled: Bool[Array, " own+1"]  # the `noise_scales` that differ between members, as results report it

    def log_roots(self, spreads: Float[Array, "... pairs"]) -> Float[Array, "... d d"]:
        """The matrix logs of the covariances' symmetric roots."""
        return np.log(_USUAL_SPREAD) * np.eye(len(self.loading)) + (spreads[..., None, None] * self.spread_axes).sum(-3)

    def roots(self, spreads: Float[Array, "... pairs"], power: float = 1.0) -> Float[Array, "... d d"]:
        """A power of the covariances' symmetric roots."""
        xp = namespace(spreads, self.spread_axes)
        logs, axes = xp.linalg.eigh(self.log_roots(spreads))
        return (axes * xp.exp(power * logs)[..., None, :]) @ axes.mT

    def expected(self, latents: Latents, places: Places) -> Float[Array, "... M d"]:
        """The mean of the members' traits. A new group adds nothing."""
        mean = places.rows @ (latents.coefficients * self.coefficient_sd)
        if not places.groups.size:
            return mean
        return mean + ((places.groups >= 0)[..., None] * latents.offsets[..., places.groups, :]).sum(-2)

    def values(self, traits: Float[Array, "... M d"], free: Float[Array, "... f"]) -> Float[Array, "... M values"]:
        placement = np.eye(free.shape[-1], len(self.origin), len(self.signed))
        return self.origin + traits @ self.loading + (free @ placement)[..., None, :]

    def typical_values(self, latents: Latents) -> Float[Array, "... values"]:
        traits = self.typical[None] @ (latents.coefficients * self.coefficient_sd)
        return self.values(traits, latents.free)[..., 0, :]

    def theta(self, values: Float[Array, "... values"]) -> Float[Array, "... q"]:
        """The weights' ratios to the reference."""
        xp = namespace(values, self.signed)
        own = values[..., : len(self.signed)]
        return xp.where(self.signed, own, xp.exp(xp.where(self.signed, 0.0, own)))

    def slopes(self, values: Float[Array, "... values"], theta: Float[Array, "... q"]) -> Float[np.ndarray, "... q"]:
        """Of these weights, in any scale, by their values. That scale has no effect, so it is held."""
        scale = np.abs(theta).sum(-1, keepdims=True) / np.abs(self.theta(values)).sum(-1, keepdims=True)
        return np.where(self.signed, scale, theta)

    def free(self, values: Float[Array, "... values"]) -> Float[Array, "... f"]:
        return values[..., len(self.signed) : -len(self.scaled)]

    def noise_scales(self, values: Float[Array, "... values"]) -> Float[Array, "... own+1"]:
        return namespace(values).exp(values[..., -len(self.scaled) :])

    def nearest(self, theta: Float[np.ndarray, "M q"], others: Float[np.ndarray, "M f"]) -> Float[np.ndarray, "M d"]:
        """The traits for weights in any scale, and for these changes of the free parameters."""
        logs = np.log(np.where(self.signed, 1.0, theta))
        below = logs @ self.reference[:, None]
        values = np.hstack([np.where(self.signed, theta / np.exp(below), logs - below), others])
        values = np.pad(values, ((0, 0), (0, len(self.scaled))))
        unit = np.linalg.norm(self.loading, axis=1) + ~self.loading.any(1)
        return (values - self.origin) @ np.linalg.pinv(self.loading / unit[:, None]) / unit

    def spread(self, latents: Latents) -> Float[Array, "... 1+groupings values"]:
        """Each value's sd between members, and between groups."""
        xp = namespace(latents.spreads)
        return xp.sqrt(((self.roots(latents.spreads) @ self.loading) ** 2).sum(-2))

    def effect(self, latents: Latents, unit: Float[Array, " terms"]) -> Float[Array, "... terms values"]:
        """Each value's change for one of a term's own units."""
        return (latents.coefficients * self.coefficient_sd)[..., 1:, :] @ self.loading / unit[:, None]


def log_typical_prior(beliefs: Beliefs, traits: Traits, latents: Latents) -> Array:
    """The user's priors on the typical member's ratios, as a density of its values."""
    values = traits.typical_values(latents)
    # That of an unsigned ratio is the density of its log. A signed one is a value over the weight `relative_to`.
    jacobian = sum((not beliefs.signed[index]) * values[index] - values[beliefs.reference] for index in beliefs.named)
    return log_ratio_prior(beliefs, traits.theta(values)) + jacobian


def traits_of(
    expert: Likelihood,
    design: Design,
    scale: Scale,
    weight_scale: Float[Array, " q"],
    shares: Float[Array, " q"],
    own: bool,
) -> Traits:
    """The traits around a pilot fit with these shares.

    Args:
        own: whether the traits hold the mean noise level. If not, it is known, or among the shared unknowns.
    """
    study = expert.study
    signed = study.signed | ~study.present
    names = free_names(study.problem)
    q = len(signed)
    count = int((~signed).sum())
    relative = np.asarray(scale.log_ratios(~signed)).T
    reference = 1 - relative.diagonal()
    even = -np.log(weight_scale) @ relative
    # With this factor, the log of any two weights' ratio has the sd of the traits.
    contrasts = helmert(count) @ relative[~signed] * ~signed / np.sqrt(2)
    sizes = np.maximum(np.abs(shares), _LEAST_SIGNED * shares[~signed].sum()) / weight_scale
    below = np.exp(reference @ np.log(np.where(signed, 1.0, shares / weight_scale)))
    others = np.diag(study.parameter_prior.spread)[np.isin(names, design.varying)]
    of_noise, scaled = _noise_traits(expert, design)
    of_weights = np.vstack([contrasts, np.diag(sizes / below)[signed & study.present], np.zeros((q, q))])[: q - 1]
    loading = block_diag(of_weights, others, of_noise)
    if not (acting := loading.any(1)).any():
        raise InputError(
            "With one weight, a known noise and nothing in varying, the members of a Population can't differ."
        )

    intercept = np.concatenate([np.ones(q - 1), np.zeros(len(others)), own * of_noise[:, -1]])
    return Traits(
        origin=np.pad(even * ~signed, (0, loading.shape[1] - q)),
        loading=loading,
        signed=signed,
        reference=reference,
        coefficient_sd=acting
        * np.vstack([_TYPICAL_SD * intercept, np.full((len(design.terms), len(loading)), _EFFECT_SD)]),
        spread_axes=_spread_axes(len(loading), len(study.weights) - 1, len(of_noise)) * np.outer(acting, acting),
        grouping=design.grouping,
        typical=np.asarray(design.places({}, 1).rows[0]),
        scaled=scaled,
    )


def _noise_traits(expert: Likelihood, design: Design) -> tuple[Float[np.ndarray, "traits own+1"], np.ndarray]:
    """Their loading on the logs of the `noise_scales`, and `Traits.scaled`. That of the recording noise is last.

    Each noise that is estimated has one, unless `varying` names some. Alone, "noise" scales all levels together.
    A covariance of the whole trajectory is shared unless it is named, since a free scale would undo its shrinkage.
    """
    layout = expert.layout
    names = np.array([quantity.name for quantity, _ in layout.entries] + [NOISE], dtype=object)
    variances = np.append(layout.variances[: layout.own], True)
    noise = expert.study.noise
    scaled = variances & np.append(
        (expert.open & ~layout.of_weights)[: layout.own], noise.known is None and not noise.whole
    )
    if (named := np.isin(names, design.varying)).any():
        opened = np.append(expert.open[: layout.own], False)
        # Of a source that is partly known, only the rest differs.
        scaled = named & np.append(expert.disturbing[: layout.own], True) & (opened | ~np.isin(names, names[opened]))
        if not named[:-1].any():
            return 1.0 * variances[None], scaled
    # Each weight's own spread is too little known to differ by itself.
    together = np.append(layout.of_weights[: layout.own], False) & scaled
    rows = np.vstack([together, np.diag(scaled & ~together)])
    return 1.0 * rows[rows.any(1)], scaled


def _spread_axes(size: int, weights: int, noises: int) -> Float[np.ndarray, "pairs d d"]:
    """Turning the weights' traits leaves this prior as it is, so neither their order nor `fix` affects it.

    The last traits, of the noise, are independent of all others.
    """
    unit = np.eye(size)
    of_weights = np.arange(size) < weights
    shared = (np.sqrt(_OWN_SD**2 + weights * _SHARED_SD**2) - _OWN_SD) / max(weights, 1)
    of_parameters = ~of_weights & (np.arange(size) < size - noises)
    diagonals = np.diag(np.where(of_parameters, _PARAMETER_SD, _OWN_SD)) + shared * np.outer(of_weights, of_weights)
    rows, columns = np.tril_indices(size - noises, -1)
    pairs = unit[rows, :, None] * unit[columns, None]
    return np.concatenate([diagonals[:, :, None] * unit, _OWN_SD / np.sqrt(2) * (pairs + pairs.mT)])
