"""The Gaussians that guide a population's moves. They affect only the sampler's efficiency."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ioc_ppl._control.fusion import one_kernel
from ioc_ppl._data.arrays import inverse_roots
from ioc_ppl._data.observations import Observations
from ioc_ppl._search.tangent import NO_INFORMATION
from ioc_ppl._types import Array, Bool, Flag, Float, Whole

from .bends import Bends
from .nested import Blocks, NestedExpansion, NestedFactor, Nesting, colour, factorize
from .search import PopulationFit
from .traits import Traits

_ROUNDS, _DRAWS, _POINTS_PER_TERM = 3, 24, 16  # of the matching
_WIDENING = 1.1  # for the doubt about the spreads, which those draws leave out
_MOST_WEIGHT = 1.0  # in log density, by which a point may count more than the typical one
_RIDGE = 0.1  # in points
_CLEAR_OF_ZERO = 4.0  # standard errors


class NestedPosition(NamedTuple):
    """Where a chain stands."""

    blocks: Blocks  # with the members in the coordinates of their `Bends`, added to their modes
    spreads: Float[Array, "1+groupings pairs"]
    candidate: Whole


class GuideAtMode(NamedTuple):
    """Under one variant."""

    expansion: NestedExpansion
    bends: Bends
    forms: Float[Array, "M d+p+1 d+p+1"]  # of the members' likelihoods, in coordinates that are linear in the weights
    loose: Float[Array, "M d+p+1 d+p+1"]  # the expansion's, without the directions that the data say little of
    above_zero: Bool[Array, " open"]  # the levels that the data can tell from zero


class NestedGuide(NamedTuple):
    """The nested Gaussian around the mode of each variant."""

    nesting: Nesting
    modes: GuideAtMode  # one for each candidate, along a first axis
    each: Observations | None = None  # a group for each demonstration, if the model has them condensed

    def mode(self, candidate: Whole) -> GuideAtMode:
        return jax.tree.map(lambda leaf: leaf[candidate if len(leaf) > 1 else 0], self.modes)

    def centre(self, candidate: Whole) -> Blocks:
        return self.mode(candidate).expansion.centre

    def factor(self, traits: Traits, position: NestedPosition, loose: Flag = False) -> NestedFactor:
        mode = self.mode(position.candidate)
        expansion = mode.expansion._replace(members=jnp.where(loose, mode.loose, mode.expansion.members))
        return factorize(traits, self.nesting, expansion, position.spreads)

    def change(self, position: NestedPosition) -> Blocks:
        """From the centre."""
        return jax.tree.map(jnp.subtract, position.blocks, self.centre(position.candidate))

    def unbent(self, position: NestedPosition) -> tuple[Float[Array, "M d"], Float[Array, " M"]]:
        """The change of the members' traits, and its log Jacobian."""
        return one_kernel(Bends.traits, self.mode(position.candidate).bends, self.change(position).members)


def guide_of(fits: list[PopulationFit]) -> NestedGuide:
    """From the MAP fit under each variant."""
    return NestedGuide(fits[0].nesting, jax.tree.map(lambda *parts: np.array(parts), *map(_mode, fits)))


def _mode(fit: PopulationFit) -> GuideAtMode:
    forms = fit.likelihoods.forms(fit.point.measured, bent=False)[1]
    bends = fit.likelihoods.bends(fit.point, fit.prior.precision)
    mode = GuideAtMode(fit.expansion, bends, forms, _loosened(fit), _above_zero(fit, forms))
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDS if len(mode.bends.loading) else 0):
        mode = mode._replace(expansion=mode.expansion._replace(members=_matched(fit, mode, rng)))
    return mode


def _above_zero(fit: PopulationFit, forms: Float[np.ndarray, "M d+p+1 d+p+1"]) -> Bool[np.ndarray, " open"]:
    """By all members together, with the weights and the shared unknowns free."""
    traits = fit.likelihoods.traits
    free = np.r_[: len(traits.signed) - 1, len(traits.loading) : forms.shape[1] - 1]
    variances = np.linalg.inv(forms.sum(0)[np.ix_(free, free)] + NO_INFORMATION * np.eye(len(free))).diagonal()
    levels = np.asarray(fit.latents.levels)
    return levels**2 > _CLEAR_OF_ZERO**2 * variances[len(free) - len(levels) :]


def _loosened(fit: PopulationFit) -> Float[np.ndarray, "M d+p+1 d+p+1"]:
    """The members' forms, with each direction tempered by the square of the data's share in its precision."""
    forms = np.asarray(fit.expansion.members)
    d = len(fit.likelihoods.traits.loading)
    root, inverse = inverse_roots(np.asarray(fit.likelihoods.traits.roots(fit.latents.spreads, 2.0)).sum(0))
    ratios, axes = np.linalg.eigh(root.T @ forms[:, :d, :d] @ root)
    half = np.tile(np.eye(forms.shape[1]), (len(forms), 1, 1))
    half[:, :d, :d] = root @ axes * (ratios / (1 + ratios))[:, None] @ axes.mT @ inverse
    tempered = half.mT @ forms @ half
    tempered[:, -1] = tempered[:, :, -1] = (tempered[:, -1:] @ half)[:, 0]
    return tempered


def _marginals(fit: PopulationFit, expansion: NestedExpansion, rng: np.random.Generator) -> tuple[Array, Array]:
    """The mean (M, d + p + 1) of the argument of each member's form, and a root (M, w, w) for its weights' traits."""
    factor = factorize(fit.likelihoods.traits, fit.nesting, expansion, fit.latents.spreads)
    w = len(fit.likelihoods.traits.signed) - 1
    zero = Blocks(*(0 * part for part in expansion.centre))
    mean = colour(fit.nesting, factor, zero)
    whites = [
        zero._replace(top=rng.standard_normal(zero.top.shape), groups=rng.standard_normal(zero.groups.shape))
        for _ in range(_DRAWS)
    ]
    shifts = [colour(fit.nesting, factor, white).members - mean.members for white in whites]
    above = np.stack(shifts, -1) / np.sqrt(_DRAWS)
    root = np.concatenate([above, np.linalg.inv(factor.members.rows[..., : above.shape[1]])], axis=-1)[:, :w]
    shared = np.append(mean.top, 1.0)[len(mean.top) + 1 + above.shape[1] - expansion.members.shape[1] :]
    return np.hstack([mean.members, np.tile(shared, (len(root), 1))]), _WIDENING * np.linalg.qr(root.mT).R.mT


def _matched(fit: PopulationFit, mode: GuideAtMode, rng: np.random.Generator) -> Float[np.ndarray, "M d+p+1 d+p+1"]:
    """The expansion's forms, fitted to the likelihood over the whole of each member's posterior and not at its mode."""
    forms = np.array(mode.expansion.members)
    d = len(fit.likelihoods.traits.loading)
    mean, root = _marginals(fit, mode.expansion, rng)
    w = root.shape[1]
    rows, columns = np.triu_indices(w + 1)
    half = rng.standard_normal((_POINTS_PER_TERM * len(rows) // 2, w))
    white = np.pad(np.vstack([half, -half]), ((0, 0), (0, 1)), constant_values=1.0)
    points = mean + np.pad(np.einsum("mab,nb->nma", root, white[:, :w]), ((0, 0), (0, 0), (0, mean.shape[1] - w)))
    traits, log_jacobian = mode.bends.traits(points[..., :d])
    linear = np.concatenate([mode.bends.linear(traits), points[..., d:]], axis=-1)
    fitted = -np.einsum("nma,mab,nmb->mn", points, forms, points) / 2
    wanted = -np.einsum("nma,mab,nmb->mn", linear, mode.forms, linear) / 2
    residuals = wanted + log_jacobian.T - fitted

    # Points that the likelihood rules out say nothing of its shape where the posterior is.
    middle = np.median(residuals, axis=1, keepdims=True)
    terms = white[:, rows] * white[:, columns]
    weighted = np.exp(np.minimum(residuals - middle, _MOST_WEIGHT))[..., None] * terms
    gram = weighted.mT @ terms + _RIDGE * np.eye(len(rows))
    found = np.linalg.solve(gram, weighted.mT @ (residuals - middle)[..., None])
    change = np.zeros((len(forms), w + 1, w + 1))
    change[:, rows, columns] = -found[..., 0]
    change[:, -1, -1] = -found[:, -1, 0] - middle[:, 0]
    to_white = np.zeros((len(forms), w + 1, forms.shape[1]))
    to_white[:, :w, :w] = np.linalg.inv(root)
    to_white[:, -1, -1] = 1.0
    to_white[:, :w, -1] = -(to_white[:, :w, :w] @ mean[:, :w, None])[..., 0]
    forms += to_white.mT @ (change + change.mT) @ to_white
    return _without_negative_curvature(forms, mean)


def _without_negative_curvature(forms: Float[np.ndarray, "M size size"], at: Float[Array, "M size"]) -> np.ndarray:
    """The forms with the same value and slope at these points."""
    size = np.sqrt(np.abs(np.diagonal(forms, axis1=1, axis2=2)[:, :-1, None]) + 1.0)
    bends, axes = np.linalg.eigh(forms[:, :-1, :-1] / size / size.mT)
    lacking = size * axes * np.sqrt(np.maximum(-bends, 0.0))[:, None]
    rows = np.concatenate([lacking, -(at[:, None, :-1] @ lacking)], axis=1)
    return forms + rows @ rows.mT
